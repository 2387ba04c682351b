"""Direct decoding, as in ECCT, CrossMPT and ECCM: one pass predicts the channel's flips."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecc_jax import channels
from ecc_jax.codes import tanner
from ecc_jax.decoding import blocks
from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, static
from ecc_jax.decoding.state import Received, State
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.method import (
    Draw,
    Inputs,
    Method,
    NeuralDecoder,
    corrected,
    flip_loss,
    magnitude_inputs,
    predict,
    training_sigma,
)
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices
from ecc_jax.shapes import Tree, Values, Words

_MOST_REPEATS = 1000


def block_loss(network: Network) -> str:
    """Which blocks are trained. Unless it is only the last, a frame may exit after each."""
    choice = network.blueprint.settings.block_loss
    return network.kind.block_loss if choice == "auto" else choice


def inputs(network: Network, signal: Words, sigma: Values) -> Inputs:
    """|y| and the syndrome."""
    return magnitude_inputs(network, _as_shown(network, signal, sigma))


def parts(network: Network) -> tuple[str, ...]:
    """Each trained block's share of the loss."""
    trained = 0 if block_loss(network) == "last" else network.depth
    return tuple(f"block_{index + 1}" for index in range(trained))


def _compressed(logits: Float[Array, "... n frames"], signal: Words) -> Float[Array, "... frames"]:
    """Cross-entropy on hopeless frames teaches caution, which keeps others from a codeword."""
    return jnp.log1p(len(signal) * flip_loss(logits, signal)) / len(signal)


_FRAME_LOSSES = {"cross_entropy": flip_loss, "compressed": _compressed}


def loss(network: Network, weights: Tree, draw: Draw) -> Float[Array, "... frames"]:
    """The `frame_loss` against the flips; at each trained block, it is ECCM's equation 32."""
    frame_loss = _FRAME_LOSSES[network.blueprint.settings.frame_loss]
    sigma = training_sigma(draw)
    signal = _as_shown(network, draw.of_zero_codeword(sigma), sigma)
    if block_loss(network) == "last":
        return frame_loss(predict(network, weights, magnitude_inputs(network, signal)), signal)
    logits, reached = _every_block(network, weights, signal)
    return jnp.where(reached | (block_loss(network) == "all"), frame_loss(logits, signal), 0)


class OneShot(NeuralDecoder):
    """One network call."""

    @property
    def traits(self) -> Traits:
        return super().traits._replace(needs_sigma=self.network.kind.reads_llr)

    def remember(self, received: Received) -> Words:
        return _as_shown(self.network, received.signal, received.sigma)

    def step(self, state: State) -> State:
        logits = predict(self.network, self.weights, magnitude_inputs(self.network, state.memory))
        return self.advance(state, corrected(state.memory, logits), state.memory)


class AllBlocks(OneShot):
    """`BlockByBlock` without its exits: one call, read after block `depth`."""

    depth: int = static(1)

    def step(self, state: State) -> State:
        network = _reaching(self.network, self.depth)
        logits = _every_block(network, self.weights, state.memory)[0][self.depth - 1]
        return self.advance(state, corrected(state.memory, logits), state.memory, self.depth)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"iterations": self.depth, "step": "block"}


