import re

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, classical, codes
from ecc_jax.codes import tanner
from ecc_jax.codes.nr import polar
from tests.helpers import few, thorough


def test_ldpc_vectors(reference):
    files = sorted((reference / "standards/nr_ldpc").glob("*.npy"))
    assert len(files) == 11
    for path in files:
        k, n = map(int, re.findall(r"\d+", path.stem))
        expected = np.zeros((k, n), np.uint8)
        expected[*(np.load(path).astype(int) - 1)] = 1
        code = codes.get(f"nr_ldpc_{n}_{k}")
        assert np.array_equal(code.transmitted(code.generator), expected), path.name


def test_polar_and_crc_vectors(reference):
    folder = reference / "standards"
    payloads, messages = sorted(folder.glob("nr_polar/*_u.npy")), sorted(folder.glob("crc/crc_u*"))
    assert (len(payloads), len(messages)) == (3, 6)
    for path in payloads:
        payload, expected = np.load(path), np.load(str(path).replace("_u.", "_c."))
        code = codes.get(f"nr_polar_{expected.shape[1]}_{payload.shape[1]}")
        assert np.array_equal(code.transmitted(code.encode(payload)), expected)
    for path in messages:
        expected = np.load(str(path).replace("_u_", "_x_ref_np_"))
        found = codes.crc(np.load(path), path.stem.rpartition("_")[2])
        assert np.array_equal(found.ravel(), expected.ravel())


@pytest.mark.parametrize(("name", "check"), [("CRC16", 0x31C3), ("CRC24A", 0xCDE703)])
def test_catalogued_check_values(name, check):
    digits = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert int("".join(map(str, codes.crc(digits, name))), 2) == check


def test_redundancy_versions_and_repeats_read_one_circular_buffer():
    # k = 64 has Z = 11 and 46 fillers, which leaves 50 * 11 - 46 = 504 bits in the buffer.
    message = np.random.default_rng(0).integers(0, 2, (4, 64))

    def sent(name):
        code = codes.get(name)
        return code.transmitted(code.encode(message))

    buffer = sent("nr_ldpc_504_64")
    assert np.array_equal(buffer[:, :42], message[:, 22:])
    assert np.array_equal(sent("nr_ldpc_1100_64"), np.tile(buffer, 3)[:, :1100])
    for version, block in enumerate((13, 25, 43), 1):
        expected = np.roll(buffer, 46 - 11 * block, axis=1)[:, :128]
        assert np.array_equal(sent(f"nr_ldpc_128_64_rv{version}"), expected)


def test_bit_interleaver():
    code = codes.get("nr_ldpc_128_64")
    words = code.encode(np.eye(64))
    plain, spread = code.transmitted(words), jax.jit(code.transmitted, static_argnums=1)(words, 4)
    for i, j in np.ndindex(4, 32):
        assert np.array_equal(spread[:, i + 4 * j], plain[:, 32 * i + j])


@pytest.mark.parametrize("n", [32, 256])
def test_short_payloads_have_three_parity_check_bits(n):
    code = codes.nr_polar(n, 14)
    inputs = codes.gf2.polar_transform(code.generator)
    used = polar.reliability_order(code.n)[-23:]
    checks = [*used[:2], used[2] if n == 32 else min(used[:2:-1], key=np.bitwise_count)]
    carrying = np.setdiff1d(used, checks)
    assert np.array_equal(inputs[:, carrying[:14]], np.eye(14))
    for position in checks:
        earlier = [other for other in carrying if other < position and (position - other) % 5 == 0]
        assert np.array_equal(inputs[:, position], inputs[:, earlier].sum(axis=1) % 2)


@thorough
def test_random_sizes_give_codes_that_decode_without_noise():
    random = np.random.default_rng(0)
    for _ in range(200):
        k = int(random.integers(12, 200))
        n = int(k + 11 + random.integers(1, 6 * k))
        for code in (codes.nr_polar(n, k), codes.nr_ldpc(n, k)):
            assert (code.k, len(code.sent)) == (k, n)
            assert not code.syndrome(code.generator).any()
            assert codes.gf2.rank(code.transmitted(code.generator)) == k, code


@pytest.mark.parametrize("name", few(["nr_polar_45_30", "nr_polar_100_20", "nr_polar_70_32"], 0))
def test_frames_are_decoded_in_the_order_sent(name):
    """Shortened, punctured and repeated."""
    code, random = codes.get(name), np.random.default_rng(0)
    words = code.encode(random.integers(0, 2, (200, code.k)))
    signal = 1 - 2.0 * code.transmitted(words) + 0.4 * random.normal(size=(200, len(code.sent)))
    assert np.array_equal(ecc_jax.decode(classical.scl(code, 4), signal).bits, words)


def test_a_missing_interleaver_is_noticed_and_named():
    code, random = codes.get("nr_ldpc_128_64"), np.random.default_rng(0)
    words = code.encode(random.integers(0, 2, (200, 64)))
    llr = 8 * (1 - 2.0 * code.transmitted(words, 4) + 0.5 * random.normal(size=(200, 128)))
    decoder = classical.bp(code, 20)
    with pytest.raises(ecc_jax.InputError, match="--modulation=qam16"):
        ecc_jax.decode(decoder, llr, kind="llr")
    assert np.array_equal(ecc_jax.decode(decoder, llr, kind="llr", modulation="qam16").bits, words)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nr_ldpc_20000_8449", "segmentation"),
        ("nr_ldpc_20000_3841", "segmentation"),
        ("nr_ldpc_64_64", "at least 65"),
        ("nr_ldpc_128_64_rv4", "redundancy_version"),
        ("nr_polar_1088_360", "segmentation"),
        ("nr_polar_64_11", "small block codes"),
        ("nr_polar_40_30", "at least 41"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(InputError, match=cause):
        codes.get(name)


@pytest.mark.parametrize(
    "settings",
    [
        {"backbone": "message_passing", "num_layers": 3, "learning_rate": 0.03},
        {
            "backbone": "crossmpt",
            "head": "per_bit",
            "width": 8,
            "num_heads": 2,
            "num_layers": 2,
        },
    ],
)
@thorough
def test_networks_learn_the_bits_that_are_never_sent(settings, tmp_path):
    code = ecc_jax.Code(
        codes.get("hamming_7_4").parity_check, "matched", sent=[6, 1, 2, 2, 4, 3, 5]
    )
    options = {"steps": 400, "batch_size": 32, "learning_rate": 0.01} | settings
    ecc_jax.train(code, tmp_path, **options)
    model = ecc_jax.load(tmp_path)
    assert model.code == code
    [point] = ecc_jax.sweep(model.decoder(), 8, max_frames=2000).points
    # Trained on the zero codeword, the unsent bit would be wrong in every other frame.
    assert point.fer.high < 0.1


def test_bits_of_very_different_degrees_sum_their_own_messages():
    code = codes.get("nr_ldpc_300_60")
    graph = tanner.graph(code)
    assert graph.edges.size > 3 * graph.has_edge.sum()
    messages = np.random.default_rng(0).normal(size=(*graph.columns.shape, 2)).astype(np.float32)
    expected = np.zeros((code.n, 2))
    np.add.at(expected, graph.columns[graph.has_column], messages[graph.has_column])
    found = jax.jit(lambda messages: tanner.sum_at_bits(graph, messages))(messages)
    np.testing.assert_allclose(found, expected, atol=1e-5)
