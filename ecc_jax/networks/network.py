"""A backbone together with the condition embedding and channel skip that a method asks for."""

import chex
import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax import channels
from ecc_jax.networks import BACKBONES
from ecc_jax.networks.backbone import Backbone, Blueprint
from ecc_jax.networks.conditions import CountEmbedding, ScalarEmbedding
from ecc_jax.shapes import Checks, Counts, Tree, Values, Words


class Network(nn.Module):
    """Per-bit values, a syndrome and a condition in; n outputs out; frames last."""

    blueprint: Blueprint
    condition: str = "none"
    """What the method conditions on: none, a count, or a scalar."""
    skip_gain: float = -5.0
    """The channel skip's start. A flip's log-odds is -2 |y| / sigma^2, near -5 |y| at 4 dB."""

    @property
    def kind(self) -> type[Backbone]:
        """The backbone's class."""
        return BACKBONES[self.blueprint.settings.backbone]

    @property
    def footprint(self) -> int:
        """Roughly how many floats one frame keeps in use."""
        return self.kind.footprint(self.blueprint)

    @nn.nowrap
    def initial_weights(self, key: PRNGKeyArray) -> Tree:
        """Fresh weights, as `apply` takes them."""
        code = self.blueprint.code
        condition = jnp.zeros(1, jnp.int32 if self.condition == "count" else jnp.float32)
        return self.init(key, jnp.ones((code.n, 1)), jnp.zeros((code.m, 1), bool), condition)

    def setup(self) -> None:
        settings = self.blueprint.settings
        self.backbone = self.kind(self.blueprint)
        self.skips = self.kind.has_channel_skip(settings)
        if self.skips:
            self.skip = self.param(
                "skip", nn.initializers.constant(self.skip_gain), (), jnp.float32
            )
        if self.condition == "count":
            neutral = self.kind.starts_symmetric(settings)
            self.counts = CountEmbedding(self.blueprint.code.m + 5, settings.width, neutral)
        elif self.condition == "scalar":
            self.scalars = ScalarEmbedding(settings.width)

    def __call__(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Words:
        """The outputs after the last block."""
        hidden = self.embed(values, syndrome, condition)
        for index in range(self.blueprint.settings.num_layers):
            hidden = self.block(hidden, index)
        return self.read(hidden, values)

    def every_block(self, values: Words, syndrome: Checks) -> Float[Array, "blocks n frames"]:
        """The outputs after each block."""
        hidden, outputs = self.embed(values, syndrome), []
        for index in range(self.blueprint.settings.num_layers):
            hidden = self.block(hidden, index)
            outputs.append(self.read(hidden, values))
        return jnp.stack(outputs)

    def embed(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Tree:
        """The hidden state before the first block."""
        code = self.blueprint.code
        chex.assert_shape([values, syndrome], [(code.n, None), (code.m, None)])
        if condition is None or self.condition == "none":
            scale = jnp.ones((self.blueprint.settings.width, 1), jnp.float32)
        else:
            scale = self.counts(condition) if self.condition == "count" else self.scalars(condition)
        if self.skips:
            # Large for the doubtful bits, which are the ones that matter.
            values = channels.modulate(values < 0) * jnp.exp(-2 * jnp.abs(values))
        return self.backbone.embed(values, channels.modulate(syndrome), scale)

    def block(self, hidden: Tree, index: int) -> Tree:
        """The hidden state after block `index`."""

        def apply(backbone: Backbone, hidden: Tree) -> Tree:
            return backbone.block(hidden, index)

        chosen = nn.remat(apply) if self.blueprint.settings.rematerialize else apply
        return chosen(self.backbone, hidden)

    def read(self, hidden: Tree, values: Words) -> Words:
        """The outputs from a hidden state."""
        outputs = self.backbone.read(hidden)
        return outputs + self.skip * values if self.skips else outputs
