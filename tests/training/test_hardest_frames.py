"""Training on the hardest of several draws of the noise."""

import jax
import numpy as np
import pytest
from scipy import stats

import ecc_jax
from ecc_jax.methods import building
from tests.helpers import BCH, few, planned, transmit

FRAMES, DRAWS = 4000, 4


def frames_of(keys=None, **settings):
    """The codewords, the noise levels, and the signals as if 0 had been sent."""
    config = ecc_jax.pieces(BCH, backbone="mlp", **settings).network.config

    @jax.jit
    def drawn(keys):
        batch = building.batch_of(config, keys)
        sigma = building.method_of(config).noise_level(batch)
        return batch.codewords.T, sigma, batch.of_zero_codeword(sigma).T

    keys = jax.random.split(jax.random.key(0), FRAMES) if keys is None else keys
    return jax.device_get(drawn(keys))


def test_on_the_bsc_a_frame_has_the_most_flips_of_so_many_binomials():
    *_, signal = frames_of(channel="bsc", train_probability=[0.1], hardest_of=DRAWS)
    counts = np.arange(BCH.n)
    found = np.mean((signal < 0).sum(axis=1)[:, None] <= counts, axis=0)
    assert found == pytest.approx(stats.binom.cdf(counts, BCH.n, 0.1) ** DRAWS, abs=0.025)


@pytest.mark.parametrize("method", few(["direct", "ddecc", "sbecc", "eccfm"], 2))
def test_on_awgn_it_is_the_least_likely_draw_at_the_same_level_and_codeword(method):
    words, sigma, signal = frames_of(method=method, hardest_of=DRAWS)
    plain = frames_of(method=method)
    assert np.array_equal(words, plain[0])
    assert np.array_equal(sigma, plain[1])

    def surprise(signal):
        return np.logaddexp(0, -2 * signal / sigma[:, None] ** 2).sum(axis=-1)

    noise = np.random.default_rng(0).normal(size=(DRAWS, *signal.shape))
    wanted = surprise(1 + sigma[:, None] * noise).max(axis=0)
    assert np.mean(surprise(signal) > wanted) == pytest.approx(0.5, abs=0.03)


def test_erasures_are_chosen_without_regard_to_the_bits_that_they_hide():
    words, _, signal = frames_of(channel="bec", train_probability=[0.2], hardest_of=DRAWS)
    is_erased = np.abs(signal) < 1e-6
    assert is_erased.mean() > 0.28
    assert words[is_erased].mean() == pytest.approx(0.5, abs=0.02)


def test_with_skip_codewords_none_is_left_and_a_batch_is_the_same_however_it_is_split():
    keys = jax.random.split(jax.random.key(0), 200)
    settings = {"train_ebn0": [7], "hardest_of": 2, "skip_codewords": True}
    whole, part = (frames_of(each, **settings)[2] for each in (keys, keys[150:]))
    assert BCH.syndrome(whole < 0).any(axis=1).all()
    assert part == pytest.approx(whole[150:], abs=1e-6)


def test_stored_frames_take_the_place_of_a_presets_fresh_ones(tmp_path):
    sent, signal = transmit(BCH, 2, 50)
    np.savez(tmp_path / "f.npz", y=signal, e=(signal < 0) != sent)
    fresh, stored = (planned(BCH, "full_eccm", it) for it in ({}, {"data": tmp_path / "f.npz"}))
    assert fresh.config.settings.hardest_of > stored.config.settings.hardest_of == 1
