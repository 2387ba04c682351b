"""Means over seeds and paired differences, against simulated runs whose true rates are known."""

import functools
import itertools
import math
from collections import Counter

import numpy as np
import pytest

from ecc_jax import InputError, Result, codes, reporting
from ecc_jax.reporting import estimates
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.results.tally import StoppingRule
from ecc_jax.simulation.sweep import code_record
from tests.helpers import THOROUGH

CODE, RATE = code_record(codes.get("bch_15_7")), 1e-3


def result_of(bursts, frames, seed=0, weights="w", trained=None):
    result = Result(CODE, {"name": "a", "weights": weights}, "awgn", False, "plain", seed)
    result.training = None if trained is None else {"seed": trained}
    point = result.new_point(4.0, StoppingRule(1, 1, 1))
    point.tallies[0].frames, point.tallies[0].bursts = frames, Counter(bursts)
    result.points.append(point)
    return result


@functools.cache
def figure(errors, frames):
    return Estimate.of_rate(result_of({15: errors} if errors else {}, frames).points[0].fer)


def runs(random, rates, errors, ending):
    """Of runs that expect so many errors, or that stop at them."""
    frames = round(errors / RATE)
    if ending == "errors":
        lengths = random.gamma(errors, 1 / rates)
        return [figure(errors, int(float(f"{length:.2g}")) + errors) for length in lengths]
    if ending == "frames":
        return [figure(count, frames) for count in random.poisson(rates * frames)]
    # On shared frames, a worse run fails wherever a better one does.
    badness = np.sort(random.uniform(0, 20 * RATE, random.poisson(20 * errors)))
    return [figure(count, frames) for count in np.searchsorted(badness, rates)]


@pytest.mark.parametrize("ending", ["frames", "errors", "shared"])
@pytest.mark.parametrize("is_a_difference", [False, True])
def test_intervals_over_seeds_cover_the_truth_and_never_have_zero_width(ending, is_a_difference):
    random, trials, least = np.random.default_rng(0), 2000 if THOROUGH else 150, 1.0
    # Pairs of seeds are the hard case for the spread, and a hundred for the bias.
    for seeds, errors, spread in itertools.product([2, 5, 100], [2, 8, 200], [0, 0.3]):
        covered = 0
        for _ in range(trials):
            rates = RATE * np.exp(spread * random.normal(size=(2, seeds)))
            found, truth = runs(random, rates[0], errors, ending), -math.log(RATE)
            if is_a_difference:
                others = runs(
                    random, 4 * rates[1], errors * (4 if ending == "errors" else 1), ending
                )
                found, truth = list(map(Estimate.minus, found, others)), math.log(4)
            mean = estimates.mean(found, share_frames=ending == "shared")
            assert mean.low < mean.high
            covered += mean.low < truth < mean.high
        least = min(least, covered / trials)
    print(f"least coverage: {least:.3f}")
    assert least >= (0.93 if THOROUGH else 0.9)


def test_many_errors_and_a_real_spread_leave_students_interval():
    found = estimates.mean([figure(count, 10**7) for count in (10_000, 20_000, 40_000)])
    margin = 4.303 * math.log(2) / math.sqrt(3)
    assert (found.estimate - found.low, found.high - found.estimate) == pytest.approx(
        [margin] * 2, 1e-3
    )


def test_a_seed_without_errors_leaves_only_a_bound():
    found = estimates.mean([figure(count, 10**5) for count in (0, 1, 3, 2, 5)])
    assert (found.shown()[0], found.to_rate().is_upper_bound) == (">", True)
    assert 8 < found.low < -math.log(2.2e-5)


def test_unlike_or_repeated_runs_are_not_averaged():
    first, second = (result_of({3: 100}, 1000, seed) for seed in (0, 1))
    with pytest.raises(InputError, match="given twice"):
        reporting.over_seeds([first, first])
    second.decoder["iterations"] = 2
    with pytest.raises(InputError, match="more than the seed"):
        reporting.over_seeds([first, second])


def test_a_difference_on_shared_frames_does_not_depend_on_the_order_of_the_seeds():
    def mean(counts, order):
        found = [result_of({3: counts[seed]}, 10**6, 9, f"{counts}{seed}", seed) for seed in order]
        return reporting.over_seeds(found).points[0]

    lone = reporting.over_seeds([result_of({3: 8000}, 10**6, 9)]).points[0]
    ours, others = (1000, 2000, 4000), (2000, 4000, 8000)
    for order in itertools.permutations(range(3)):
        assert mean(ours, order).estimate("ber", lone).estimate == pytest.approx(math.log(4))
        paired = mean(ours, order).estimate("ber", mean(others, range(3)))
        assert paired.estimate == pytest.approx(math.log(2))
        assert paired.high - paired.low < 0.15
