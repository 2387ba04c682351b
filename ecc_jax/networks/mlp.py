"""A residual gated MLP: nothing but large matmuls, so it sees the most frames a second."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.layers import LayerNorm, Linear
from ecc_jax.shapes import Words


class GatedBlock(nn.Module):
    """x += W (silu(U x) * V x). The product makes parities of the inputs easy to learn."""

    dtype: str

    @nn.compact
    def __call__(self, hidden: Float[Array, "width frames"]) -> Float[Array, "width frames"]:
        width, normalised = len(hidden), LayerNorm(name="norm")(hidden)
        gate = jax.nn.silu(Linear(width, self.dtype, name="gate")(normalised))
        gated = gate * Linear(width, self.dtype, name="value")(normalised)
        return hidden + Linear(width, self.dtype, name="output")(gated)


class MLP(Backbone):
    """One vector a frame, rather than one a token."""

    lacks = ("repeats",)

    @property
    def footprint(self) -> int:
        return 2 * self.width

    @property
    def has_channel_skip(self) -> bool:
        return True

    def setup(self) -> None:
        self.input = Linear(self.width)
        self.blocks = [GatedBlock(self.compute_dtype) for _ in range(self.num_layers)]
        self.final_norm = LayerNorm()
        self.output = Linear(self.code.n, kernel_init=nn.initializers.zeros)

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Float[Array, "width frames"]:
        # exp(-2 |y|) has a spread near 0.25, and the checks one near 1.
        return self.input(jnp.concatenate([4 * values - 1, checks])) * scale

    def block(
        self, hidden: Float[Array, "width frames"], index: int, dropout: Dropout
    ) -> Float[Array, "width frames"]:
        return self.blocks[index](hidden)

    def read(self, hidden: Float[Array, "width frames"]) -> Words:
        return self.output(self.final_norm(hidden))
