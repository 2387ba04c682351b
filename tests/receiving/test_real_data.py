"""Data as standards define it and as other tools save it: the right answer, or the right advice."""

import re
import warnings

import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, InputError, channels, classical, codes
from ecc_jax.receiving import arrangement, decoding
from ecc_jax.receiving.reading import Reading
from tests.helpers import THOROUGH, exactly, few, random_model, thorough, transmit


def heard(decoder, frames, modulation=None, **reading):
    """The capture as `decode` would take it, and the warnings."""
    capture = arrangement.of_array(frames, decoding.frame_widths(decoder.code), modulation, False)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = decoding.prepare(decoder, capture, Reading(**reading), force=True)
    return found, " ".join(str(each.message) for each in said)


def with_flips(words, count, seed=0):
    return words ^ (np.random.default_rng(seed).random(words.shape).argsort(axis=1) < count)


MISTAKEN_5G = [
    ("nr_ldpc_480_328", "nr_ldpc_480_328_bg2", "qpsk", "--code=nr_ldpc_480_328_bg2 ("),
    ("nr_ldpc_600_200", "nr_ldpc_600_200_bg2_rv3", "qpsk", "--code=nr_ldpc_600_200_bg2_rv3 ("),
    ("nr_ldpc_480_320", "nr_ldpc_480_320_bg1", "qam16", "_bg1 --modulation=qam16 ("),
    ("nr_ldpc_4500_3840", "nr_ldpc_4500_3840_bg1", "qam64", "try --modulation=qam64 ("),
    ("nr_ldpc_5700_3840", "nr_ldpc_5700_3840_bg2", "qpsk", "--code=nr_ldpc_5700_3840_bg2 ("),
]


@pytest.mark.parametrize(("given", "true", "modulation", "advice"), few(MISTAKEN_5G, 0, 2))
@pytest.mark.parametrize("noise", [0, 0.35])
def test_frames_of_another_5g_code_draw_its_name(given, true, modulation, advice, noise):
    code, random = codes.get(true), np.random.default_rng(0)
    sent = code.transmitted(transmit(code, 0, 3)[0], channels.MODULATIONS[modulation])
    llr = 16 * (1 - 2.0 * sent + noise * random.normal(size=sent.shape))
    assert advice in heard(classical.bp(given), llr, "qpsk", kind="llr")[1]
    assert not heard(classical.bp(code), llr, modulation, kind="llr")[1]


@thorough
def test_each_path_of_the_list_sets_its_parity_check_bits():
    decoder, link = classical.scl("nr_polar_54_16"), {"esn0_db": 1.95, "modulation": "qpsk"}
    assert exactly(decoder, None, 40_000, **link).points[0].frame_errors <= 59
    assert "parity_check_bits" not in classical.scl("nr_polar_108_64").record()
    tested_last = decoder.replace(parity_check_bits=0)
    assert exactly(tested_last, None, 40_000, **link).points[0].frame_errors > 90


@pytest.mark.parametrize("kind", ["llr", "signal"])
@pytest.mark.parametrize("unit", [0, 1 / 8])
def test_zeros_for_unsent_bits_are_no_samples(kind, unit):
    code = codes.get("regular_204_102")
    values = transmit(code, 4, 100)[1] * (
        2 / channels.noise_sigma(4, 0.5) ** 2 if kind == "llr" else 1
    )
    values = unit * np.round(values / unit) if unit else values
    values[:, :40] = 0
    found, warning = heard(classical.bp(code), values, kind=kind, scale="auto")
    assert found.reading.scale == pytest.approx(1, rel=0.07)
    assert found.ebn0_db == pytest.approx(4, abs=0.5)
    assert not warning


def test_rows_win_where_columns_fit_too_and_the_checks_may_object():
    decoder = classical.bp("nr_ldpc_128_64")
    signal = transmit(decoder.code, 8, 150)[1]
    found, warning = heard(decoder, signal[:128] * ~decoder.code.punctured)
    assert (found.capture.frames, warning) == (128, "")
    assert "try --frames_as_columns" in heard(decoder, signal[:, decoder.code.sent].T)[1]


