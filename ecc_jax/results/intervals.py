"""95% intervals that take the frame, not the bit, as the sample."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import scipy.special

_TAIL = 0.025


class Rate(NamedTuple):
    """An error rate with its 95% interval."""

    estimate: float
    low: float
    high: float

    @property
    def is_upper_bound(self) -> bool:
        """Whether no error was seen."""
        return self.estimate == 0

    @property
    def reported(self) -> float:
        """The estimate, or the upper bound where no error was seen: never 0."""
        return self.estimate or self.high


class Sample(NamedTuple):
    """Frames drawn alike, and how many of them had each number of wrong units."""

    frames: int
    bursts: Mapping[int, int]
    probability: float = 1.0
    """The share of all frames that they stand for."""

    def moment(self, power: int, units: int) -> float:
        """The sum over frames of a power of the fraction of units that were wrong."""
        return sum(count * size**power for size, count in self.bursts.items()) / units**power


def plain_rate(sample: Sample, units: int) -> Rate:
    """The mean fraction of wrong units a frame.

    Each limit is a quantile of the Beta distribution with the Bayesian bootstrap's mean and
    variance, after adding one frame: a clean one for the lower limit, a bad one for the
    upper. With one unit a frame this is exactly the Clopper-Pearson interval.
    """
    if not sample.frames:
        return Rate(0.0, 0.0, 1.0)
    total, squares = sample.moment(1, units), sample.moment(2, units)

    def limit(extra: float, level: float) -> float:
        mean = (total + extra) / (sample.frames + 1)
        variance = ((squares + extra**2) / (sample.frames + 1) - mean**2) / (sample.frames + 2)
        if variance <= 1e-12 * mean**2 / (sample.frames + 2):
            return mean
        size = mean * (1 - mean) / variance - 1
        return float(scipy.special.betaincinv(mean * size, (1 - mean) * size, level))

    estimate = total / sample.frames
    high = limit(_bad_frame([sample], units), 1 - _TAIL)
    return Rate(estimate, min(limit(0, _TAIL), estimate), max(high, estimate))


def stratified_rate(samples: Sequence[Sample], units: int, unsampled: float) -> Rate:
    """The probability-weighted mean over strata, with Fay and Feuer's gamma interval.

    The upper limit allows for one more bad frame where it would weigh most, for the same
    doubt in every stratum that showed no error, and for all the `unsampled` probability.
    """
    unsampled += sum(sample.probability for sample in samples if not sample.frames)
    samples = [sample for sample in samples if sample.frames]
    if not samples:
        return Rate(0.0, 0.0, 1.0)
    weights = [sample.probability / sample.frames for sample in samples]
    bad, heaviest = _bad_frame(samples, units), max(weights)
    estimate = variance = doubt = 0.0
    for sample, weight in zip(samples, weights, strict=True):
        total = sample.moment(1, units)
        estimate += weight * total
        variance += weight**2 * max(sample.moment(2, units) - total**2 / sample.frames, 0)
        if not total or weight == heaviest:
            doubt += (weight * bad) ** 2
    # A stratum in which every frame failed shows no variance, but is no more certain for it.
    certain = [
        w
        for s, w in zip(samples, weights, strict=True)
        if len(s.bursts) == 1 and sum(s.bursts.values()) == s.frames
    ]
    variance += (max(certain, default=0) * bad) ** 2
    low = _gamma_quantile(estimate, variance, _TAIL)
    high = _gamma_quantile(estimate + heaviest * bad, variance + doubt, 1 - _TAIL)
    return Rate(estimate, low, min(high + unsampled, 1.0))


def _bad_frame(samples: Sequence[Sample], units: int) -> float:
    """The fraction wrong in an error not yet seen: the worst so far, or more while few were."""
    worst = max((size for sample in samples for size in sample.bursts), default=0)
    errors = sum(count for sample in samples for count in sample.bursts.values())
    return max(worst / units, 1 / (errors + 1))


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if not variance:
        return mean
    return float(scipy.special.gammaincinv(mean**2 / variance, level)) * variance / mean
