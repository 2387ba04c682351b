"""A backbone together with the condition embedding and channel skip that a method asks for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax import channels, plugins
from ecc_jax.codes import Code
from ecc_jax.errors import check_choice
from ecc_jax.networks import BACKBONES
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.conditions import CountEmbedding, ScalarEmbedding
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.dropout import NO_DROPOUT, Dropout
from ecc_jax.networks.ecct import ECCT
from ecc_jax.networks.initialization import as_the_program_does
from ecc_jax.networks.kernels import platforms
from ecc_jax.networks.user_module import OwnBackbone
from ecc_jax.plugins import fields
from ecc_jax.runtime import devices, threefry
from ecc_jax.shapes import Checks, Counts, Tree, Values, Words


def backbone_class(name: str, part: plugins.Part | None) -> type[Backbone]:
    """A built-in class, a user's subclass of one, or the class that wraps a user's module."""
    if part:
        return part.value if part.extends(Backbone) else OwnBackbone
    check_choice("backbone", name, BACKBONES)
    return BACKBONES[name]


def backbone_of(config: NetworkConfig) -> Backbone:
    """The backbone with its settings, not yet bound to any weights."""
    kind = backbone_class(config.settings.backbone, config.part("backbone"))
    return fields.made(kind, config.extended.offered(), parent=None)


class Network(nn.Module):
    """Per-bit values, a syndrome and a condition in; n outputs out; frames last."""

    config: NetworkConfig
    condition: str = "none"
    """What the method conditions on: none, a count, or a scalar."""
    skip_gain: float = -5.0
    """Where the method starts the channel skip."""

    @property
    def kind(self) -> Backbone:
        """The backbone without weights, to ask what it is like."""
        return backbone_of(self.config)

    @property
    def footprint(self) -> int:
        """Roughly how many floats one frame keeps in use."""
        return self.kind.footprint

    @property
    def lanes(self) -> int:
        """How many frames it computes best together, on the platform that is being traced."""
        kind = self.kind
        return devices.lanes_for(kind.footprint, kind.least_lanes, kind.reused_floats)

    @property
    def depth(self) -> int:
        """The blocks that a frame passes, counting repeats."""
        return self.config.settings.num_layers * self.config.settings.repeats

    @nn.nowrap
    def with_settings(self, settings: Any) -> "Network":
        """The same network under other settings, which must not change what a method builds."""
        return self.clone(config=dataclasses.replace(self.config, settings=settings))

    @nn.nowrap
    def on(self, code: Code) -> "Network":
        """The same network on one code alone, with H as it is given."""
        config = dataclasses.replace(self.config, code=code, others=(), held_out=())
        return self.clone(config=config)

    @nn.nowrap
    def on_each_code(self) -> list["Network"]:
        """One for each code that it trains on."""
        return list(map(self.on, self.config.codes)) if self.config.others else [self]

    @nn.nowrap
    def shape(self) -> "Network":
        """What all runs that can share a training program have in common."""
        return self.with_settings(self.config.settings.shape())

    @nn.nowrap
    def initial_weights(self, key: PRNGKeyArray) -> Tree:
        """Fresh weights, as `apply` takes them."""
        weights, part = self.init(key, *self.blank_inputs(1)), self.config.own.backbone

        def papers_weights() -> Tree:
            if not part:
                return weights
            parent = dataclasses.replace(part, value=part.parent_among(BACKBONES)[1])
            own = self.config.own._replace(backbone=parent)
            papers = self.clone(config=dataclasses.replace(self.config, own=own))
            return jax.eval_shape(papers.init, key, *self.blank_inputs(1))

        return as_the_program_does(self.kind, weights, key, papers_weights)

    @nn.nowrap
    def blank_inputs(self, frames: int) -> tuple[Words, Checks, Counts | Values]:
        """Arguments of the right shapes and types."""
        code, kind = self.config.code, jnp.int32 if self.condition == "count" else jnp.float32
        values = jnp.ones((code.n, frames), jnp.float32)
        return values, jnp.zeros((code.m, frames), bool), jnp.zeros(frames, kind)

    @nn.nowrap
    def in_training(self, weights: Tree, average: Tree | None, keys: PRNGKeyArray) -> Tree:
        """The weights as a loss gets them: with their moving average, and with dropout on."""
        weights = weights if average is None else weights | {"average": average}
        if not (self.config.settings.attention_dropout or self.config.own.backbone):
            return weights
        # A frame's data takes the first few splits of its key.
        keys = jax.vmap(jax.random.fold_in, (0, None))(keys, 2**16)
        return weights | {"dropout": {"keys": keys}}

    def setup(self) -> None:
        settings = self.config.settings
        self.backbone = self.kind
        self.skips = self.kind.has_channel_skip
        if self.skips:
            self.skip = self.param(
                "skip", nn.initializers.constant(self.skip_gain), (), jnp.float32
            )
        self.has_table = self.condition == "count" and not self.kind.is_shared
        if self.has_table:
            neutral = self.kind.starts_symmetric
            self.counts = CountEmbedding(self.config.code.m + 5, settings.width, neutral)
        elif self.condition != "none":
            self.scalars = ScalarEmbedding(settings.width)

    def __call__(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Words:
        """The outputs after the last block."""
        hidden, _ = self._all_blocks(self.embed(values, syndrome, condition), values, False)
        return self.read(hidden, values)

    def every_block(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Float[Array, "blocks n frames"]:
        """The outputs after each block."""
        _, outputs = self._all_blocks(self.embed(values, syndrome, condition), values, True)
        return jnp.stack(outputs, axis=-3).reshape(-1, *values.shape)

    def embed(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Tree:
        """The hidden state before the first block."""
        code = self.config.code
        chex.assert_shape([values, syndrome], [(code.n, None), (code.m, None)])
        if condition is None or self.condition == "none":
            scale = jnp.ones((self.config.settings.width, 1), jnp.float32)
        elif self.has_table:
            scale = self.counts(condition)
        else:  # In place of a table for each code, a count goes in as a share of the checks.
            scale = self.scalars(condition / code.m if self.condition == "count" else condition)
        if hidden := code.extended.n - code.n:
            values = jnp.pad(values, ((0, hidden), (0, 0)))
        if self.skips:
            # Large for the doubtful bits, which are the ones that matter.
            values = channels.modulate(values < 0) * jnp.exp(-2 * jnp.abs(values))
        return self._retyped(self.backbone.embed(values, channels.modulate(syndrome), scale))

    def block(self, hidden: Tree, index: int, dropout: Dropout = NO_DROPOUT) -> Tree:
        """The hidden state after block `index`."""

        def apply(backbone: Backbone, hidden: Tree) -> Tree:
            return backbone.block(hidden, index, dropout.at(index))

        chosen = nn.remat(apply) if self.config.settings.rematerialize else apply
        return self._retyped(chosen(self.backbone, hidden))

    def read(self, hidden: Tree, values: Words) -> Words:
        """The outputs from a hidden state."""
        outputs = self.backbone.read(self._retyped(hidden, jnp.bfloat16, jnp.float32))
        if part := self.config.own.backbone:
            shape = self.config.code.extended.n, values.shape[1]
            part.check_shape("outputs", outputs, shape, "n, frames")
        outputs = outputs[: len(values)]
        return outputs + self.skip * values if self.skips else outputs

    @nn.nowrap
    def _retyped(self, hidden: Tree, old: Any = jnp.float32, new: Any = jnp.bfloat16) -> Tree:
        """Where the platform narrows them, tokens are bfloat16 from the embedding to the head."""
        is_rounded = self.config.settings.compute_dtype == "bfloat16"
        if not (is_rounded and platforms.here().narrows and isinstance(self.kind, ECCT)):
            return hidden
        return jax.tree.map(lambda leaf: leaf.astype(new) if leaf.dtype == old else leaf, hidden)

    def _all_blocks(self, hidden: Tree, values: Words, reads: bool) -> tuple[Tree, list[Array]]:
        """The last hidden state and, if asked, each layer's outputs in each repeat."""
        settings, dropout = self.config.settings, self._dropout(values.shape[1])

        def one_pass(network: Network, hidden: Tree, repeat: Array | int) -> Tree:
            outputs = []
            for index in range(settings.num_layers):
                hidden = network.block(hidden, index, dropout.at(repeat))
                outputs += [network.read(hidden, values)] if reads else []
            return hidden, outputs

        def one_block(network: Network, hidden: Tree, count: Any) -> Tree:
            hidden = network.block(hidden, count % settings.num_layers)
            return hidden, [network.read(hidden, values)] if reads else []

        body: Callable[..., Tree]
        # Written out, light blocks fuse into each other, and cost as the square of the depth.
        if self.kind.has_light_blocks and not self.is_initializing():
            body, turns = one_block, self.depth
        # Weights are made, and attention maps taken, in the first pass.
        elif settings.repeats == 1 or self.is_mutable_collection("attention"):
            return one_pass(self, hidden, 0)
        else:
            body, turns = one_pass, settings.repeats
        looped = nn.scan(body, variable_broadcast=True, check_constancy_invariants=False)
        return looped(self, hidden, jnp.arange(turns, dtype=jnp.int32))

    def _dropout(self, frames: int) -> Dropout:
        if not self.has_variable("dropout", "keys"):
            return NO_DROPOUT
        keys: PRNGKeyArray = self.get_variable("dropout", "keys")
        # A method may show the network several versions of each frame.
        versions, owners = jnp.divmod(jnp.arange(frames, dtype=jnp.int32), len(keys))
        high, low = jax.random.key_data(keys)[owners].T
        rate = self.config.settings.attention_dropout
        return Dropout(rate, threefry.fold_in((high, low), versions))


@functools.lru_cache(maxsize=8)
def weight_shapes(network: Network) -> Tree:
    """The weights' shapes and dtypes, without allocating them."""
    return jax.eval_shape(lambda: network.initial_weights(jax.random.key(0)))