@pytest.mark.parametrize("name", ["ebch_32_21", "ebch_64_51", "golay_24_12"])
def test_an_extended_code_may_be_reversed_with_its_parity_last(name):
    decoder = classical.hard(name)
    sent = transmit(decoder.code, 0, 200)[0]
    words = np.hstack([sent[:, -2::-1], sent[:, -1:]])
    assert "try --reverse_cyclic_bits (" in heard(decoder, words, kind="bits")[1]
    wrongly = heard(decoder, words, kind="bits", reverse_bits=True)[1]
    assert "try --noreverse_bits --reverse_cyclic_bits (" in wrongly
    assert "try --reverse_bits (" in heard(decoder, sent[:, ::-1], kind="bits")[1]
    assert "moved to the end" in heard(decoder, np.roll(sent, 1, axis=1), kind="bits")[1]


def test_the_command_corrects_pocsag_words(run):
    """The synchronisation and idle words of the pager standard, whose message comes first."""
    words = np.array([0x7CD215D8, 0x7A89C197] * 4)[:, None] >> np.arange(32)[::-1] & 1
    np.save("y.npy", with_flips(words, 2))
    usual = "--decoder=bm", "--code=ebch_32_21", "--input=y.npy", "--input_kind=bits"
    run("decode", *usual, "--reverse_cyclic_bits", "--output=x.npy", "--message_output=m.npy")
    assert np.array_equal(np.load("x.npy"), words)
    assert np.array_equal(np.load("m.npy"), words[:, :21])


def shortened_bch(field, radius, length):
    """G from the least binary polynomial with zeros at alpha, alpha^3, ..., by linear algebra."""
    powers, degree = [1], field.bit_length() - 1
    while len(powers) < 2 * radius * (degree * radius + 1):
        powers.append(min(powers[-1] << 1, powers[-1] << 1 ^ field))
    exponents = np.outer(np.arange(1, 2 * radius, 2), np.arange(degree * radius + 1))
    digits = np.array(powers)[exponents][:, None] >> np.arange(degree)[:, None] & 1
    [polynomial] = codes.gf2.null_space(digits.reshape(degree * radius, -1).astype(np.uint8))
    first = np.pad(polynomial, (0, length - len(polynomial)))
    return np.array([np.roll(first, shift) for shift in range(length - degree * radius)])


FIELDS = [(0x187, 2, 90, -1), (0x1100B, 3, 120, 1), (0x402B, 12, 3240, -1), (0x409, 4, 200, 1)]


@pytest.mark.parametrize(("field", "radius", "length", "order"), few(FIELDS, 0, 1))
def test_berlekamp_massey_finds_the_field_of_a_shortened_code(field, radius, length, order):
    code = Code(Code.from_generator(shortened_bch(field, radius, length)[:, ::order]).checks)
    decoder, sent = classical.berlekamp_massey(code), transmit(code, 0, 30)[0]
    assert decoder.record()["radius"] == radius
    decoded = ecc_jax.decode(decoder, with_flips(sent, radius), kind="bits")
    assert np.array_equal(decoded.bits, sent)


def test_hard_bits_near_the_decoders_limit_draw_no_warning():
    random, runs, alarms = np.random.default_rng(3), 3000 if THOROUGH else 12, []
    names = few(["bch_40_28", "bch_63_45", "bch_31_16", "ebch_32_21", "bch_127_99"], 0)
    decoders = [classical.berlekamp_massey(name) for name in names]
    for seed in range(runs):
        decoder = decoders[seed % len(decoders)]
        sent = transmit(decoder.code, 0, random.choice([1, 10, 30, 100, 1000]), seed)[0]
        flips = random.random(sent.shape) < decoder.radius / decoder.code.n
        words = sent ^ flips if random.random() < 0.5 else with_flips(sent, decoder.radius, seed)
        if warning := heard(decoder, words, kind="bits")[1]:
            alarms.append((seed, decoder.code, len(sent), warning))
    print(f"{len(alarms)} of {runs} clean runs warned")
    assert len(alarms) <= runs / 3000, alarms
    noise = random.integers(0, 2, (200, decoders[0].code.n))
    assert "no more often than chance" in heard(decoders[0], noise, kind="bits")[1]


READ = "decode", "--decoder=hard", "--code=H.alist", "--input=y.npy", "--input_kind=bits"


