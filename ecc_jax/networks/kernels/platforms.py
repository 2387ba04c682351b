"""The form that each of a network's operations takes, on a CPU, a GPU and a TPU.

The forms agree to rounding and read the same weights, so a checkpoint moves between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecc_jax.codes.tanner import take_by_matmul
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.kernels.chunked_scan import chunked_scan
from ecc_jax.networks.kernels.dense_attention import dense_attention, late_attention
from ecc_jax.networks.kernels.narrow_attention import narrow_attention
from ecc_jax.networks.kernels.selective_scan import sequential_scan
from ecc_jax.networks.kernels.shallow_attention import DEEPEST, shallow_attention
from ecc_jax.networks.kernels.sparse_attention import (
    Bias,
    Heads,
    sparse_attention,
    sparse_is_faster,
)
from ecc_jax.runtime import devices
from ecc_jax.shapes import Mask

_EPSILON = 1e-5


class Kernels(NamedTuple):
    """One platform's choices."""

    spread: Callable[[Array], Array]
    """Lays out `[features, ...]` for work that treats each token of each frame alone."""
    standardise: Callable[[Array, Array], Array]
    """LayerNorm over the first axis, times a scale."""
    attention: Callable[[Heads, Heads, Heads, Mask, Dropout, Bias], Heads]
    scan: Callable[..., Array]
    held_states: int
    """How many arrays of all of a scan's states it keeps in use."""
    look_up: Callable[[Array, Array], Array]
    """The rows of a table."""
    narrows: bool = False
    """Whether bfloat16 matmuls give bfloat16 activations too, which halves their traffic."""


def here() -> Kernels:
    """The kernels for the platform that is being traced."""
    return _KERNELS[devices.platform()]


def _attention_on_a_cpu(
    queries: Heads, keys: Heads, values: Heads, mask: Mask, dropout: Dropout, bias: Bias = None
) -> Heads:
    # A softmax over no keys is uniform over all of them, whichever form computes it.
    if not dropout.rate and mask.any(axis=1).all():
        if sparse_is_faster(mask, queries.shape[1]):
            return sparse_attention(queries, keys, values, mask, bias)
        if queries.shape[1] <= DEEPEST:
            return shallow_attention(queries, keys, values, mask, bias)
    return dense_attention(queries, keys, values, mask, dropout, bias)


def _in_two_passes(inputs: Float[Array, "features ..."], scale: Array) -> Array:
    centred = inputs - jnp.mean(inputs, axis=0)
    return centred * (jax.lax.rsqrt(jnp.mean(jnp.square(centred), axis=0) + _EPSILON) * scale)


def _moments(inputs: Float[Array, "features ..."]) -> tuple[Array, Array]:
    mean, square = jnp.mean(inputs, axis=0), jnp.mean(jnp.square(inputs), axis=0)
    gain = jax.lax.rsqrt(jnp.maximum(square - jnp.square(mean), 0) + _EPSILON)
    return (inputs - mean) * gain, gain


@jax.custom_jvp
def _in_one_pass(inputs: Float[Array, "features ..."]) -> Array:
    """Autodiff would read the tokens in two more passes than the rule below."""
    return _moments(inputs)[0]


@_in_one_pass.defjvp
def _(inputs: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    (outputs, gain), [change] = _moments(*inputs), changes
    change = change * gain
    along = jnp.mean(change * outputs, axis=0)
    return outputs, change - jnp.mean(change, axis=0) - outputs * along


def _gathered(table: Float[Array, "rows width"], rows: Int[Array, "frames"]) -> Array:
    return table[rows]


def _flat(tokens: Float[Array, "features ..."]) -> Float[Array, "features all"]:
    return tokens.reshape(len(tokens), -1)


_KERNELS = {
    "cpu": Kernels(
        # One long axis: over a few frames alone, an activation would not fill a vector.
        spread=_flat,
        standardise=_in_two_passes,
        attention=_attention_on_a_cpu,
        scan=sequential_scan,
        held_states=0,
        look_up=_gathered,
    ),
    "gpu": Kernels(
        spread=_flat,
        standardise=lambda inputs, scale: _in_one_pass(inputs) * scale,
        attention=narrow_attention,
        scan=chunked_scan,
        held_states=8,
        look_up=take_by_matmul,
        narrows=True,
    ),
    "tpu": Kernels(
        # With no reshape in its way, the compiler orders the axes in memory as suits the chip.
        spread=lambda tokens: tokens,
        standardise=lambda inputs, scale: _in_one_pass(inputs) * scale,
        attention=late_attention,
        scan=chunked_scan,
        held_states=8,
        look_up=_gathered,
    ),
}
