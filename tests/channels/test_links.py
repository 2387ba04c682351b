import itertools
import json

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, ndtr
from scipy.stats import binom

import ecc_jax
from ecc_jax import InputError, Result, channels, classical, codes, reporting
from tests.helpers import TINY, codebook, few, thorough

HAMMING = codes.get("hamming_7_4")
EXACTLY = {"min_frames": 20_000, "max_frames": 20_000}


def covers(rate, truth):
    """With room, so that a dozen of these pass together."""
    return abs(rate.estimate - truth) <= rate.high - rate.low


@pytest.mark.parametrize(
    ("channel", "modulation"),
    few(list(itertools.product(["awgn", "rayleigh"], ["qpsk", "qam16", "qam64"])), 0, 2, 4),
)
def test_llrs_are_calibrated(channel, modulation):
    ecc_jax.testing.check_channel(channel, modulation=modulation)


def test_the_demapper_is_a_sum_over_the_standards_constellation():
    signs = 1 - 2 * np.array(list(itertools.product((0, 1), repeat=6)))
    parts = [signs[:, i] * (4 - signs[:, i + 2] * (2 - signs[:, i + 4])) for i in (0, 1)]
    points, sigma = (parts[0] + 1j * parts[1]) * (6 / 42) ** 0.5, 0.4
    key = jax.random.key(0)
    signal = channels.get("awgn", "qam64").send(key, (signs < 0).ravel(), np.float32(sigma)).signal
    noise = np.asarray(jax.random.normal(jax.random.split(key, 3)[2], (2, 64)), float)
    received = points + sigma * (noise[0] + 1j * noise[1])
    scores = -(np.abs(received[:, None] - points) ** 2) / (2 * sigma**2)
    llr = [logsumexp(scores[:, s > 0], 1) - logsumexp(scores[:, s < 0], 1) for s in signs.T]
    np.testing.assert_allclose(2 * signal / sigma**2, np.transpose(llr).ravel(), atol=1e-3)


@pytest.mark.parametrize(
    ("modulation", "energy", "weights"),
    [
        ("qpsk", 2, [1]),
        ("qam16", 10, [3 / 4, 2 / 4, -1 / 4]),
        ("qam64", 42, np.array([7, 6, -1, 0, 1, 0, -1]) / 12),
    ],
)
def test_uncoded_qam_has_its_closed_form(modulation, energy, weights):
    esn0_db = 10 * np.log10(energy) + 2
    distance = (2 * 10 ** (esn0_db / 10) / energy) ** 0.5
    truth = np.dot(weights, ndtr(-distance * (1 + 2 * np.arange(len(weights)))))
    decoder = classical.hard("bch_31_16")
    result = ecc_jax.sweep(decoder, esn0_db=esn0_db, modulation=modulation, **EXACTLY)
    # The last bit of 31 shares its symbol with padding, and is one of the safer ones.
    assert result.at(esn0_db).ber.estimate == pytest.approx(truth, rel=0.04)


@pytest.mark.parametrize(("name", "radius"), [("bch_26_16", 2), ("ebch_32_16", 3)])
def test_bounded_distance_decoding_on_the_bsc(name, radius):
    decoder = classical.berlekamp_massey(name)
    result = ecc_jax.sweep(decoder, channel="bsc", probability=[0.05, 0.1], **EXACTLY)
    assert [point.level for point in result.points] == [0.1, 0.05]
    for point in result.points:
        assert covers(point.fer, binom.sf(radius, decoder.code.n, point.level))


def is_stuck(erased):
    while erased.any() and (alone := HAMMING.parity_check @ erased == 1).any():
        erased = erased & ~HAMMING.parity_check[alone].any(axis=0)
    return erased.any()


def is_ambiguous(erased):
    return not codebook(HAMMING)[1:, ~erased].any(axis=1).all()


@pytest.mark.parametrize(
    ("decoder", "fails"),
    few(
        [
            (classical.hard(HAMMING), np.any),
            (classical.bp(HAMMING, 7), is_stuck),
            (classical.ml(HAMMING), is_ambiguous),
            (
                ecc_jax.with_osd(classical.bp(HAMMING, 7, check_rule="offset_min_sum"), 0),
                is_ambiguous,
            ),
        ],
        0,
        1,
        2,
    ),
)
def test_an_erasure_left_open_is_an_error(decoder, fails):
    patterns = np.array(list(itertools.product((False, True), repeat=7)))
    truth = sum(0.3 ** row.sum() * 0.7 ** (~row).sum() for row in patterns if fails(row))
    result = ecc_jax.sweep(decoder, channel="bec", probability=0.3, **EXACTLY)
    assert covers(result.at(0.3).fer, truth)


def test_the_axis_is_stored_shown_and_extended(run, tmp_path):
    command = "evaluate", "--decoder=bp", "--iterations=7", "--code=hamming_7_4", "--channel=bec"
    command += "--output=bec.json", "--max_frames=20000"
    assert "p = 0.3" in run(*command, "--probability=0.3")
    run(*command, "--probability=0.2,0.3")
    points = json.loads((tmp_path / "bec.json").read_text())["points"]
    assert [(each["probability"], each["ebn0_db"]) for each in points] == [(0.3, None), (0.2, None)]
    result = Result.load(tmp_path / "bec.json")
    assert "p = 0.3,p = 0.3 low" in reporting.table([result], "csv")
    assert "Probability" in result.plot().axes[0].get_xlabel()
    assert "has no Eb/N0" in run(*command, "--ebn0=3", status=2)
    assert "only one of" in run(*command, "--probability=0.3", "--esn0=3", status=2)
    assert "below 1" in run(*command, "--probability=1", status=2)
    assert "does not apply" in run(*command, "--modulation=qpsk", status=2)


def test_points_beyond_the_target_are_skipped():
    decoder = classical.hard(HAMMING)
    options = {"channel": "bec", "probability": [0.2, 0.1, 0.05, 0.01]} | EXACTLY
    whole, cut = (ecc_jax.sweep(decoder, target_fer=fer, **options) for fer in (None, 0.6))
    assert cut.rows() == whole.rows()[:2]
    pure = ecc_jax.error_rates(
        decoder, jax.random.key(0), frames=20_000, channel="bec", probability=0.1
    )
    assert covers(whole.at(0.1).fer, float(pure.fer))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"probability": 0.1}, "only to the channels"),
        ({"channel": "bsc", "probability": 0.5}, "below 0.5"),
        ({"modulation": "qam64"}, "whole symbols"),
        ({"modulation": "qpsk", "estimator": "stratified"}, "stratified"),
        ({"target_fer": 0}, "target_fer"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        ecc_jax.sweep(classical.hard("nr_ldpc_128_64"), **options)


@thorough
@pytest.mark.parametrize(
    ("link", "training", "point"),
    [
        ({"channel": "bsc"}, {"train_probability": [0.05]}, {"probability": 0.02}),
        ({"channel": "bec"}, {"train_probability": [0.2]}, {"probability": 0.1}),
        ({"modulation": "qam16"}, {"train_ebn0": [7]}, {"ebn0_db": 9}),
    ],
)
def test_networks_learn_each_link(link, training, point):
    model = ecc_jax.train(HAMMING, **TINY | {"steps": 600, "width": 32} | link | training)
    ours, uncoded = (
        ecc_jax.sweep(decoder, max_frames=4000, **link | point).points[0].fer
        for decoder in (model.decoder(), classical.hard(HAMMING))
    )
    assert ours.high < uncoded.low / 2
