"""Figures with 95% intervals: their mean over seeds, and their differences seed by seed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from ecc_jax.results.intervals import Rate

_WIDTH = 2 * 1.96
"""Of a 95% interval, in standard deviations."""


class Estimate(NamedTuple):
    """A figure and its 95% interval. It is infinite where no error was seen."""

    estimate: float
    low: float
    high: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        """A figure that has no sampling error."""
        return cls(float(value), float(value), float(value))

    @classmethod
    def of_rate(cls, rate: Rate) -> "Estimate":
        """-ln of an error rate."""
        return cls(*(-math.log(x) if x else math.inf for x in (rate.estimate, rate.high, rate.low)))

    @classmethod
    def of_sample(cls, mean: float, deviation: float, size: float) -> "Estimate":
        """The mean of so many independent values, with Student's interval."""
        margin = scipy.special.stdtrit(size - 1, 0.975) * deviation / math.sqrt(size)
        margin = float(margin) if size > 1 else math.inf
        return cls(float(mean), float(mean - margin), float(mean + margin))

    def to_rate(self) -> Rate:
        """The error rate of which this is -ln."""
        return Rate(*(math.exp(-max(x, 0)) for x in (self.estimate, self.high, self.low)))

    def minus(self, other: "Estimate") -> "Estimate":
        """The difference, as if their errors were independent; on the same frames that is safe."""
        if not math.isfinite(self.estimate + other.estimate):
            return Estimate(
                self.estimate - other.estimate, self.low - other.high, self.high - other.low
            )
        value = self.estimate - other.estimate
        return Estimate(
            value,
            value - math.hypot(self.estimate - self.low, other.high - other.estimate),
            value + math.hypot(self.high - self.estimate, other.estimate - other.low),
        )

    def shown(self, form: str = ".2f") -> str:
        """The figure and its interval as text, or the one bound that is known."""
        if not math.isfinite(self.estimate):
            if math.isfinite(self.low):
                return f"> {self.low:{form}}"
            return f"< {self.high:{form}}" if math.isfinite(self.high) else "?"
        interval = f" [{self.low:{form}}, {self.high:{form}}]" * (self.low < self.high)
        return f"{self.estimate:{form}}{interval}"


def mean(
    estimates: Sequence[Estimate], *, share_frames: bool = False, are_logs: bool = True
) -> Estimate:
    """The mean over seeds.

    Args:
        estimates: One for each seed.
        share_frames: Whether they met the same frames, so that their spread lacks that noise.
        are_logs: Whether they are -ln of rates, or differences of those.
    """
    if len(estimates) == 1:
        return estimates[0]
    values, lows, highs = (np.array(column, float) for column in zip(*estimates, strict=True))
    with np.errstate(invalid="ignore"):
        value, is_known = float(values.mean()), np.isfinite(values)
        below, above = (np.where(is_known, it, 0) for it in (values - lows, highs - values))
    # The log of a count is off by about half its variance, however many seeds there are. The sign
    # depends on whether the frames or the errors ended the run, so both ends allow for it.
    bias = float(np.mean(((below + above) / _WIDTH) ** 2)) / 2 if are_logs else 0.0

    def margin(known: np.ndarray, own: np.ndarray) -> float:
        student = Estimate.of_sample(0, known.std(ddof=1), len(known)).high
        if share_frames:
            return math.hypot(student, own.mean()) + bias
        # Student's interval holds the frames' noise too, but a few small counts can be equal.
        return max(student, float(np.linalg.norm(own)) / len(own)) + bias

    # A run without an error stands at its bound on one side, and leaves the other side open.
    least, most = np.where(is_known, values, lows), np.where(is_known, values, highs)
    low = least.mean() - margin(least, below) if np.isfinite(least).all() else -math.inf
    high = most.mean() + margin(most, above) if np.isfinite(most).all() else math.inf
    return Estimate(value, float(low), float(high))
