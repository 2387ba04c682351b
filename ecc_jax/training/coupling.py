"""Whether a user's loss looks across frames, so that its batch must not be split.

A wrong yes only costs speed, so either of two signs is enough.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax.config.settings import ANY_HYPERPARAMETERS, Hyperparameters
from ecc_jax.methods import building
from ecc_jax.methods.batches import draw
from ecc_jax.methods.calls import StandIn
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices, isolation

_FRAMES = 251
"""A prime, so that an axis of a multiple of it holds the frames."""


@functools.lru_cache(maxsize=64)
def looks_across_frames(shape: Network) -> bool:
    """If it sums or sorts along them, or if some frames' losses are others without the rest."""
    if not shape.config.own.method:
        return False

    def losses(
        keys: PRNGKeyArray, hyperparameters: Hyperparameters
    ) -> Float[Array, "terms frames"]:
        return building.losses(StandIn(shape), draw(shape.config, keys, hyperparameters))

    def whole_and_apart(
        keys: PRNGKeyArray, hyperparameters: Hyperparameters
    ) -> tuple[Array, Array]:
        thirds = jax.lax.map(lambda some: losses(some, hyperparameters), keys[:48].reshape(3, -1))
        return losses(keys[:48], hyperparameters), jnp.hstack(list(thirds))

    keys = jax.random.split(isolation.key_of(0), _FRAMES)
    with devices.targeting("tpu"):
        if _runs_along_frames(jax.make_jaxpr(losses)(keys, ANY_HYPERPARAMETERS)):
            return True
    whole, apart = jax.jit(whole_and_apart)(keys, ANY_HYPERPARAMETERS)
    return not np.allclose(whole, apart, 1e-3, 1e-6, equal_nan=True)


def _runs_along_frames(traced: Any) -> bool:
    for equation in traced.eqns:
        name, given = equation.primitive.name, equation.params
        axes = []
        if name.startswith(("reduce_", "argm", "cum")) or name in ("sort", "top_k"):
            axes = given.get("axes", [given.get("axis", given.get("dimension", -1))])
        elif name == "dot_general":
            axes = given["dimension_numbers"][0][0]
        shape = equation.invars[0].aval.shape if len(axes) else ()
        inner = [each for each in jax.tree.leaves(given) if hasattr(each, "eqns")]
        if any(shape and shape[axis] % _FRAMES == 0 for axis in axes) or any(
            map(_runs_along_frames, inner)
        ):
            return True
    return False
