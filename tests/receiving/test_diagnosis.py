"""Captures as radios and other tools save them: the answer is right, or they are refused."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, channels, classical, codes
from ecc_jax.receiving import arrangement, decoding
from ecc_jax.receiving.reading import Reading
from tests.helpers import THOROUGH, brute_force_ml, transmit

CODES = "ccsds_128_64", "bch_63_45", "ldpc_49_24", "polar_64_32", "hamming_15_11", "bch_15_7"
CCSDS = codes.get("ccsds_128_64")


def prepared(code, frames, **reading):
    """The capture as `decode --force` would take it, and its complaint, if it has one."""
    capture = arrangement.of_array(frames, [code.n], None, False)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = decoding.prepare(classical.bp(code), capture, Reading(**reading), force=True)
    return found, " ".join(str(each.message) for each in said)


def keywords_in(warning):
    flags = dict(re.findall(r"--(\w+)(?:=([^ ]+))?", warning.partition("; try ")[2]))
    numbers = {"offset": float(flags["offset"])} if "offset" in flags else {}
    return {name: value or True for name, value in flags.items()} | numbers


def test_a_misread_capture_is_noticed_and_its_flags_mend_it():
    random, outcomes = np.random.default_rng(0), []
    for seed in range(300 if THOROUGH else 20):
        code, ebn0_db = codes.get(random.choice(CODES)), random.uniform(3, 8)
        signal = transmit(code, ebn0_db, 200, seed)[1]
        dtype = random.choice(["float32", "float64", "int8", "uint8", "int16"])
        amplitude = random.choice([1, 10 ** random.uniform(-2, 2)]) if dtype[0] == "f" else 24
        offset = 128 if dtype == "uint8" else random.choice([0, 0, random.normal()]) * amplitude
        sign, order = random.choice([1, -1], 2)
        raw = sign * amplitude * signal[:, ::order] + offset
        if dtype[0] != "f":
            raw = np.clip(raw.round(), np.iinfo(dtype).min, np.iinfo(dtype).max)
        _, warning = prepared(code, raw.astype(dtype))
        found, again = prepared(code, raw.astype(dtype), **keywords_in(warning))
        values = found.reading.values(code, raw.astype(np.float32))

        # What no check can show: a negation or a reversal that maps the code onto itself.
        signs = [1] + [-1] * (not code.syndrome(np.ones(code.n)).any())
        orders = [1] + [-1] * (not code.syndrome(code.generator[:, ::-1]).any())
        error = min(np.abs(s * values[:, ::o] - signal).mean() for s in signs for o in orders)
        assert error < 0.2, (seed, code, dtype, amplitude, offset, sign, order, warning, again)
        outcomes.append(bool(warning))
    assert 0.5 < np.mean(outcomes) < 1


def test_clean_frames_draw_no_warning():
    random, runs, alarms = np.random.default_rng(2), 3000 if THOROUGH else 20, []
    for seed in range(runs):
        code, ebn0_db = codes.get(random.choice(CODES)), random.uniform(0, 10)
        sent, signal = transmit(code, ebn0_db, random.choice([1, 3, 10, 100, 1000]), seed)
        signal = signal * (1 - 2.0 * sent) if random.random() < 0.2 else signal  # the zero codeword
        kind = random.choice(["signal", "llr"])
        scale = 2 / channels.noise_sigma(ebn0_db, code.rate) ** 2 if kind == "llr" else 1
        told = random.choice([None, ebn0_db])
        if warning := prepared(code, scale * signal, kind=kind, ebn0_db=told)[1]:
            alarms.append((seed, code, ebn0_db, len(signal), kind, warning))
    print(f"{len(alarms)} of {runs} clean runs warned", *alarms)
    assert len(alarms) <= runs / 3000, alarms


SENT, SIGNAL = transmit(CCSDS, 6, 40)
LLR = 2 * SIGNAL / channels.noise_sigma(6, CCSDS.rate) ** 2
FLIPPED = SENT ^ np.eye(40, 128, dtype=np.uint8)


@pytest.mark.parametrize(
    ("frames", "kind", "flags"),
    [
        (FLIPPED, "signal", "--input_kind=bits"),
        (1 - 2.0 * FLIPPED, "signal", "--input_kind=bits"),
        (SIGNAL / 4, "signal", "--scale=auto"),
        ((128 + 32 * SIGNAL).round().astype(np.uint8), "signal", "--offset=128 --scale=auto"),
        (np.clip(8 * LLR, -127, 127).astype(np.int8), "llr", "--scale=auto"),
        (SIGNAL[:, ::-1], "signal", "--reverse_bits"),
    ],
    ids=["bits", "bipolar", "amplitude", "offset", "scaled llr", "reversed"],
)
def test_the_command_names_the_flags_that_give_the_right_answer(run, capsys, frames, kind, flags):
    assert f"try {flags} (" in prepared(CCSDS, frames, kind=kind)[1]
    np.save("y.npy", frames)
    usual = "--decoder=bp", "--code=ccsds_128_64", "--input=y.npy", f"--input_kind={kind}"
    assert flags in run("decode", *usual, "--output=x.npy", status=2)
    assert not Path("x.npy").exists()
    output = run("decode", *usual, *flags.split(), "--output=x.npy", "--message_output=m.npy")
    order = -1 if "reverse" in flags else 1
    assert np.array_equal(np.load("x.npy")[:, ::order], SENT)
    assert np.array_equal(np.load("m.npy")[:, ::order], SENT[:, :64])
    counts = re.search(r"changed (\d+) bits, where the noise level predicts (\d+)", output)
    assert int(counts[1]) == pytest.approx(int(counts[2]), rel=0.3)


def test_python_refuses_and_if_forced_leaves_the_data_alone():
    code = codes.get("ldpc_49_24")
    signal = -transmit(code, 6, 40)[1]
    with pytest.raises(InputError, match=r"negated; try --flip_sign.*--force"):
        ecc_jax.decode(classical.hard(code), signal)
    with pytest.warns(UserWarning, match="negated; try --flip_sign"):
        forced = ecc_jax.decode(classical.hard(code), signal, force=True)
    assert np.array_equal(forced.bits, signal < 0)
    assert np.array_equal(
        ecc_jax.decode(classical.hard(code), signal, flip_sign=True).bits, signal > 0
    )


@pytest.mark.parametrize(
    ("code", "frames", "reading", "message"),
    [
        (CCSDS, np.roll(SIGNAL.ravel(), 5), {}, "no more often than chance"),
        (CCSDS, transmit(CCSDS, 6, 128)[1].T, {}, "--frames_as_columns"),
        (CCSDS, transmit(CCSDS, -20, 40)[1], {}, "--scale=auto"),
        (CCSDS, SIGNAL, {"ebn0_db": 20}, r"--ebn0=[56]\."),
        (CCSDS, np.abs(SIGNAL) * 40, {}, "amplitude|negative"),
        (
            codes.get("polar_64_32"),
            transmit(codes.get("polar_64_32_natural"), 6, 40)[1],
            {},
            "natural",
        ),
    ],
)
def test_other_misreadings_name_their_cause(code, frames, reading, message):
    assert re.search(message, prepared(code, frames, **reading)[1])


@pytest.mark.parametrize("reading", [{"scale": -1}, {"scale": "automatic"}, {"kind": "bits"}])
def test_a_reading_that_cannot_be_is_refused(reading):
    with pytest.raises(InputError):
        prepared(CCSDS, SIGNAL, **reading)


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_sum_product_corrects_one_flip_of_any_size(schedule):
    sizes = np.array([3, 25, 40, 100, 1e4, 1e30, np.inf])[:, None, None]
    llr = sizes * (1 - 2.0 * FLIPPED[::4])
    decoded = ecc_jax.decode(
        classical.bp(CCSDS, schedule=schedule), llr, kind="llr", diagnose=False
    )
    assert np.array_equal(decoded.bits, np.broadcast_to(SENT[::4], llr.shape))


@pytest.mark.parametrize(
    "decoder",
    [classical.ml("hamming_15_11"), classical.osd("bch_15_7", 7), classical.scl("polar_16_6", 64)],
    ids=["ml", "osd", "scl"],
)
def test_searches_stay_exact_when_some_bits_are_infinite(decoder):
    sent, signal = transmit(decoder.code, -5, 256)
    known = np.random.default_rng(1).random(sent.shape) < 0.2
    # Small, so that any rounding at the size of a certain bit would decide.
    llr, certain = (
        np.where(known, size * (1 - 2.0 * sent), signal / 100) for size in (1e3, np.inf)
    )
    bits = ecc_jax.decode(decoder, certain, kind="llr", diagnose=False).bits
    assert np.array_equal(bits, brute_force_ml(decoder.code, llr))


@pytest.mark.parametrize(
    "line",
    [
        "train --code=bch_63_45 --parity_form=sparse --width=30",
        "train --code=bch_63_45 --parity_form=sparse --solver=heun",
        "train --code=bch_63_45 --attempts=64 --estimator=stratified --channel=rayleigh",
        "evaluate --decoder=bp --code=bch_63_45 --parity_form=sparse --iterations=-1",
        "evaluate --decoder=bp --code=bch_63_45 --parity_form=sparse --attempts=64 --osd_order=-1",
        "evaluate --decoder=bp --code=bch_63_45 --attempts=64 --fading_known",
        "decode --decoder=bp --code=bch_63_45 --parity_form=sparse --input=none --output=x.npy",
    ],
)
def test_flags_are_checked_before_any_search(run, monkeypatch, line):
    monkeypatch.delattr("ecc_jax.codes.code._light_checks")
    monkeypatch.delattr("ecc_jax.codes.code._automorphisms")
    assert run(*line.split(), status=2).startswith("error: ")
