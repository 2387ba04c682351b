"""BPSK over AWGN and Rayleigh fading, as pure functions of a key."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, Shaped


def noise_sigma(ebn0_db: float, rate: float) -> float:
    """The noise's standard deviation at an Eb/N0 in dB.

    >>> noise_sigma(0.0, rate=0.5)
    1.0
    """
    return (2 * rate * 10 ** (ebn0_db / 10)) ** -0.5


def modulate(bits: Shaped[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Maps 0 to +1 and 1 to -1."""
    return jnp.where(jnp.asarray(bits).astype(bool), jnp.float32(-1), jnp.float32(1))


def awgn(
    key: PRNGKeyArray, bits: Shaped[ArrayLike, "... n"], sigma: ArrayLike
) -> Float[Array, "... n"]:
    """The received signal y = x + z."""
    symbols = modulate(bits)
    return symbols + sigma * jax.random.normal(key, symbols.shape, jnp.float32)


def rayleigh(
    key: PRNGKeyArray, bits: Shaped[ArrayLike, "... n"], sigma: ArrayLike
) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
    """The received signal y = h x + z, and the fading h, which has scale 1."""
    symbols = modulate(bits)
    fading_key, noise_key = jax.random.split(key)
    fading = draw_fading(fading_key, symbols.shape)
    noise = jax.random.normal(noise_key, symbols.shape, jnp.float32)
    return fading * symbols + sigma * noise, fading


def draw_fading(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Independent Rayleigh gains of scale 1."""
    return jnp.sqrt(2 * jax.random.exponential(key, shape, jnp.float32))


def gaussian_llr(signal: Float[Array, "..."], sigma: ArrayLike) -> Float[Array, "..."]:
    """The exact LLR on AWGN."""
    return 2 * signal / jnp.square(sigma)


def unknown_fading_llr(signal: Float[Array, "..."], sigma: ArrayLike) -> Float[Array, "..."]:
    """The exact LLR on the Rayleigh channel for a receiver that is not told h.

    Integrating h out leaves p(y | x) proportional to g(xt), where g(t) = phi(t) + t Phi(t)
    and t = y / (sigma sqrt(1 + sigma^2)).
    """
    scaled = jnp.abs(signal) / (sigma * jnp.sqrt(1 + jnp.square(sigma)))
    near, far = jnp.minimum(scaled, 4), jnp.maximum(scaled, 4)
    # Past 4 the difference cancels in float32, and Mills' continued fraction takes over.
    tail = 1 / (far + 2 / (far + 3 / (far + 4 / (far + 5 / (far + 1)))))
    against = jnp.where(
        scaled < 4,
        jnp.log(norm.pdf(near) - near * ndtr(-near)),
        norm.logpdf(far) + jnp.log(tail / (far + tail)),
    )
    return jnp.sign(signal) * jnp.logaddexp(0, jnp.log(scaled) - against)
