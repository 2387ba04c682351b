"""The lane pool: early exit that really saves work inside one compiled program.

A vmap-ed loop runs every frame as long as the slowest. Here a fixed number of lanes step
together, and a lane whose frame is done hands in its result and takes the next in the queue.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecc_jax.codes.tanner import take
from ecc_jax.decoding.state import State
from ecc_jax.runtime import devices
from ecc_jax.shapes import Counts, Flags, Tree

Outcome: TypeAlias = tuple[Float[Array, "frames n"], Counts]
"""Each frame's belief and steps."""

_ROW = 512


class Lanes(NamedTuple):
    """The frames in flight."""

    state: Tree
    owners: Int[Array, "lanes"]
    """Each lane's row of the batch; past the last row for an idle lane."""


class Pool(NamedTuple):
    """A decoder's two functions, and how many frames they take at once."""

    init: Callable[[Tree], Tree]
    step: Callable[[Tree], Tree]
    size: int

    def run(self, batch: Tree, pending: Flags, outcome: Outcome) -> Outcome:
        """Steps each pending frame until it is done, and writes it into `outcome`."""
        frames, size = pending.shape[0], self.size
        if isinstance(frames, int):  # not so in an exported program, whose batch size is free
            if frames == 0:
                return outcome
            size = min(size, frames)
        nobody = jnp.full(size, jnp.asarray(frames, jnp.int32))
        return self.feed(Lanes(self._start(batch, nobody), nobody), batch, pending, outcome)[1]

    def feed(
        self,
        lanes: Lanes,
        batch: Tree,
        pending: Flags,
        outcome: Outcome,
        drain: Bool[Array, ""] | bool = True,
    ) -> tuple[Lanes, Outcome]:
        """Like `run`, from lanes that are under way.

        Without `drain` it stops when the queue can no longer fill every lane, and returns the
        frames in flight for the next batch to join.
        """
        idle = jnp.asarray(pending.shape[0], jnp.int32)
        frames_at, length = _queue(pending)

        def refill(lanes: Lanes, served: Array) -> tuple[Lanes, Array]:
            free = lanes.owners == idle
            places = served + jnp.cumsum(free, dtype=jnp.int32) - 1
            refilled = free & (places < length)
            owners = jnp.where(refilled, frames_at(places), lanes.owners)
            state = jax.tree.map(
                lambda new, old: jnp.where(refilled, new, old),
                self._start(batch, owners),
                lanes.state,
            )
            return Lanes(state, owners), served + jnp.sum(refilled, dtype=jnp.int32)

        def has_work(carry: Tree) -> Array:
            busy = carry[0].owners != idle
            return jnp.where(drain, jnp.any(busy), jnp.all(busy))

        def turn(carry: Tree) -> Tree:
            (state, owners), served, (belief, steps) = carry
            # Idle lanes are marked done, so that a step which runs a pool of its own skips them.
            state = self.step(state._replace(done=owners == idle))
            finished = jnp.where(state.done, owners, idle)
            outcome = (
                belief.at[finished].set(state.belief.T, mode="drop"),
                steps.at[finished].set(state.steps, mode="drop"),
            )
            return *refill(Lanes(state, jnp.where(state.done, idle, owners)), served), outcome

        start = *refill(lanes, jnp.int32(0)), (outcome[0], outcome[1])
        lanes, _, outcome = jax.lax.while_loop(has_work, turn, start)
        return lanes, outcome

    def _start(self, batch: Tree, owners: Counts) -> Tree:
        return self.init(
            jax.tree.map(lambda leaf: take(leaf, jnp.minimum(owners, leaf.shape[0] - 1)).T, batch)
        )


def step_open_lanes(step: Callable[[State], State], old: State) -> State:
    """A step in which the finished lanes keep their outcome. Their memory is not worth keeping."""
    new = step(old)
    belief, steps = (jnp.where(old.done, *pair) for pair in zip(old[:2], new[:2], strict=True))
    return State(belief, steps, old.done | new.done, new.memory)


def _queue(pending: Flags) -> tuple[Callable[[Counts], Counts], Array]:
    """The frames at some places of the queue, and its length."""
    if devices.on_cpu() or not isinstance(pending.shape[0], int):
        queue, length = queue_of(pending)
        return lambda places: queue[places], length
    # No scatter for each frame: a lane compares its place with the counts of all rows, then of one.
    rows = jnp.pad(pending, (0, -pending.shape[0] % _ROW)).reshape(-1, _ROW)
    ends = jnp.cumsum(jnp.sum(rows, axis=1, dtype=jnp.int32))

    def frames_at(places: Counts) -> Counts:
        is_passed = ends[:, None] <= places
        row = jnp.sum(is_passed, axis=0, dtype=jnp.int32)
        rest = places - jnp.max(jnp.where(is_passed, ends[:, None], 0), axis=0)
        flags = rows.at[row].get(mode="clip").astype(jnp.int8)
        ranks = jnp.matmul(flags, np.tri(_ROW, dtype=np.int8).T, preferred_element_type=jnp.int32)
        return row * _ROW + jnp.sum(ranks <= rest[:, None], axis=1, dtype=jnp.int32)

    return frames_at, ends[-1]


def queue_of(pending: Flags) -> tuple[Counts, Array]:
    """The pending frames' indices, followed by out-of-range ones, and how many there are."""
    frames = pending.shape[0]
    places = jnp.cumsum(pending, dtype=jnp.int32)
    slots = jnp.where(pending, places - 1, frames)
    indices = jnp.arange(frames, dtype=jnp.int32)
    return jnp.full(frames, frames, jnp.int32).at[slots].set(indices, mode="drop"), places[-1]
