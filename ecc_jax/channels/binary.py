"""The binary symmetric and erasure channels.

Their probabilities follow sigma, so that training and sweeps treat them as any other channel: a
flip is as likely as on AWGN, and an erasure twice as likely.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.channels.bpsk import modulate
from ecc_jax.channels.channel import Channel, Output

_CERTAIN = 30.0
"""The LLR of a bit that arrived; it outweighs any one of sum-product's messages."""


def _flip(key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""]) -> Output:
    return Output(modulate(bits != _happens(key, ndtr(-1 / sigma), bits.shape)))


def _flip_llr(signal: Float[Array, "..."], sigma: ArrayLike) -> Float[Array, "..."]:
    return signal * (log_ndtr(1 / sigma) - log_ndtr(-1 / sigma))


def _erase(key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""]) -> Output:
    return Output(jnp.where(_happens(key, 2 * ndtr(-1 / sigma), bits.shape), 0, modulate(bits)))


def _erasure_llr(signal: Float[Array, "..."], sigma: ArrayLike) -> Float[Array, "..."]:
    return _CERTAIN * jnp.sign(signal)


def _happens(key: PRNGKeyArray, chance: Array, shape: tuple[int, ...]) -> Bool[Array, "..."]:
    # On all 32 bits: a uniform float32 would round a chance to a multiple of 1e-7.
    return jax.random.bits(key, shape, jnp.uint32) < jnp.round(chance * 2.0**32).astype(jnp.uint32)


BSC = Channel("bsc", _flip, _flip_llr, probability_scale=1)
BEC = Channel("bec", _erase, _erasure_llr, is_symmetric=False, probability_scale=2, erases=True)
