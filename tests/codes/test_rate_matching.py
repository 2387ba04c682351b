"""Retransmissions, WiFi's codes, and trimming any code."""

import csv

import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, classical, codes
from ecc_jax.codes import gf2, stored
from tests.helpers import codebook, exactly, few, transmit


def standard_encoder(table, graph, size, message, count, version, bits_per_symbol):
    """TS 38.212's loops, a bit at a time, from the outside copy of its tables."""
    width, odd = {1: 22, 2: 10}[graph], size // (size & -size)
    checks, row = (
        np.zeros(({1: 46, 2: 42}[graph] * size, {1: 68, 2: 52}[graph] * size), np.uint8),
        0,
    )
    for fields in list(csv.reader(table.open(), delimiter=";"))[2:]:
        row = int(fields[0] or row)
        shift = int(fields[2 + odd // 2])
        for r in range(size):
            checks[row * size + r, int(fields[1]) * size + (r + shift) % size] = 1
    padded = np.pad(message, (0, width * size - len(message)))
    sums = checks[:, : width * size].astype(int) @ padded % 2
    parity = gf2.inverse(checks[:, width * size :]).astype(int) @ sums % 2
    buffer = [*message, *[None] * (len(padded) - len(message)), *parity][2 * size :]
    numerator = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}[graph][version]
    place, chosen = numerator * len(buffer) // ({1: 66, 2: 50}[graph] * size) * size, []
    while len(chosen) < count:
        chosen += [bit for bit in [buffer[place % len(buffer)]] if bit is not None]
        place += 1
    rows = range(bits_per_symbol)
    return [chosen[i * count // len(rows) + j] for j in range(count // len(rows)) for i in rows]


@pytest.mark.parametrize(
    ("graph", "size", "n", "k"), [(1, 15, 480, 312), (2, 18, 1020, 100), (2, 26, 240, 200)]
)
def test_redundancy_versions_agree_with_the_standards_loops(reference, graph, size, n, k):
    table, versions = reference / f"standards/tables/5G_bg{graph}.csv", [0, 2, 3, 1]
    message = np.random.default_rng(0).integers(0, 2, k)
    expected = [standard_encoder(table, graph, size, message, n, each, 4) for each in versions]
    code = codes.nr_ldpc(n, k, base_graph=graph, redundancy_version=versions)
    assert code == codes.get(f"nr_ldpc_{n}_{k}_bg{graph}_rv0231")
    assert np.array_equal(code.transmitted(code.encode(message), 4), np.ravel(expected))
    for version, bits in zip(versions, expected, strict=True):
        alone = codes.nr_ldpc(n, k, base_graph=graph, redundancy_version=version)
        assert np.array_equal(alone.transmitted(alone.encode(message), 4), bits)


def test_retransmissions_are_combined_in_decode_and_in_sweeps():
    code = codes.get("nr_ldpc_60_40_rv020")
    assert stored.from_arrays(stored.to_arrays(code), code.name) == code
    sent, decoder = transmit(code, 0, 50)[0], classical.bp(code, 10)
    parts = [codes.nr_ldpc(60, 40, redundancy_version=version) for version in (0, 2, 0)]
    bits = np.hstack([part.transmitted(part.encode(code.message(sent)), 2) for part in parts])
    llr = 1 - 2.0 * bits
    llr[:, :60] *= -0.25  # only the sum with the third transmission is right
    options = {"kind": "llr", "modulation": "qpsk", "diagnose": False}
    assert np.array_equal(ecc_jax.decode(decoder, 8 * llr, **options).bits, sent)
    point = exactly(decoder, None, 500, esn0_db=1, modulation="qpsk").points[0]
    assert point.fer.high < 0.1  # one transmission is past capacity here


@pytest.mark.parametrize("n", few([648, 1296, 1944], 0, 1))
@pytest.mark.parametrize("rate", ["12", "23", "34", "56"])
def test_wifi_codes_equal_the_outside_copy(reference, n, rate):
    code, folder = (
        codes.get(f"wifi_{n}_{n * int(rate[0]) // int(rate[1])}"),
        reference / "standards/wifi",
    )
    assert np.array_equal(code.parity_check, codes.get(folder / f"N{n}_R{rate}.qc").parity_check)
    assert np.array_equal(code.information_set, np.arange(code.k))
    for path in folder.glob(f"N{n}_R{rate}_vectors.npz"):
        messages, words = sorted(np.load(path).values(), key=np.size)
        assert np.array_equal(code.encode(messages), words)


@pytest.mark.parametrize("name", ["bch_15_7", "polar_16_8_natural"])
@pytest.mark.parametrize("zeros", [[13, 14], [0, 9]])
def test_trimming_keeps_the_codewords_that_are_zero_there(name, zeros):
    words, code = codebook(codes.get(name)), codes.get(name, shortened=zeros, punctured="1:3,10")
    expected = np.delete(words[~words[:, zeros].any(axis=1)], [*zeros, 1, 2, 10], axis=1)
    assert np.array_equal(
        np.unique(code.transmitted(codebook(code)), axis=0), np.unique(expected, axis=0)
    )
    assert code.rate == np.log2(len(expected)) / expected.shape[1]


def test_a_shortened_wifi_code_keeps_its_message_first():
    code = codes.get("wifi_648_324", shortened="300:324", punctured="600:648")
    assert np.array_equal(code.information_set, np.arange(300))
    assert np.array_equal(code.sent, np.arange(576))


@pytest.mark.parametrize(
    "positions", ["3:3", "5:2", "0:16", "-1", "a", "1,,2", [15], [0.5], [True] * 15]
)
def test_positions_that_are_no_bits_are_refused(positions):
    with pytest.raises(InputError, match="must list bits of bch_15_7 from 0 to 14"):
        codes.get("bch_15_7", punctured=positions)


def test_the_commands_trim_a_code(run, workdir):
    flags = "--code=bch_15_7", "--shortened=13:15", "--punctured=0"
    assert "bits sent: 12" in run("codes", *flags)
    assert "(n = 13, k = 5" in run("train", *flags, "--dry_run")
    np.save("y.npy", np.ones((2, 12)))
    run("decode", *flags, "--decoder=hard", "--input=y.npy", "--output=x.npy")
    assert np.load("x.npy").shape == (2, 13)
    np.save("y.npy", np.ones((2, 6)))
    usual = "decode", f"--decoder={workdir}", "--input=y.npy", "--output=z.npy"
    assert "not the code" in run(*usual, "--code=hamming_7_4", "--shortened=6", status=2)
    run(*usual, "--punctured=6")
    assert np.load("z.npy").shape == (2, 7)


@pytest.mark.parametrize("kind", ["bits", "signal", "llr"])
def test_whatever_fills_a_punctured_position_counts_for_nothing(kind):
    code = codes.get("bch_15_7", punctured="0:3")
    sent = code.encode(np.random.default_rng(0).integers(0, 2, (200, 7)))
    filled, decoder = np.where(code.punctured, 0, sent), ecc_jax.classical.osd(code)
    frames = filled if kind == "bits" else (1 - 2.0 * filled) * np.where(code.punctured, 9, 1)
    assert np.array_equal(
        ecc_jax.decode(decoder, frames, kind=kind, ebn0_db=4, diagnose=False).bits, sent
    )
    if kind == "signal":
        assert np.array_equal(decoder(frames, 0.5).bits, sent)
        with pytest.warns(UserWarning, match="samples at the 3 punctured positions"):
            ecc_jax.decode(decoder, 1 - 2.0 * sent, ebn0_db=4, diagnose=False)