@pytest.mark.parametrize("name", ["wifi_648_432", "ccsds_128_64", "wran_384_320", "bch_31_16"])
def test_the_h_of_a_catalogue_code_keeps_its_messages_place(run, name):
    code = codes.get(name)
    codes.write_alist(code, "H.alist")
    np.save("y.npy", sent := transmit(code, 0, 5)[0])
    run(*READ, "--message_output=m.npy")
    assert np.array_equal(code.encode(np.load("m.npy")), sent)
    assert np.array_equal(code.encode(codes.get("H.alist").message(sent)), sent)


def test_any_other_h_must_be_told_where_the_message_stands(run):
    parity = np.random.default_rng(0).integers(0, 2, (6, 10))
    code = Code(np.hstack([parity, np.eye(6, dtype=int)]))
    codes.write_alist(code, "H.alist")
    np.save("y.npy", sent := transmit(code, 0, 5)[0])
    assert "needs --message_positions" in run(*READ, "--message_output=m.npy", status=2)
    run(*READ, "--message_output=m.npy", "--message_positions=first")
    assert np.array_equal(np.load("m.npy"), sent[:, :10])


H = codes.get("hamming_7_4").parity_check
ONES = np.argwhere(H) + 1


def listed(header, rows, first=None):
    lines = [",".join(map(str, row)) for row in rows]
    return "\n".join([*filter(None, [header]), first or lines[0], *lines[1:]])


@pytest.mark.parametrize(
    "text",
    [
        listed("column,row", ONES[:, ::-1]),
        listed("# Variable Node, Check Node", ONES[:, ::-1] - 1),
        listed("value,col_idx,row_idx", np.c_[np.ones(12, int), ONES[:, ::-1]]),
        listed(",j,i", np.c_[:12, ONES[:, ::-1]]),
        listed("0,1", ONES),
        listed("Table 3\n\nrow,column", ONES),
    ],
)
def test_a_list_of_ones_is_read_by_its_header(tmp_path, text):
    (tmp_path / "H.csv").write_text(text)
    assert np.array_equal(codes.get(tmp_path / "H.csv").parity_check, H)


@pytest.mark.parametrize("header", ["", "row,column"])
@pytest.mark.parametrize("value", ["#DIV/0!", "#NV", "#¡REF!", "####", "1O", "NA", "Err:502"])
def test_a_damaged_first_value_is_refused_with_its_line(run, tmp_path, header, value):
    line = f"line {1 + bool(header)}"
    (tmp_path / "H.csv").write_text(listed(header, ONES, f"{value},1"))
    with pytest.raises(InputError, match=line):
        codes.get(tmp_path / "H.csv")
    if value != "####":  # alone on its line, it is a comment
        (tmp_path / "y.csv").write_text(listed(header[:3], [[0.5]] * 8, value))
        flags = "--decoder=hard", "--code=hamming_7_4", "--input=y.csv", "--output=x.npy"
        assert re.search(line, run("decode", *flags, status=2))


def test_llrs_are_given_only_where_they_predict_the_errors(run):
    code = ecc_jax.codes.get("ldpc_49_24")
    sent, signal = transmit(code, 3, 4000)
    decoded = ecc_jax.decode(
        ecc_jax.classical.bp(code, 1).fixed_length(), signal, ebn0_db=3, as_llr=True
    )
    predicted = np.mean(1 / (1 + np.exp(np.abs(decoded.belief))))
    assert predicted == pytest.approx(np.mean(decoded.bits != sent), rel=0.05)
    others = {
        "a denoised signal": random_model(code, backbone="mlp", method="sbecc").decoder(),
        "only a ranking": ecc_jax.classical.osd(code),
    }
    for message, decoder in others.items():
        with pytest.raises(ecc_jax.InputError, match=message):
            ecc_jax.decode(decoder, signal, ebn0_db=3, as_llr=True)
    np.save("y.npy", signal[:9])
    flags = "--decoder=bp", "--iterations=1", "--noearly_exit", "--code=ldpc_49_24", "--input=y.npy"
    assert "need the channel's Eb/N0" in run("decode", *flags, "--llr_output=l.csv", status=2)
    run("decode", *flags, "--llr_output=l.csv", "--ebn0=3")
    np.testing.assert_allclose(np.loadtxt("l.csv", delimiter=","), decoded.belief[:9], atol=1e-4)
