import itertools

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax import classical, codes
from ecc_jax.classical import ordered_search
from ecc_jax.decoding import retry
from ecc_jax.reporting import comparison
from tests.helpers import THOROUGH, brute_force_ml, read_tsv, thorough, transmit


def test_it_is_brute_force_ml_where_pairs_of_flips_are_not():
    code = codes.get("bch_63_16")
    _, signal = transmit(code, -2, 600)
    likeliest = brute_force_ml(code, signal)
    found = ecc_jax.decode(classical.near_ml(code), signal, ebn0_db=-2, diagnose=False)
    assert (found.bits != likeliest).any(axis=1).sum() <= 1
    free = np.argsort(-np.abs(signal), axis=1)[:, : code.k]
    deep = np.take_along_axis(likeliest != (signal < 0), free, 1).sum(axis=1) > 2
    assert deep.sum() > 10


def test_what_a_list_proves_is_brute_force_ml():
    code = codes.get("rm_32_16")
    _, signal = transmit(code, 1, 300)
    bits, is_proved = jax.jit(classical.scl(code, 2).likeliest)(signal.T)
    is_ml = (brute_force_ml(code, signal) == bits.T).all(axis=1)
    assert is_ml[is_proved].all()
    assert is_proved.mean() > 0.4
    assert (~is_ml).sum() > 5


@thorough
def test_the_search_mends_what_a_list_cannot_prove():
    decoder = classical.near_ml("rm_32_16")
    _, signal = transmit(decoder.code, 1, 300)
    found = ecc_jax.decode(decoder, signal, ebn0_db=1, diagnose=False)
    assert "SCL-4" in decoder.record()["name"]
    assert (found.bits != brute_force_ml(decoder.code, signal)).any(axis=1).sum() <= 1


def test_prefixes_are_different_sets_with_the_cheapest_first():
    rows = ordered_search._prefixes(10, 2**20).swapaxes(1, 2).reshape(-1, 4)
    found = [tuple(sorted(row[row < 10])) for row in rows if row[0] < 10]
    sets = [each for size in range(1, 5) for each in itertools.combinations(range(8), size)]
    assert found[0] == (0,)
    assert sorted(found) == sorted(sets)


@pytest.mark.parametrize(
    "name", ["MACKAY_N96_K48.alist", *["ccsds_128_64", "ldpc_121_60", "polar_128_64"] * THOROUGH]
)
@thorough
def test_it_meets_published_ml_curves(reference, name):
    rows = [
        row
        for row in read_tsv(reference / "simulated_fer.tsv")
        if (row["code"], row["decoder"]) == (name, "maximum likelihood")
        and 2 <= float(row["ebn0_db"]) <= (3 if THOROUGH else 2)
    ]
    decoder = classical.near_ml(reference / "benchmark_codes" / name if "." in name else name)
    levels = [float(row["ebn0_db"]) for row in rows]
    result = ecc_jax.sweep(decoder, levels, min_frames=0, min_frame_errors=150)
    for point, row in zip(result.points, rows, strict=True):
        assert point.ml_bound.estimate > 0.9 * point.fer.estimate
        assert point.fer.estimate == pytest.approx(float(row["fer"]), rel=0.4)
    assert "ordered search" in result.label
    assert comparison.doubt_about_ml(result) is None
    result.points[0].tallies[0].ml_errors //= 2
    assert "at 2 dB" in comparison.doubt_about_ml(result)


@thorough
def test_summed_beliefs_rescue_more():
    bp = classical.bp("ccsds_128_64", 20)
    last = ecc_jax.sweep(ecc_jax.with_osd(bp, 1, ordering="last"), 2.5, max_frames=4000)
    summed = ecc_jax.sweep(ecc_jax.with_osd(bp, 1), 2.5, max_frames=4000)
    assert summed.at(2.5).fer.high < last.at(2.5).fer.low / 1.5


def test_a_word_that_cannot_be_beaten_is_judged_as_by_sorting():
    random = np.random.default_rng(0)
    llr = random.integers(-6, 7, (15, 400)).astype(np.float32)
    flipped = random.random(llr.shape) < 0.15
    bounds = [
        np.sort(np.abs(frame[~flips]))[: max(5 - flips.sum(), 0)].sum()
        for frame, flips in zip(llr.T, flipped.T, strict=True)
    ]
    expected = (np.abs(llr) * flipped).sum(axis=0) <= bounds
    assert 0.2 < expected.mean() < 0.8
    assert np.array_equal(retry._cannot_be_beaten((llr < 0) != flipped, llr, 5), expected)


@thorough
def test_perturbed_retries_help_where_automorphisms_cannot():
    bp = classical.bp("ccsds_128_64", 10, check_rule="normalized_min_sum")
    sent, signal = transmit(bp.code, 2.5, 400)
    decoder = ecc_jax.with_retries(bp, 40, perturbation=0.2)
    plain, retried = ecc_jax.decode(bp, signal).bits, ecc_jax.decode(decoder, signal).bits
    again = ecc_jax.decode(decoder, signal[::-1]).bits
    assert np.array_equal(retried, again[::-1])
    assert (retried != sent).any(axis=1).sum() < (plain != sent).any(axis=1).sum() / 2
