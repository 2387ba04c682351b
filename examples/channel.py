"""A channel of your own: ecc-jax evaluate --channel=channel:impulsive --decoder=osd --code=..."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

CHANCE, STRENGTH = 0.05, 10.0


def impulsive(key: jax.Array, bits: jax.Array, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One frame through AWGN in which one sample in 20 has 10 times the noise: y and its LLRs.

    Return y alone if you know no LLRs; classical decoders then get those of AWGN.
    """
    hit_key, noise_key = jax.random.split(key)
    scale = jnp.where(jax.random.bernoulli(hit_key, CHANCE, bits.shape), STRENGTH * sigma, sigma)
    signal = 1 - 2 * bits + scale * jax.random.normal(noise_key, bits.shape)

    def log_likelihood(symbol: float) -> jax.Array:
        return jnp.logaddexp(
            jnp.log1p(-CHANCE) + norm.logpdf(signal, symbol, sigma),
            jnp.log(CHANCE) + norm.logpdf(signal, symbol, STRENGTH * sigma),
        )

    return signal, log_likelihood(1) - log_likelihood(-1)
