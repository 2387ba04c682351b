"""AECCT's quantised affine map: ternary weights, and inputs rounded to 8 bits."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecc_jax.networks.layers import xavier
from ecc_jax.shapes import Tokens

_QUANTILE = 0.45
_EPSILON = 1e-6


class TernaryLinear(nn.Module):
    """`Linear`'s weights, and `delta`, which scales the step between the three levels."""

    features: int

    @nn.compact
    def __call__(self, inputs: Tokens) -> Tokens:
        kernel = self.param("kernel", xavier, (self.features, len(inputs)), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        delta = self.param("delta", nn.initializers.ones, (1,), jnp.float32)
        level = delta * magnitude_quantile(jax.lax.stop_gradient(kernel)) + _EPSILON
        steps = _rounded(kernel / level)
        # Unlike jnp.clip, this passes the whole gradient at -1 and 1, where most weights lie.
        steps = jnp.where(jnp.abs(steps) > 1, jnp.sign(steps), steps)
        # Over one frame, so that a frame decodes alike in any batch.
        largest = jax.lax.stop_gradient(jnp.max(jnp.abs(inputs), axis=(0, 1)))
        scale = 127 / (largest + _EPSILON)
        sums = jnp.tensordot(steps, _rounded(inputs * scale), axes=1)
        return sums * (level[0] / scale) + bias[:, None, None]


def thawed(
    steps: Float[np.ndarray, "outputs inputs"], level: float
) -> tuple[Float[np.ndarray, "outputs inputs"], Float[np.ndarray, "1"]]:
    """A kernel and a delta with which `TernaryLinear` has these steps of this size."""
    # With true zeros the quantile could be 0. A quarter of a step still rounds to none.
    kernel = level * np.where(steps == 0, 0.25, steps)
    return kernel, np.array([(level - _EPSILON) / np.quantile(np.abs(kernel), _QUANTILE)])


def magnitude_quantile(values: Float[Array, "..."]) -> Float[Array, ""]:
    """The 0.45 quantile of |values|, by bisecting their bits: a sort would outlast the layer."""
    patterns = jax.lax.bitcast_convert_type(jnp.abs(values).ravel(), jnp.int32)
    rank, fraction = divmod(_QUANTILE * (len(patterns) - 1), 1)
    ranks = jnp.array([rank, rank + 1], jnp.int32)

    def settle_bit(found: Int[Array, "2"], bit: Array) -> tuple[Int[Array, "2"], None]:
        trial = found | 1 << bit
        below = jnp.sum(patterns < trial[:, None], axis=1, dtype=jnp.int32)
        return jnp.where(below <= ranks, trial, found), None

    found, _ = jax.lax.scan(settle_bit, 0 * ranks, jnp.arange(31, dtype=jnp.int32), reverse=True)
    low, high = jax.lax.bitcast_convert_type(found, jnp.float32)
    return low + fraction * (high - low)


def _rounded(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Rounds, with the gradient of the identity."""
    return jnp.round(values) + (values - jax.lax.stop_gradient(values))
