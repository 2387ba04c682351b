"""Gray QAM as 5G maps it, with an exact soft demapper.

A symbol has an energy of 1 for each of its bits, and sigma is the noise in each dimension, so an
Eb/N0 gives the same sigma as for BPSK. The signal passed on is the one that has each bit's LLR
under BPSK, so networks and decoders need not know the modulation.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.channels.bpsk import modulate
from ecc_jax.channels.channel import MODULATIONS, Channel, Output
from ecc_jax.codes import gf2


def channel(name: str, modulation: str, fades: bool) -> Channel:
    """The row of a modulation on AWGN, or on Rayleigh fading of unit power that is known."""
    size = MODULATIONS[modulation]
    send = functools.partial(_send, size, fades)
    return Channel(name, send, is_symmetric=size == 2, fades=fades, modulation=modulation)


def _send(
    size: int, fades: bool, key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""]
) -> Output:
    padding_key, fading_key, noise_key = jax.random.split(key, 3)
    padding = jax.random.bernoulli(padding_key, shape=(-len(bits) % size,))
    # The symbols go last, so that the arithmetic vectorises. Even bits make the real part.
    planes = jnp.concatenate([bits, padding]).reshape(-1, size).T.reshape(size // 2, 2, -1)
    symbols = _amplitude(list(modulate(planes)))
    gain: Any = 1.0
    if fades:
        gain = jnp.sqrt(jax.random.exponential(fading_key, symbols.shape[1:], jnp.float32))
    received = gain * symbols + sigma * jax.random.normal(noise_key, symbols.shape, jnp.float32)
    llr = _demapped(size // 2, received, gain, sigma)
    return Output(llr.reshape(size, -1).T.ravel()[: len(bits)] * jnp.square(sigma) / 2)


def _amplitude(signs: Sequence[Any]) -> Any:
    """One dimension's value, from its bits as signs, the most significant first."""
    value = signs[-1]
    for depth, sign in enumerate(signs[-2::-1], 1):
        value = sign * (2**depth - value)
    return value * (3 * len(signs) / (4 ** len(signs) - 1)) ** 0.5


def _demapped(
    depth: int, received: Float[Array, "2 symbols"], gain: Any, sigma: Float[Array, ""]
) -> Float[Array, "depth 2 symbols"]:
    labels = gf2.all_words(depth).T
    scores = [
        gain * level * (received - gain * level / 2) / jnp.square(sigma)
        for level in _amplitude(list(1 - 2.0 * labels)).tolist()
    ]

    def total(among: Bool[np.ndarray, "levels"]) -> Array:
        return functools.reduce(jnp.logaddexp, [scores[index] for index in np.flatnonzero(among)])

    return jnp.stack([total(row == 0) - total(row == 1) for row in labels])
