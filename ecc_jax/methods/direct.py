"""Direct decoding, as in ECCT, CrossMPT and ECCM: one pass predicts the channel's flips."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecc_jax import channels, devices, tanner
from ecc_jax.decoding.decoder import Received, State
from ecc_jax.decoding.pool import queue_of
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.method import (
    Draw,
    Method,
    NeuralDecoder,
    corrected,
    flip_loss,
    magnitude_inputs,
    predict,
)
from ecc_jax.networks.network import Network
from ecc_jax.shapes import Flags, Tree, Values, Words


def reads_every_block(network: Network) -> bool:
    """Whether the model is trained, and decodes, with an exit after each block."""
    choice = network.blueprint.settings.block_loss
    return network.kind.exits_early if choice == "auto" else choice == "every"


def loss(network: Network, weights: Tree, draw: Draw) -> Values:
    """Cross-entropy against the flips, summed over the blocks that a frame reaches."""
    code, levels = network.blueprint.code, network.blueprint.settings.train_ebn0
    sigmas = jnp.array([channels.noise_sigma(level, code.rate) for level in levels], jnp.float32)
    signal = draw.of_zero_codeword(sigmas[(draw.level * len(levels)).astype(jnp.int32)])
    if not reads_every_block(network):
        return flip_loss(predict(network, weights, magnitude_inputs(network, signal)), signal)
    logits, reached = _every_block(network, weights, signal)
    return jnp.sum(jnp.where(reached, flip_loss(logits, signal), 0), axis=0)


class OneShot(NeuralDecoder):
    """One network call."""

    def remember(self, received: Received) -> Words:
        return received.signal

    def step(self, state: State) -> State:
        logits = predict(self.network, self.weights, magnitude_inputs(self.network, state.memory))
        return self.advance(state, corrected(state.memory, logits), state.memory)


class BlockByBlock(OneShot):
    """Stops each frame at the first block whose flips explain its syndrome; a step is a block.

    Lanes at different blocks would need different weights. So the pool is many micro-batches
    wide and moves through the blocks together, and each block runs only on as many
    micro-batches as the frames still open can fill.
    """

    @property
    def pool_size(self) -> int:
        return self.lanes or self.micro_batch * (16 if devices.on_cpu() else 8)

    def step(self, state: State) -> State:
        signal = state.memory
        inputs = magnitude_inputs(self.network, signal)
        hidden = self.network.apply(self.weights, *inputs, method=Network.embed)
        # Frames first: moving a frame is then copying a row.
        rows = jax.tree.map(_frames_first, (hidden, signal, state.belief, state.steps, state.done))
        for index in range(self.iterations):
            rows = self._run_block(index, rows)
        _, _, belief, steps, done = rows
        return State(belief.T, steps, jnp.ones_like(done), signal)

    def trajectory(self, received: Received) -> Float[Array, "steps n frames"]:
        logits, reached = _every_block(self.network, self.weights, received.signal)
        belief, beliefs = received.llr, []
        is_open = ~tanner.is_codeword(self.code, belief < 0)
        for index in range(self.iterations):
            proposed = corrected(received.signal, logits[index])
            belief = jnp.where(is_open & reached[index], proposed, belief)
            beliefs.append(belief)
        return jnp.stack(beliefs)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"step": "block"}

    def _run_block(self, index: int, rows: Tree) -> Tree:
        done: Flags = rows[-1]
        width = min(self.micro_batch, len(done))
        queue, length = queue_of(~done)
        queue = jnp.pad(queue, (0, width), constant_values=len(done))

        def micro_batch(number: Array, rows: Tree) -> Tree:
            chosen = jax.lax.dynamic_slice_in_dim(queue, number * width, width)
            hidden, signal, _, steps, _ = jax.tree.map(
                lambda leaf: jnp.moveaxis(leaf.at[chosen].get(mode="clip"), 0, -1), rows
            )
            hidden = self.network.apply(self.weights, hidden, index, method=Network.block)
            logits = self.network.apply(self.weights, hidden, jnp.abs(signal), method=Network.read)
            belief = corrected(signal, jnp.asarray(logits))
            lanes = hidden, signal, belief, steps + 1, tanner.is_codeword(self.code, belief < 0)
            return jax.tree.map(
                lambda leaf, new: leaf.at[chosen].set(_frames_first(new), mode="drop"), rows, lanes
            )

        return jax.lax.fori_loop(0, (length + width - 1) // width, micro_batch, rows)


def decoder(network: Network, weights: Tree, *, iterations: int | None = None) -> NeuralDecoder:
    """`iterations` limits the blocks of a model that exits early."""
    code, blocks = network.blueprint.code, network.blueprint.settings.num_layers
    if not reads_every_block(network):
        if iterations is not None:
            raise InputError("iterations does not apply to a model that decodes in one call")
        return OneShot(code, network=network, weights=weights)
    iterations = blocks if iterations is None else iterations
    check_count("iterations (blocks)", iterations, 0, blocks)
    return BlockByBlock(code, iterations, network=network, weights=weights)


def _every_block(
    network: Network, weights: Tree, signal: Words
) -> tuple[Float[Array, "blocks n frames"], Bool[Array, "blocks frames"]]:
    """Each block's flip logits, and whether no earlier block explained the syndrome."""
    code = network.blueprint.code
    values, syndrome, _ = magnitude_inputs(network, signal)
    logits = jnp.asarray(network.apply(weights, values, syndrome, method=Network.every_block))
    reached = [jnp.ones(signal.shape[1], bool)]
    for block in logits[:-1]:
        reached.append(reached[-1] & ~tanner.is_codeword(code, (signal < 0) != (block > 0)))
    return logits, jnp.stack(reached)


def _frames_first(leaf: Array) -> Array:
    return jnp.moveaxis(leaf, -1, 0)


METHOD = Method(Network, magnitude_inputs, loss, decoder)
