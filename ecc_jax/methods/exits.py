"""ECCM's equation 29, fast: the direct decoders that spend nothing on a frame after its exit."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecc_jax.codes import tanner
from ecc_jax.decoding import blocks
from ecc_jax.decoding.decoder import Decoder, Tuning, static
from ecc_jax.decoding.state import Received, State
from ecc_jax.methods.calls import BoundNetwork, checked
from ecc_jax.methods.direct import Direct
from ecc_jax.methods.method import corrected
from ecc_jax.methods.neural_decoder import NeuralDecoder
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices
from ecc_jax.shapes import Tree, Values, Words


class _OfBlocks(NeuralDecoder):
    """Its steps are blocks."""

    chosen: Direct = static(None)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"step": "block"}

    def every_block(
        self, depth: int, signal: Words, sigma: Values
    ) -> tuple[Float[Array, "blocks n frames"], Bool[Array, "blocks frames"]]:
        """`Direct.every_block`, with more repeats if it needs them for so many blocks."""
        settings = self.network.config.settings
        repeats = max(-(-depth // settings.num_layers), settings.repeats)
        network = self.network.with_settings(dataclasses.replace(settings, repeats=repeats))
        return self.chosen.every_block(BoundNetwork(network, self.weights), signal, sigma)


class AllBlocks(_OfBlocks):
    """`BlockByBlock` without its exits: one call, read after block `depth`."""

    depth: int = static(1)

    def step(self, state: State) -> State:
        logits = self.every_block(self.depth, *state.memory)[0][self.depth - 1]
        return self.advance(state, corrected(state.memory[0], logits), state.memory, self.depth)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"iterations": self.depth}


class BlockByBlock(_OfBlocks):
    """A frame stops at the first block whose flips explain its syndrome."""

    @property
    def tuning(self) -> Tuning:
        usual = super().tuning
        if self.network.kind.has_light_blocks:
            return usual
        return usual._replace(lanes=usual.lanes * (16 if devices.on_cpu() else 8))

    def step(self, state: State) -> State:
        start = state._replace(memory=self.embedded(*state.memory))
        layers = self.network.config.settings.num_layers
        stack = blocks.Stack(self.block, layers, self.iterations)
        if self.network.kind.has_light_blocks:
            return blocks.in_lockstep(stack, start)._replace(memory=state.memory)
        return blocks.in_stages(stack, start, super().tuning.lanes)._replace(memory=state.memory)

    def embedded(self, signal: Words, sigma: Values) -> tuple[Tree, Words, Words | None]:
        """The memory that `block` works on. Only a channel skip reads the values again."""
        inputs = checked(self.network, self.chosen.inputs(signal, sigma))
        hidden = self.network.apply(self.weights, *inputs, method="embed")
        return hidden, signal, inputs.values if self.network.kind.has_channel_skip else None

    def block(self, old: State, index: int | Array) -> State:
        """One more block, and its reading."""
        (hidden, signal, values), steps = old.memory, old.steps + 1
        hidden = self.network.apply(self.weights, hidden, index, method=Network.block)
        shown = signal if values is None else values
        logits = self.network.apply(self.weights, hidden, shown, method=Network.read)
        belief = corrected(signal, jnp.asarray(logits))
        done = self.is_settled(belief) | (steps >= self.iterations)
        return State(belief, steps, done, (hidden, signal, values))

    def trajectory(self, received: Received) -> Float[Array, "steps n frames"]:
        signal, sigma = self.chosen.start(received.signal, received.sigma)
        logits, reached = self.every_block(self.iterations, signal, sigma)
        belief, beliefs = received.llr, []
        is_open = ~tanner.is_codeword(self.code, belief < 0)
        for index in range(self.iterations):
            belief = jnp.where(is_open & reached[index], corrected(signal, logits[index]), belief)
            beliefs.append(belief)
        return jnp.stack(beliefs)

    def fixed_length(self) -> Decoder:
        fields: Any = vars(self) | {"iterations": min(self.iterations, 1), "early_exit": False}
        return AllBlocks(**fields, depth=self.iterations)


class PassByPass(BlockByBlock):
    """For many passes through light blocks: lanes are refilled whenever the weights begin again."""

    def remember(self, received: Received) -> Tree:
        return self.embedded(*super().remember(received))

    def step(self, state: State) -> State:
        layers = self.network.config.settings.num_layers
        return blocks.in_lockstep(blocks.Stack(self.block, layers, layers), state)


def decoder_class(method: Direct) -> type[NeuralDecoder]:
    """The fastest one for the method's backbone and `iterations`."""
    loops = method.backbone.has_light_blocks and method.iterations > method.backbone.num_layers
    return PassByPass if loops else BlockByBlock
