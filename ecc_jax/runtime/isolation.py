"""Keeping the caller's global JAX settings out of our counts and weights.

The matmul precision is left to the caller: on an accelerator it is theirs to trade.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ecc_jax.runtime import devices

# Under vmap, the rbg generators draw from the first key alone, so a frame would depend on others.
_GENERATOR = "threefry2x32"


def key_of(seed: ArrayLike) -> PRNGKeyArray:
    """`jax.random.key(seed)` as it is by default, whatever generator or seed offset is set."""
    word = jnp.asarray(seed, jnp.uint32)
    return jax.random.wrap_key_data(jnp.stack([jnp.zeros_like(word), word]), impl=_GENERATOR)


def own_key(key: Array) -> PRNGKeyArray:
    """A caller's key, typed or raw, as one of our generator."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key, impl=_GENERATOR if key.shape[-1:] == (2,) else "rbg")
    if str(jax.random.key_impl(key)) == _GENERATOR or key.shape:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=_GENERATOR)


@contextlib.contextmanager
def usual_arithmetic() -> Iterator[None]:
    """JAX's default types, promotion and random streams. It may be entered under `jit`."""
    # Every entry point passes here, and after its first array the devices would be fixed.
    devices.use_all_cores()
    with (
        jax.enable_x64(False),
        jax.default_prng_impl(_GENERATOR),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """For a call that runs its own programs: also no mesh of the caller's, and free transfers."""
    with usual_arithmetic(), jax.set_mesh(None), jax.transfer_guard("allow"):  # type: ignore[arg-type]
        yield
