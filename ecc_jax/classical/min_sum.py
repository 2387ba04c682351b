"""What min-sum needs to know of each check."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecc_jax.decoding.decoder import LARGEST_LLR
from ecc_jax.runtime import devices

_MOST_UNROLLED_EDGES = 32


def two_least(
    incoming: Float[Array, "degree checks frames"],
) -> tuple[Array, Array, Bool[Array, "checks frames"]]:
    """Each check's two least sizes, up to `LARGEST_LLR`, and whether it fails."""
    if len(incoming) > _MOST_UNROLLED_EDGES:
        sizes = jnp.minimum(jnp.abs(incoming), LARGEST_LLR)
        least = jnp.min(sizes, axis=0)
        runner_up = jnp.min(jnp.where(sizes == least, LARGEST_LLR, sizes), axis=0)
        runner_up = jnp.where(jnp.sum(sizes == least, axis=0) > 1, least, runner_up)
        return least, runner_up, jnp.sum(incoming < 0, axis=0) & 1 == 1
    least = runner_up = jnp.full_like(incoming[0], LARGEST_LLR)
    sign = jnp.ones_like(least)
    # Each select is a single instruction, which `minimum` is not: it must look for NaNs.
    for edge in incoming:
        size = jnp.abs(edge)
        greater = jax.lax.select(size > least, size, least)
        runner_up = jax.lax.select(greater < runner_up, greater, runner_up)
        least = jax.lax.select(size < least, size, least)
        sign = jax.lax.select(edge < 0, -sign, sign)
    # The sign rides on the runner-up, to save a pass. If that is 0, so is every reply.
    signed = devices.materialise(sign * runner_up)
    return devices.materialise(least), jnp.abs(signed), signed < 0
