"""The Eb/N0 at which a curve reaches an error rate. It lies between two points, never beyond."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from ecc_jax.errors import InputError
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.results.intervals import Rate

_Rule = tuple[Callable[[Any], Any], Callable[[Any], Any], Callable[[Any], Any]]
_RULES: list[_Rule] = [
    (special.ndtri, lambda db: 10 ** (db / 20), lambda x: 20 * np.log10(x)),
    (np.log, lambda db: db, lambda db: db),
    (lambda p: np.log(-np.log1p(-p)), lambda db: 10 ** (db / 10), lambda x: 10 * np.log10(x)),
]
"""Three ways to straighten a curve: a function of the rate, one of the level, and its inverse.

The first is exact for uncoded BPSK, and gives the estimate. The others bend either way from it.
"""
_NEARLY_1 = 1 - 1e-9


def target_of(**targets: float | None) -> tuple[str, float]:
    """The one metric that was given a target, and that target."""
    given = {metric: rate for metric, rate in targets.items() if rate is not None}
    if len(given) != 1:
        raise InputError(f"give one target, as {' or '.join(targets)}")
    [(metric, rate)] = given.items()
    if isinstance(rate, str) or not 0 < rate < 1:
        raise InputError(f"the target {metric} must lie between 0 and 1, not {rate}")
    return metric, float(rate)


def required(rates: Mapping[float, Rate], target: float, what: str) -> Estimate:
    """Where the curve last falls below the target. `what` names the curve in messages.

    The interval covers the counts, and the curve's unknown shape between two points.
    """
    estimates, lows, highs = ({at: rates[at][end] for at in sorted(rates)} for end in range(3))
    seen = {level: rate for level, rate in estimates.items() if rate}
    if not (found := _crossings(seen, target)):
        raise InputError(f"{what} {_advice(seen, estimates, target)}")
    estimate, *others = found[-1]
    earliest, latest = _crossings(lows, target)[:1], _crossings(highs, target)[-1:]
    is_bounded = next(iter(lows.values())) >= target, next(reversed(highs.values())) <= target
    for side, end in zip(("below", "above"), (min(rates), max(rates)), strict=True):
        if not is_bounded[side == "above"]:
            warnings.warn(
                f"{what} reaches {target:g} so near its point at {end:g} dB that the interval is "
                f"open; add a point {side} that one",
                stacklevel=3,
            )
    return Estimate(
        estimate,
        min(estimate, *others, *earliest[0]) if is_bounded[0] else -math.inf,
        max(estimate, *others, *latest[0]) if is_bounded[1] else math.inf,
    )


def _crossings(curve: Mapping[float, float], target: float) -> list[list[float]]:
    """For each pair of neighbours around the target, where each way to join them meets it."""
    found, levels = [], list(curve)
    for place, (left, right) in enumerate(itertools.pairwise(levels)):
        if curve[left] >= target >= curve[right]:
            if not curve[left] > curve[right] > 0:
                found.append([left, right if curve[right] else left])
                continue
            lines = [([left, right], rule) for rule in _RULES]
            # A third point shows a bend that none of the rules has, such as an error floor's.
            bends = [(levels[max(first, 0) : first + 3], _RULES[0]) for first in (place - 1, place)]
            fits = [
                _fitted({level: curve[level] for level in through}, target, rule)
                for through, rule in lines + bends
                if all(curve[a] > curve[b] > 0 for a, b in itertools.pairwise(through))
            ]
            found.append([min(max(fit, left), right) for fit in fits if math.isfinite(fit)])
    return found


def _fitted(points: Mapping[float, float], target: float, rule: _Rule) -> float:
    """Lagrange's polynomial for the level, as a function of the rate."""
    straighten, forth, back = rule
    depths = straighten(np.minimum([*points.values()], _NEARLY_1)) - straighten(target)
    with np.errstate(all="ignore"):
        shares = [
            np.prod((rest := np.delete(depths, i)) / (rest - depths[i])) for i in range(len(depths))
        ]
        return float(back(np.dot(shares, forth(np.array([*points])))))


def _advice(seen: Mapping[float, float], every: Mapping[float, float], target: float) -> str:
    if not seen:
        return "saw no error; add points at a lower Eb/N0"
    first, last = min(seen), max(seen)
    if seen[last] <= target:
        return f"is below {target:g} already at {first:g} dB; add a point at {first - 1:g} dB"
    if empty := [level for level in every if level > last]:
        return (
            f"is above {target:g} at {last:g} dB and saw no error at {empty[0]:g} dB; add frames "
            f"there, or a point at {(last + empty[0]) / 2:g} dB"
        )
    # The slope so far only says where to look.
    before = max((level for level in seen if seen[level] > seen[last]), default=None)
    slope = math.log(seen[before] / seen[last]) / (last - before) if before is not None else 2
    further = min(math.ceil(2 * math.log(seen[last] / target) / abs(slope)) / 2, 10)
    return (
        f"does not reach {target:g}: it is {seen[last]:.1e} at {last:g} dB; add points up to about "
        f"{last + further:g} dB"
    )
