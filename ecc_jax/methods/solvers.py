"""Fixed-step solvers for dx/dt = field(x, t), as pure functions.

Time and the step count may differ along the last axis of x, so that lanes at different
stages of different frames advance together.

>>> import jax.numpy as jnp
>>> round(float(solve(heun, lambda x, t: -x, jnp.ones(()), 0.0, 1.0, steps=100)), 4)
0.3679
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecc_jax import plugins
from ecc_jax.errors import InputError

__all__ = ["SOLVERS", "Path", "dpm2", "dpm3", "euler", "heun", "solve", "start"]

Field = Callable[[Array, Array], Array]


class Path(NamedTuple):
    """A solution under way, with the last two slopes for the multistep rules."""

    position: Float[Array, "*shape"]
    time: Float[Array, "..."]
    taken: Int[Array, "..."]
    previous: Float[Array, "*shape"]
    before_previous: Float[Array, "*shape"]


Solver = Callable[[Field, Path, float], Path]


def start(position: Float[Array, "*shape"], time: Float[Array, "..."]) -> Path:
    """A path that has taken no step."""
    none = jnp.zeros_like(position)
    return Path(position, time, jnp.zeros(time.shape, jnp.int32), none, none)


def euler(field: Field, path: Path, size: float) -> Path:
    """Order 1, one evaluation."""
    return _multistep(field, path, size, [(1, 0, 0)])


def heun(field: Field, path: Path, size: float) -> Path:
    """Order 2, two evaluations."""
    guess = euler(field, path, size)
    mean_slope = (guess.previous + field(guess.position, guess.time)) / 2
    return guess._replace(position=path.position + size * mean_slope)


def dpm2(field: Field, path: Path, size: float) -> Path:
    """Order 2, one evaluation: multistep DPM-Solver, which on an even grid is Adams-Bashforth."""
    return _multistep(field, path, size, [(1, 0, 0), (1.5, -0.5, 0)])


def dpm3(field: Field, path: Path, size: float) -> Path:
    """Order 3, one evaluation.

    An Euler start would cap the order at 2, so the second step also upgrades the first to
    the trapezoid rule: that turns its weights (1.5, -0.5) into (2, -1).
    """
    return _multistep(field, path, size, [(1, 0, 0), (2, -1, 0), (23 / 12, -16 / 12, 5 / 12)])


SOLVERS: dict[str, Solver] = {"euler": euler, "heun": heun, "dpm": dpm2, "dpm3": dpm3}


def name_of(given: Any) -> str:
    """One of our solvers' names, or else a `module:name`."""
    names = [name for name, solver in SOLVERS.items() if given is solver]
    part = None if names else plugins.find("solver", given)
    return part.name if part else [*names, given][0]


def of(given: Any) -> Solver:
    """The solver of a name, or the user's own with its faults made plain."""
    if (name := name_of(given)) in SOLVERS:
        return SOLVERS[name]
    part = plugins.find("solver", given)
    assert part

    def solver(field: Field, path: Path, size: float) -> Path:
        with part.blamed("(field, path, size)"):
            moved = part.value(field, path, size)
        if not isinstance(moved, Path):
            raise InputError(f"{part} must return a solvers.Path, not a {type(moved).__name__}")
        return moved

    return solver


def solve(
    solver: Solver,
    field: Field,
    position: Float[Array, "*shape"],
    begin: float,
    end: float,
    steps: int,
) -> Float[Array, "*shape"]:
    """The position at time `end`."""
    size = (end - begin) / steps
    path = start(position, jnp.asarray(begin, position.dtype))
    return jax.lax.fori_loop(0, steps, lambda _, path: solver(field, path, size), path).position


def _multistep(
    field: Field, path: Path, size: float, rules: list[tuple[float, float, float]]
) -> Path:
    """Step i weighs the three latest slopes by `rules[i]`; the last rule holds from then on."""
    slope = field(path.position, path.time)
    table = jnp.asarray(rules, slope.dtype).T
    weights = table[:, jnp.minimum(path.taken, len(rules) - 1)]
    blend = weights[0] * slope + weights[1] * path.previous + weights[2] * path.before_previous
    return Path(
        path.position + size * blend, path.time + size, path.taken + 1, slope, path.previous
    )
