"""The lane pool: early exit that really saves work inside one compiled program.

A vmap-ed loop runs every frame as long as the slowest. Here a fixed number of lanes step
together, and a lane whose frame is done hands in its result and takes the next in the queue.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.shapes import Counts, Flags, Tree
from ecc_jax.tanner import take


def run_pool(
    init: Callable[[Tree], Tree],
    step: Callable[[Tree], Tree],
    lanes: int,
    batch: Tree,
    pending: Flags,
    belief: Float[Array, "frames n"],
    steps: Counts,
) -> tuple[Float[Array, "frames n"], Counts]:
    """Steps each pending frame until it is done, and writes it into `belief` and `steps`."""
    frames = pending.shape[0]
    if isinstance(frames, int):  # not so in an exported program, whose batch size is free
        if frames == 0:
            return belief, steps
        lanes = min(lanes, frames)
    idle = jnp.asarray(frames, jnp.int32)
    queue, length = queue_of(pending)

    def start(owners: Counts) -> Tree:
        rows = jnp.minimum(owners, idle - 1)
        return init(jax.tree.map(lambda leaf: take(leaf, rows).T, batch))

    def busy(carry: Tree) -> Array:
        _, owners, served, _, _ = carry
        return (served < length) | jnp.any(owners != idle)

    def turn(carry: Tree) -> Tree:
        state, owners, served, belief, steps = carry
        free = owners == idle
        places = served + jnp.cumsum(free, dtype=jnp.int32) - 1
        refilled = free & (places < length)
        owners = jnp.where(refilled, queue[places], owners)
        state = jax.tree.map(lambda new, old: jnp.where(refilled, new, old), start(owners), state)
        # Idle lanes are marked done, so that a step which runs a pool of its own skips them.
        state = step(state._replace(done=owners == idle))
        finished = jnp.where(state.done, owners, idle)
        return (
            state,
            jnp.where(state.done, idle, owners),
            served + jnp.sum(refilled, dtype=jnp.int32),
            belief.at[finished].set(state.belief.T, mode="drop"),
            steps.at[finished].set(state.steps, mode="drop"),
        )

    nobody = jnp.full(lanes, idle)
    return jax.lax.while_loop(busy, turn, (start(nobody), nobody, jnp.int32(0), belief, steps))[3:]


def queue_of(pending: Flags) -> tuple[Counts, Array]:
    """The pending frames' indices, followed by out-of-range ones, and how many there are."""
    frames = pending.shape[0]
    places = jnp.cumsum(pending, dtype=jnp.int32)
    slots = jnp.where(pending, places - 1, frames)
    indices = jnp.arange(frames, dtype=jnp.int32)
    return jnp.full(frames, frames, jnp.int32).at[slots].set(indices, mode="drop"), places[-1]
