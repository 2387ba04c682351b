"""Layers on arrays laid out `[features, ..., frames]`."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.shapes import Tokens

xavier = nn.initializers.xavier_uniform()


class Linear(nn.Module):
    """An affine map of the first axis. The kernel is `[outputs, inputs]`."""

    features: int
    dtype: str = "float32"
    use_bias: bool = True
    kernel_init: Callable[..., Any] = xavier

    @nn.compact
    def __call__(self, inputs: Float[Array, "inputs ..."]) -> Float[Array, "features ..."]:
        kernel = self.param("kernel", self.kernel_init, (self.features, len(inputs)), jnp.float32)
        product = jnp.matmul if self.dtype == "float32" else _bfloat16_matmul
        outputs = product(kernel, inputs.reshape(len(inputs), -1))
        if self.use_bias:
            outputs += self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)[
                :, None
            ]
        return outputs.reshape(self.features, *inputs.shape[1:])


def layer_norm(name: str | None = None) -> nn.LayerNorm:
    """LayerNorm over the first axis, with the papers' epsilon."""
    return nn.LayerNorm(
        epsilon=1e-5, reduction_axes=0, feature_axes=0, use_fast_variance=False, name=name
    )


def gelu(inputs: Float[Array, "..."]) -> Float[Array, "..."]:
    """The exact GELU, through erf: `jax.nn.gelu` goes through erfc, several times slower."""
    return inputs * (0.5 + 0.5 * jax.lax.erf(inputs * 0.5**0.5))


class FeedForward(nn.Module):
    """A pre-norm residual two-layer network, four times as wide inside."""

    activation: Callable[[Array], Array]
    dtype: str

    @nn.compact
    def __call__(self, tokens: Tokens) -> Tokens:
        # One long axis: over a few frames alone, the activation would not fill a vector.
        flat = layer_norm("norm")(tokens).reshape(len(tokens), -1)
        inner = self.activation(Linear(4 * len(tokens), self.dtype, name="expand")(flat))
        update = Linear(len(tokens), self.dtype, name="contract")(inner)
        return tokens + update.reshape(tokens.shape)


def _rounded_matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(
        left.astype(jnp.bfloat16), right.astype(jnp.bfloat16), preferred_element_type=jnp.float32
    )


# Autodiff would multiply by a float32 cotangent, and so lose the speed in two matmuls of three.
_bfloat16_matmul = jax.custom_vjp(_rounded_matmul)
_bfloat16_matmul.defvjp(
    lambda left, right: (_rounded_matmul(left, right), (left, right)),
    lambda saved, cotangent: (
        _rounded_matmul(cotangent, saved[1].T),
        _rounded_matmul(saved[0].T, cotangent),
    ),
)
