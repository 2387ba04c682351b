import itertools

import jax
import numpy as np
import pytest
import scipy.stats

from ecc_jax import InputError
from ecc_jax.results import strata

FRAMES = 20_000


def scores_of(signal):
    return strata.POINTS[np.sum(signal[..., None] < strata.EDGES[1:], axis=-1)].sum(axis=-1)


def drawn(n, sigma, band, frames=FRAMES):
    """From the second row of the tables, so that a mix-up of rows shows."""
    keys, tables = jax.random.split(jax.random.key(band[0]), frames), strata.tables(n, [2, sigma])
    draw = jax.jit(jax.vmap(strata.draw, (None, 0, None, None, None)))
    return np.asarray(
        draw(tables, keys, np.zeros(n, bool), np.float32(sigma), np.array([1, *band]))
    )


@pytest.mark.parametrize(("n", "sigma"), [(1, 1.0), (4, 0.7), (4, 0.2)])
def test_score_chances_equal_an_enumeration(n, sigma):
    levels = -np.diff(scipy.stats.norm.cdf(strata.EDGES, 1, sigma))
    expected = np.zeros(13 * n + 1)
    for frame in map(list, itertools.product(range(8), repeat=n)):
        if min(strata.EDGES[frame]) <= 0:
            expected[strata.POINTS[frame].sum()] += levels[frame].prod()
    chances = strata.score_chances(n, sigma)
    np.testing.assert_allclose(chances, expected[: len(chances)], rtol=1e-9, atol=1e-28)
    assert expected[len(chances) :].sum() < 1e-28


@pytest.mark.parametrize(("n", "sigma"), [(2, 30.0), (63, 0.42), (63, 0.15), (1024, 0.8)])
def test_the_bands_hold_every_frame_with_a_flip(n, sigma):
    bands, chances = strata.bands(n, sigma), strata.score_chances(n, sigma)
    assert all(low == before + 1 for (_, before), (low, _) in itertools.pairwise(bands))
    assert chances[bands[0][0] : bands[-1][1] + 1].sum() == pytest.approx(
        scipy.stats.binom.sf(0, n, scipy.stats.norm.sf(1 / sigma)), rel=1e-9, abs=1e-16
    )


@pytest.mark.parametrize("band", [(4, 5), (6, 14), (20, 30)])
def test_a_stratum_is_drawn_as_rejection_sampling_would(band):
    plain = np.random.default_rng(0).normal(1, 0.6, (200_000, 9))
    plain = plain[plain.min(axis=1) < 0]
    plain = plain[(band[0] <= scores_of(plain)) & (scores_of(plain) <= band[1])]
    signal = drawn(9, 0.6, band)
    for statistic in (
        scores_of,
        lambda frames: frames[:, 0],
        lambda frames: frames[:, -1],
        lambda frames: frames.min(axis=1),
        lambda frames: frames.max(axis=1),
        lambda frames: frames.argmin(axis=1),
        lambda frames: np.sum(frames < 0, axis=1),
    ):
        assert scipy.stats.ks_2samp(statistic(signal), statistic(plain)).pvalue > 1e-3


@pytest.mark.parametrize(("n", "sigma"), [(63, 0.2), (500, 0.8)])
def test_the_rarest_stratum_is_hit_exactly(n, sigma):
    low, high = strata.bands(n, sigma)[-1]
    signal = drawn(n, sigma, (low, high), 200)
    assert np.all(signal.min(axis=1) < 0)
    assert set(scores_of(signal)) <= set(range(low, high + 1))


def test_tables_that_would_not_fit_are_refused():
    with pytest.raises(InputError, match="fewer points"):
        strata.tables(1024, [0.8] * 500)
