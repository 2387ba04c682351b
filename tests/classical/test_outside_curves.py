"""Our classical decoders against other people's simulations.

ECC_JAX_THOROUGH=1 takes every published point; by default, a quick sample of them.
"""

import math
import re

import numpy as np
import pytest
import scipy.stats

import ecc_jax
from ecc_jax import classical, codes
from ecc_jax.codes.nr.polar import reliability_order
from ecc_jax.reporting import published
from tests.helpers import THOROUGH, few, read_tsv, thorough

ERRORS = 500 if THOROUGH else 150
pytestmark = pytest.mark.optimized


def code_of(reference, name):
    mackay = reference / "benchmark_codes" / "MACKAY_N96_K48.alist"
    return codes.get(mackay if name == "mackay_96_48" else name)


def published_rows(reference, decoder):
    rows = [row for row in read_tsv(reference / "published_ber.tsv") if row["decoder"] == decoder]
    assert rows
    return rows


@thorough
def test_bp_5_is_within_a_quarter_of_the_papers(reference):
    rows = published_rows(reference, "bp, 5 iterations")
    for row in few(rows, 0, 10):
        for point in ecc_jax.sweep(
            classical.bp(code_of(reference, row["code"]), 5), [4, 5], min_frame_errors=2 * ERRORS
        ).points:
            theirs, ours = (
                float(row[f"neg_ln_ber_{point.ebn0_db:g}db"]),
                -math.log(point.ber.estimate),
            )
            print(row["code"], point.ebn0_db, f"{ours:.2f} against {theirs}")
            assert abs(ours - theirs) <= 0.25, row


def test_scl_32_agrees_with_the_published_rows(reference):
    for row in published_rows(reference, "scl, list 32")[: None if THOROUGH else 1]:
        decoder = classical.scl(row["code"], 32)
        for point in ecc_jax.sweep(
            decoder, [4, 5] if THOROUGH else 4, min_frame_errors=ERRORS, max_frames=250_000
        ).points:
            theirs, (ours, low, high) = float(row[f"neg_ln_ber_{point.ebn0_db:g}db"]), point.ber
            print(row["code"], point.ebn0_db, f"{-math.log(ours):.2f} against {theirs}")
            # Their 500 errors give them about 0.1 either way.
            assert -math.log(high) - 0.1 <= theirs <= -math.log(low) + 0.1


@pytest.mark.parametrize(
    ("name", "kind", "make"),
    few(
        [
            ("bch_63_45", "algebraic", classical.berlekamp_massey),
            ("ccsds_128_64", "layered", lambda name: classical.bp(name, 50, schedule="layered")),
            ("bch_31_16", "maximum", classical.osd),
            ("bch_63_36", "maximum", lambda name: classical.osd(name, 3)),
            ("bch_63_45", "maximum", classical.osd),
            ("bch_63_51", "maximum", classical.osd),
            ("polar_128_64", "maximum", lambda name: classical.osd(name, 3)),
        ],
        0,
        4,
    ),
)
def test_frame_error_rates_agree_with_independent_simulations(reference, name, kind, make):
    highest = 2 if not THOROUGH else 4 if kind == "maximum" else 5 if kind == "layered" else 7
    rows = [
        row
        for row in read_tsv(reference / "simulated_fer.tsv")
        if row["code"] == name
        and row["decoder"].startswith(kind)
        and float(row["ebn0_db"]) <= highest
    ]
    result = ecc_jax.sweep(
        make(name),
        [float(row["ebn0_db"]) for row in rows],
        min_frames=0,
        max_frames=100_000 if name == "polar_128_64" else 10**7,
        min_frame_errors=150,
    )
    for row in rows:
        point = result.at(float(row["ebn0_db"]))
        ours = point.fer if kind == "maximum" else point.message_fer
        theirs = scipy.stats.binomtest(int(row["frame_errors"]), int(row["frames"])).proportion_ci()
        print(name, kind, point.ebn0_db, f"{ours.estimate:.3g} against {row['fer']}")
        if name == "polar_128_64":
            # With k = 64, order 3 is short of ML, which lies between its ML bound and its FER.
            print("ML bound", point.ml_bound)
            ours = ours._replace(low=point.ml_bound.low)
        assert max(ours.low, theirs.low) <= min(ours.high, theirs.high), row


def test_restated_figures_equal_their_source(reference):
    for row in read_tsv(reference / "published_ber.tsv"):
        code = code_of(reference, row["code"])
        record = {"n": code.n, "k": code.k, "codeword_fingerprint": code.codeword_fingerprint}
        figures = {
            level: float(value)
            for level in (4, 5, 6)
            if (value := row[f"neg_ln_ber_{level}db"]) != "-"
        }
        assert figures in [entry.figures for entry in published.figures(record)], row


