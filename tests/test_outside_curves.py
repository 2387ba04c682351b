"""Our classical decoders against other people's simulations.

ECC_JAX_THOROUGH=1 takes every published point; by default, a quick sample of them.
"""

import math

import pytest
import scipy.stats

import ecc_jax
from ecc_jax import classical, codes
from ecc_jax.reporting import published
from tests.helpers import THOROUGH, read_tsv

ERRORS = 500 if THOROUGH else 150


def code_of(reference, name):
    mackay = reference / "benchmark_codes" / "MACKAY_N96_K48.alist"
    return codes.get(mackay if name == "mackay_96_48" else name)


def published_rows(reference, decoder):
    rows = [row for row in read_tsv(reference / "published_ber.tsv") if row["decoder"] == decoder]
    assert rows
    return rows


def test_bp_5_is_within_a_quarter_of_the_papers(reference):
    rows = published_rows(reference, "bp, 5 iterations")
    for row in rows if THOROUGH else rows[::5]:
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
    [
        ("bch_63_45", "algebraic", classical.berlekamp_massey),
        ("ccsds_128_64", "layered", lambda name: classical.bp(name, 50, schedule="layered")),
        ("bch_31_16", "maximum", classical.osd),
        ("bch_63_36", "maximum", lambda name: classical.osd(name, 3)),
        ("bch_63_45", "maximum", classical.osd),
        ("bch_63_51", "maximum", classical.osd),
        ("polar_128_64", "maximum", lambda name: classical.osd(name, 3)),
    ],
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