class BlockByBlock(OneShot):
    """ECCM's equation 29: a frame stops at the first block whose flips explain its syndrome."""

    @property
    def tuning(self) -> Tuning:
        usual = super().tuning
        if self.network.kind.has_light_blocks:
            return usual
        return usual._replace(lanes=usual.lanes * (16 if devices.on_cpu() else 8))

    def step(self, state: State) -> State:
        signal, start = state.memory, state._replace(memory=self.embedded(state.memory))
        stack = blocks.Stack(
            self.block, self.network.blueprint.settings.num_layers, self.iterations
        )
        if self.network.kind.has_light_blocks:
            return blocks.in_lockstep(stack, start)._replace(memory=signal)
        return blocks.in_stages(stack, start, super().tuning.lanes)._replace(memory=signal)

    def embedded(self, signal: Words) -> tuple[Tree, Words]:
        """The memory that `block` works on."""
        shown = magnitude_inputs(self.network, signal)
        return self.network.apply(self.weights, *shown, method="embed"), signal

    def block(self, old: State, index: int | Array) -> State:
        """One more block, and its reading."""
        (hidden, signal), steps = old.memory, old.steps + 1
        hidden = self.network.apply(self.weights, hidden, index, method=Network.block)
        logits = self.network.apply(self.weights, hidden, jnp.abs(signal), method=Network.read)
        belief = corrected(signal, jnp.asarray(logits))
        done = self.is_settled(belief) | (steps >= self.iterations)
        return State(belief, steps, done, (hidden, signal))

    def trajectory(self, received: Received) -> Float[Array, "steps n frames"]:
        signal = _as_shown(self.network, received.signal, received.sigma)
        network = _reaching(self.network, self.iterations)
        logits, reached = _every_block(network, self.weights, signal)
        belief, beliefs = received.llr, []
        is_open = ~tanner.is_codeword(self.code, belief < 0)
        for index in range(self.iterations):
            proposed = corrected(received.signal, logits[index])
            belief = jnp.where(is_open & reached[index], proposed, belief)
            beliefs.append(belief)
        return jnp.stack(beliefs)

    def fixed_length(self) -> Decoder:
        fields: Any = vars(self) | {"iterations": min(self.iterations, 1), "early_exit": False}
        return AllBlocks(**fields, depth=self.iterations)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"step": "block"}


class PassByPass(BlockByBlock):
    """For many passes through light blocks: lanes are refilled whenever the weights begin again."""

    def remember(self, received: Received) -> Tree:
        return self.embedded(super().remember(received))

    def step(self, state: State) -> State:
        layers = self.network.blueprint.settings.num_layers
        return blocks.in_lockstep(blocks.Stack(self.block, layers, layers), state)


def decoder(network: Network, weights: Tree, *, iterations: int | None = None) -> NeuralDecoder:
    """`iterations` limits the blocks of a model that exits early; with repeats, it may add more."""
    code, settings = network.blueprint.code, network.blueprint.settings
    if block_loss(network) == "last":
        if iterations not in (None, 1):
            raise InputError("iterations does not apply to a model that decodes in one call")
        return OneShot(code, network=network, weights=weights)
    iterations = network.depth if iterations is None else iterations
    most = settings.num_layers * (1 if settings.repeats == 1 else _MOST_REPEATS)
    check_count("iterations (blocks)", iterations, 0, most)
    loops = network.kind.has_light_blocks and iterations > settings.num_layers
    kind = PassByPass if loops else BlockByBlock
    return kind(code, iterations, network=network, weights=weights)


def _reaching(network: Network, depth: int) -> Network:
    """The network, with more repeats if it needs them for so many blocks."""
    settings = network.blueprint.settings
    repeats = max(-(-depth // settings.num_layers), settings.repeats)
    return network.with_settings(dataclasses.replace(settings, repeats=repeats))


def _as_shown(network: Network, signal: Words, sigma: Values) -> Words:
    """The signal; for a backbone that wants LLRs, scaled to the one that has the same at 4 dB."""
    if not network.kind.reads_llr:
        return signal
    return signal * jnp.square(channels.noise_sigma(4, network.blueprint.code.rate) / sigma)


def _every_block(
    network: Network, weights: Tree, signal: Words
) -> tuple[Float[Array, "blocks n frames"], Bool[Array, "blocks frames"]]:
    """Each block's flip logits, and whether no earlier block explained the syndrome."""
    code = network.blueprint.code
    values, syndrome, _ = magnitude_inputs(network, signal)
    logits = jnp.asarray(network.apply(weights, values, syndrome, method="every_block"))
    exits = jax.vmap(lambda block: tanner.is_codeword(code, (signal < 0) != (block > 0)))(logits)
    return logits, jnp.cumsum(exits, axis=0) == exits


METHOD = Method(Network, inputs, loss, decoder, parts)
