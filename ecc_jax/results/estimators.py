"""How a point spends its frames, and how its counts become rates.

A plan depends on the counts alone, never on timing or devices, so a sweep that was killed
and resumed stops exactly where an undisturbed one does.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import scipy.special
from jaxtyping import Float

from ecc_jax.errors import InputError
from ecc_jax.results import strata
from ecc_jax.results.intervals import Rate, Sample, plain_rate, stratified_rate
from ecc_jax.results.tally import StoppingRule, Tally

Histogram: TypeAlias = Callable[[Tally], Mapping[int, int]]

_FIRST_ROUND = 1000
_LEAST_A_STRATUM = 8
_PILOT_SHARE = 1 / 16
_GROWTH = 1.25


@dataclasses.dataclass(frozen=True)
class Plain:
    """Frames as the channel sends them."""

    n: int
    sigma: float

    def streams(self) -> list[Tally]:
        """The empty tallies of a new point."""
        return [Tally()]

    def probability(self, tally: Tally) -> float:
        """The share of all frames that a stream stands for."""
        return 1.0

    def rate(self, tallies: list[Tally], histogram: Histogram, units: int) -> Rate:
        """The mean fraction of `units` that a histogram counts as wrong."""
        return plain_rate(Sample(tallies[0].frames, histogram(tallies[0])), units)

    def frame_rate(self, tallies: list[Tally], count: Callable[[Tally], int]) -> Rate:
        """The rate of the frames that `count` counts."""
        return self.rate(tallies, lambda tally: {1: count(tally)} if count(tally) else {}, 1)

    def plan(self, tallies: list[Tally], rule: StoppingRule) -> str | None:
        """Returns why the point stops, or raises the tallies' `planned` for another round."""
        [tally] = tallies
        if verdict := rule.verdict(tally.frames, tally.errors >= rule.min_frame_errors):
            return verdict
        growth = min(1.03 * rule.min_frame_errors / max(tally.errors, 1), 4)
        least = rule.min_frames or _FIRST_ROUND
        tally.planned = min(
            max(math.ceil(tally.frames * growth), least, tally.frames + 1), rule.max_frames
        )
        return None


class Stratified(Plain):
    """Frames from each of `strata.bands`, weighted by its exact probability.

    A frame without flips is a codeword and is settled as it is, so it needs no stream. Each
    stratum has a pilot stream, which alone steers the allocation: the main stream's length
    is then independent of its own outcomes, and its mean stays unbiased.
    """

    def streams(self) -> list[Tally]:
        bands = strata.bands(self.n, self.sigma)
        return [Tally(*band, pilot) for pilot in (False, True) for band in bands]

    def probability(self, tally: Tally) -> float:
        return 0.0 if tally.pilot else self._chance(tally)

    def rate(self, tallies: list[Tally], histogram: Histogram, units: int) -> Rate:
        main = [tally for tally in tallies if not tally.pilot]
        samples = [Sample(tally.frames, histogram(tally), self._chance(tally)) for tally in main]
        unsampled = strata.score_chances(self.n, self.sigma)[main[-1].most_score + 1 :].sum()
        return stratified_rate(samples, units, float(unsampled))

    def plan(self, tallies: list[Tally], rule: StoppingRule) -> str | None:
        frames = sum(tally.frames for tally in tallies)
        if verdict := rule.verdict(frames, self._is_as_tight_as(tallies, rule.min_frame_errors)):
            return verdict
        if frames == 0:
            if rule.max_frames < (least := _LEAST_A_STRATUM * len(tallies)):
                raise InputError(
                    f"the stratified estimator needs max_frames of at least {least} here"
                )
            for tally in tallies:
                tally.planned = _LEAST_A_STRATUM
            return None

        # Neyman's allocation; a fraction of an error keeps a stratum that has shown none in play.
        pilots = [tally for tally in tallies if tally.pilot]
        risk = np.array([(pilot.errors + 0.2) / (pilot.frames + 1) for pilot in pilots])
        need = np.sqrt(risk * (1 - risk)) * [self._chance(pilot) for pilot in pilots]
        shares = np.concatenate([need * (1 - _PILOT_SHARE), need * _PILOT_SHARE]) / need.sum()
        total = min(
            math.ceil(frames * (_GROWTH if frames >= rule.min_frames else 2)), rule.max_frames
        )
        lacking = np.maximum(shares * total - [tally.frames for tally in tallies], 0)
        for tally, extra in zip(tallies, apportion(total - frames, lacking), strict=True):
            tally.planned = tally.frames + extra
        return None

    def _is_as_tight_as(self, tallies: list[Tally], errors: int) -> bool:
        """Whether the FER's interval is as narrow as plain simulation's with that many errors."""
        if errors == 0:
            return True
        rate = self.frame_rate(tallies, lambda tally: tally.errors)
        width = scipy.special.gammaincinv(errors + 1, 0.975) - scipy.special.gammaincinv(
            errors, 0.025
        )
        return bool(rate.high - rate.low <= rate.estimate * width / errors)

    def _chance(self, tally: Tally) -> float:
        chances = strata.score_chances(self.n, self.sigma)
        return float(chances[tally.least_score : tally.most_score + 1].sum())


ESTIMATORS: dict[str, type[Plain]] = {"plain": Plain, "stratified": Stratified}


def apportion(total: int, weights: Float[np.ndarray, "parts"]) -> list[int]:
    """Whole numbers in proportion to the weights that add up to `total`."""
    ends = np.rint(np.cumsum(weights) / np.sum(weights) * total)
    return np.diff(ends, prepend=0).astype(int).tolist()
