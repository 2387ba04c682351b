"""Layers on arrays laid out `[features, ..., frames]`."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.networks.kernels import platforms
from ecc_jax.shapes import Tokens

xavier = nn.initializers.xavier_uniform()


class Linear(nn.Module):
    """An affine map of the first axis. The kernel is `[outputs, inputs]`.

    With the `dtype` "bfloat16" it rounds its operands, and on a GPU its outputs too.
    """

    features: int
    dtype: str = "float32"
    use_bias: bool = True
    kernel_init: Callable[..., Any] = xavier

    @nn.compact
    def __call__(self, inputs: Float[Array, "inputs ..."]) -> Float[Array, "features ..."]:
        kernel = self.param("kernel", self.kernel_init, (self.features, len(inputs)), jnp.float32)
        kernels, is_rounded = platforms.here(), self.dtype != "float32"
        narrows = is_rounded and kernels.narrows
        product = _narrow_product if narrows else _bfloat16_product if is_rounded else _product
        outputs = product(kernel, kernels.spread(inputs))
        if self.use_bias:
            outputs += _by_feature(self, "bias", nn.initializers.zeros, outputs)
        if narrows:
            outputs = outputs.astype(jnp.bfloat16)
        return outputs.reshape(self.features, *inputs.shape[1:])


class LayerNorm(nn.Module):
    """LayerNorm over the first axis, with its statistics in float32 and the papers' epsilon."""

    @nn.compact
    def __call__(self, inputs: Float[Array, "features ..."]) -> Float[Array, "features ..."]:
        scale = _by_feature(self, "scale", nn.initializers.ones, inputs)
        bias = _by_feature(self, "bias", nn.initializers.zeros, inputs)
        outputs = platforms.here().standardise(inputs.astype(jnp.float32), scale) + bias
        return outputs.astype(jnp.bfloat16) if inputs.dtype == jnp.bfloat16 else outputs


def _by_feature(module: nn.Module, name: str, start: Callable[..., Any], like: Array) -> Array:
    weights: Array = module.param(name, start, (len(like),), jnp.float32)
    return jnp.expand_dims(weights, range(1, like.ndim))


def gelu(inputs: Float[Array, "..."]) -> Float[Array, "..."]:
    """The exact GELU, through erf: `jax.nn.gelu` goes through erfc, several times slower."""
    return inputs * (0.5 + 0.5 * jax.lax.erf(inputs * 0.5**0.5))


class FeedForward(nn.Module):
    """A pre-norm residual two-layer network, four times as wide inside."""

    activation: Callable[[Array], Array] = gelu
    dtype: str = "float32"

    @nn.compact
    def __call__(self, tokens: Tokens) -> Tokens:
        flat = platforms.here().spread(LayerNorm(name="norm")(tokens))
        inner = self.activation(Linear(4 * len(tokens), self.dtype, name="expand")(flat))
        update = Linear(len(tokens), self.dtype, name="contract")(inner)
        return tokens + update.reshape(tokens.shape)


def _product(kernel: Float[Array, "outputs inputs"], inputs: Float[Array, "inputs ..."]) -> Array:
    if len(kernel) == 1 and inputs.ndim > 2:  # one row would leave a matrix unit idle
        return jnp.sum(jnp.expand_dims(kernel, range(2, inputs.ndim + 1)) * inputs, axis=1)
    return jnp.tensordot(kernel, inputs, 1)


def _narrow_product(kernel: Float[Array, "outputs inputs"], inputs: Array) -> Array:
    return kernel.astype(jnp.bfloat16) @ inputs.astype(jnp.bfloat16)


def _rounded(left: Array, right: Array, axes: Any = 1) -> Array:
    left, right = left.astype(jnp.bfloat16), right.astype(jnp.bfloat16)
    return jnp.tensordot(left, right, axes, preferred_element_type=jnp.float32)


# Autodiff would multiply by a float32 cotangent, and so lose the speed in two matmuls of three.
_bfloat16_product = jax.custom_vjp(lambda kernel, inputs: _rounded(kernel, inputs))
_bfloat16_product.defvjp(
    lambda kernel, inputs: (_rounded(kernel, inputs), (kernel, inputs)),
    lambda saved, cotangent: (
        _rounded(cotangent, saved[1], (tuple(range(1, cotangent.ndim)),) * 2),
        _rounded(saved[0].T, cotangent),
    ),
)
