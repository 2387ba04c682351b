from collections import Counter

import numpy as np
import pytest
import scipy.stats

import ecc_jax
from ecc_jax import InputError, channels, classical
from ecc_jax.results.estimators import Plain, Stratified
from ecc_jax.results.intervals import Sample, plain_rate, stratified_rate
from ecc_jax.results.tally import StoppingRule
from tests.helpers import THOROUGH, few, thorough


def simulate(estimator, rule, draw_bursts):
    """A whole point, with the estimator's own planning, on synthetic outcomes."""
    tallies = estimator.streams()
    while not estimator.plan(tallies, rule):
        for tally in tallies:
            tally.bursts.update(draw_bursts(tally, tally.planned - tally.frames).tolist())
            tally.frames = tally.planned
    return tallies


def coverage(rates, truth):
    return np.mean([rate.low <= truth <= rate.high for rate in rates])


@pytest.mark.parametrize(("errors", "frames"), [(0, 10), (1, 1), (3, 50), (50, 50), (200, 10**10)])
def test_the_fer_interval_is_clopper_pearson(errors, frames):
    rate = plain_rate(Sample(frames, {1: errors} if errors else {}), 1)
    low = scipy.stats.beta.ppf(0.025, errors, frames - errors + 1) if errors else 0
    high = scipy.stats.beta.ppf(0.975, errors + 1, frames - errors) if errors < frames else 1
    assert (rate.low, rate.high) == pytest.approx((low, high), rel=1e-6)


@pytest.mark.parametrize(("fer", "errors"), [(0.5, 500), (0.01, 100), (1e-3, 10), (1e-4, 2)])
def test_intervals_cover_bursty_errors_under_the_stopping_rule(fer, errors):
    random, estimator = np.random.default_rng(0), Plain(63, 1.0)
    sizes, chances = np.array([1, 7, 8, 12, 25]), np.array([0.4, 0.3, 0.15, 0.1, 0.05])
    points = [
        simulate(
            estimator,
            StoppingRule(errors, 0, 10**7),
            lambda _, count: random.choice(sizes, random.binomial(count, fer), p=chances),
        )
        for _ in range(1000)
    ]
    ber = coverage(
        [estimator.rate(point, lambda tally: tally.bursts, 63) for point in points],
        fer * sizes @ chances / 63,
    )
    frames = coverage(
        [estimator.frame_rate(point, lambda tally: tally.errors) for point in points], fer
    )
    print(f"coverage: BER {ber}, FER {frames}")
    assert min(ber, frames) >= 0.935
    if errors >= 100:
        assert max(ber, frames) <= 0.98


@pytest.mark.parametrize("hidden", [0.0, 1e-4], ids=["steep", "rare errors in the bulk"])
def test_stratified_estimates_are_unbiased_and_their_intervals_cover(hidden):
    random, estimator = np.random.default_rng(0), Stratified(31, 0.45)
    main = [tally for tally in estimator.streams() if not tally.pilot]
    risks = {
        tally.least_score: min(1e-4 * 5.0**band, 1) if band else hidden
        for band, tally in enumerate(main)
    }
    truth = sum(estimator.probability(tally) * risks[tally.least_score] for tally in main)
    rule = StoppingRule(10**9, 10**5, 10**5)
    rates = [
        estimator.frame_rate(
            simulate(
                estimator,
                rule,
                lambda tally, count: np.ones(random.binomial(count, risks[tally.least_score]), int),
            ),
            lambda tally: tally.errors,
        )
        for _ in range(400)
    ]
    estimates = [rate.estimate for rate in rates]
    print(f"coverage: {coverage(rates, truth)}")
    assert abs(np.mean(estimates) - truth) < 3 * scipy.stats.sem(estimates)
    assert coverage(rates, truth) >= 0.935


def test_every_stratum_without_errors_widens_the_interval():
    seen, quiet = Sample(1000, Counter({1: 100}), 1e-3), Sample(10_000, Counter(), 0.3)
    rates = [stratified_rate([seen, *[quiet] * count], 1, 0) for count in range(3)]
    assert rates[0].estimate == rates[1].estimate == rates[2].estimate
    assert rates[0].high < rates[1].high < rates[2].high
    assert rates[1].high > 3 * 0.3 / 10_000


@thorough
def test_stratified_sweeps_cover_the_truth_over_many_seeds(monkeypatch):
    monkeypatch.setattr("ecc_jax.simulation.counting.chunk_size", lambda decoder: 1024)
    # ML on a repetition code errs exactly as uncoded BPSK does.
    decoder = classical.ml(ecc_jax.Code.from_generator(np.ones((1, 7))))
    truth = scipy.stats.norm.sf((2 * 10**0.7) ** 0.5)
    rates = [
        ecc_jax.sweep(
            decoder, 7, estimator="stratified", min_frame_errors=30, min_frames=0, seed=seed
        )
        .points[0]
        .fer
        for seed in range(200 if THOROUGH else 100)
    ]
    print(f"coverage: {coverage(rates, truth)}")
    assert coverage(rates, truth) >= 0.93
    assert np.mean([rate.estimate for rate in rates]) == pytest.approx(truth, rel=0.04)


@thorough
def test_stratified_reaches_a_closed_form_far_below_plain_simulation():
    flip = scipy.stats.norm.sf(1 / channels.noise_sigma(11, 7 / 15))
    truth = scipy.stats.binom.sf(2, 15, flip)
    point = ecc_jax.sweep(
        classical.berlekamp_massey("bch_15_7"), 11, estimator="stratified", max_frames=1_000_000
    ).points[0]
    assert truth < 1e-7
    assert point.fer.estimate == pytest.approx(truth, rel=0.4)
    assert point.fer.low <= truth <= point.fer.high < 4 * truth


@thorough
def test_stratified_agrees_with_plain(workdir):
    for decoder in few([classical.bp("bch_15_7", 5), ecc_jax.load(workdir).decoder()], 0):
        plain, stratified = (
            ecc_jax.sweep(decoder, [0, 6], min_frame_errors=2000, estimator=name)
            for name in ("plain", "stratified")
        )
        for first, second in zip(plain.points, stratified.points, strict=True):
            assert second.ber.estimate == pytest.approx(first.ber.estimate, rel=0.1)
            assert second.fer.estimate == pytest.approx(first.fer.estimate, rel=0.1)
            assert second.mean_steps == pytest.approx(first.mean_steps, rel=0.05)


def test_stratified_refuses_what_it_cannot_do():
    with pytest.raises(InputError, match="have any flip"):
        ecc_jax.sweep(classical.hard("bch_15_7"), 30, estimator="stratified")
    with pytest.raises(InputError, match="up to n = 4096"):
        ecc_jax.sweep(classical.hard(ecc_jax.Code(np.ones((1, 4097)))), estimator="stratified")
    with pytest.raises(InputError, match="awgn"):
        ecc_jax.sweep(classical.hard("bch_15_7"), channel="rayleigh", estimator="stratified")