def curve(reference, name):
    """An AFF3CT table's rows: by the first value, the frames, frame errors and BER."""
    lines = (reference / "standards/curves" / f"{name}.txt").read_text().splitlines()
    rows = [re.split(r"\|+", line)[:7] for line in lines if "||" in line and line[0] != "#"]
    # A table by SNR has two columns before the counts, Es/N0 and Eb/N0.
    first = 1 if name.startswith(("bsc", "bec")) else 2
    counts = {float(row[0]): [*map(float, row[first : first + 4])] for row in rows}
    return {at: (int(row[0]), int(row[2]), row[3]) for at, row in counts.items()}


def polar_by_5g_order(_):
    frozen = reliability_order(1024)[:512].tolist()
    return classical.scl(codes.polar(1024, 512, frozen=frozen), 1)


@thorough
def test_the_erasure_curve_agrees_with_aff3ct_which_guesses_erased_bits(reference):
    code = reference / "user_files/WIMAX_288_576.alist"
    options = {"schedule": "layered", "check_rule": "normalized_min_sum", "correction": 0.825}
    decoder = classical.bp(code, 100 if THOROUGH else 30, **options)
    rows, random = curve(reference, "bec_wimax_576_288"), np.random.default_rng(0)
    for level in (0.46, 0.44, 0.42, 0.4, 0.38) if THOROUGH else (0.41,):
        frames, errors, _ = rows[level]
        theirs = scipy.stats.binomtest(errors, frames).proportion_ci(0.99)
        # 0.005 less is 0.1 dB more, for the same sigma.
        levels = level, level - 0.005
        ours = ecc_jax.sweep(decoder, probability=levels, channel="bec", min_frames=0).points
        print(level, f"{ours[0].fer.estimate:.3g} against {errors / frames:.3g}")
        assert ours[0].fer.high > theirs.low
        assert ours[1].fer.low < theirs.high
        if THOROUGH:
            shape = 4000, decoder.code.n
            llr = np.where(random.random(shape) < level, random.choice([-1e-5, 1e-5], shape), 1e6)
            failed = ecc_jax.decode(decoder, llr, kind="llr", diagnose=False).bits.any(axis=1)
            guessing = scipy.stats.binomtest(failed.sum(), len(failed)).proportion_ci()
            print(f"{failed.mean():.3g} with guesses")
            assert max(guessing.low, theirs.low) <= min(guessing.high, theirs.high)


@pytest.mark.parametrize(
    ("name", "make", "axis", "most_frames"),
    [
        (
            "bsc_bch_255_131",
            lambda _: classical.berlekamp_massey("bch_255_131"),
            "probability",
            3e5,
        ),
        ("awgn_polar_1024_512_sc", polar_by_5g_order, "esn0_db", 4e5),
    ][: None if THOROUGH else 1],
)
def test_coded_curves_agree_with_aff3ct(reference, name, make, axis, most_frames):
    rows = curve(reference, name)
    rows = {at: row for at, row in rows.items() if row[0] < (most_frames if THOROUGH else 3000)}
    options = {"channel": name.split("_")[0], axis: list(rows), "min_frames": 0}
    result = ecc_jax.sweep(make(reference), min_frame_errors=150, **options)
    for level, (frames, errors, _) in rows.items():
        ours = result.at(level).message_fer
        theirs = scipy.stats.binomtest(errors, frames).proportion_ci(0.99)
        print(name, level, f"{ours.estimate:.3g} against {errors / frames:.3g}")
        assert max(ours.low, theirs.low) <= min(ours.high, theirs.high), level


@thorough
@pytest.mark.parametrize("name", ["awgn_uncoded_qam16", "rayleigh_uncoded_qam64"])
def test_uncoded_curves_agree_with_aff3ct(reference, name):
    channel, _, modulation = name.split("_")
    rows = {at: row[2] for at, row in curve(reference, name).items() if row[2] > 1e-4}
    result = ecc_jax.sweep(
        classical.hard("wifi_648_540"),
        esn0_db=list(rows),
        channel=channel,
        modulation=modulation,
        min_frame_errors=2000,
        min_frames=1000,
    )
    for level, theirs in rows.items():
        print(name, level, f"{result.at(level).ber.estimate:.3g} against {theirs:.3g}")
        # They decide by the nearest symbol, which at the lowest SNRs errs a little more.
        assert result.at(level).ber.estimate == pytest.approx(theirs, rel=0.08), level


@thorough
@pytest.mark.parametrize(("sent", "esn0_db"), [(108, 4.91), (216, 0.72)])
def test_5g_polar_reaches_1e_3_where_maunders_does(sent, esn0_db):
    """His files label each point one step of 0.1 dB too high, and rest on 100 errors."""
    decoder = classical.scl(f"nr_polar_{sent}_64", 8)
    [point] = ecc_jax.sweep(decoder, esn0_db=esn0_db - 0.1, modulation="qpsk").points
    print(sent, point.fer)
    assert point.fer.estimate == pytest.approx(1e-3, rel=0.3)
