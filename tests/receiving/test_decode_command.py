import tracemalloc

import numpy as np
import pytest
import scipy.io

import ecc_jax
from ecc_jax import channels, classical, codes
from ecc_jax.receiving import captures
from ecc_jax.receiving.reading import Reading
from tests.helpers import brute_force_ml, transmit
from tests.writing import binary, grid, indexed, names

CODE = codes.get("hamming_7_4")
SIGNAL = transmit(CODE, 3, 50)[1].astype(float).round(4)
ML = "--decoder=ml", "--code=hamming_7_4"

WRITERS = {
    "npy": binary(np.save),
    "npy fortran": binary(lambda stream, y: np.save(stream, np.asfortranarray(y, ">f4"))),
    "npy batched": binary(lambda stream, y: np.save(stream, y.reshape(5, -1, 7))),
    "npy batched fortran": binary(
        lambda stream, y: np.save(stream, np.asfortranarray(y.reshape(5, -1, 7)))
    ),
    "mat": binary(lambda stream, y: scipy.io.savemat(stream, {"snr": 3, "capture": y})),
    "text": lambda y: grid(y).encode(),
    "csv": lambda y: grid([names("y", 7), *y], ",").encode("utf-8-sig"),
    "pandas": lambda y: ("," + grid([range(7), *indexed(y)], ",")).encode(),
    "decimal commas": lambda y: ("Messung 1\n" + grid(y, ";").replace(".", ",")).encode("cp1252"),
    "tabs and decimal commas": lambda y: grid(y, "\t").replace(".", ",").encode("utf-16"),
    "quoted decimal commas": lambda y: grid(y, ",", '"{}"').replace(".", ",").encode(),
    "npz": binary(lambda stream, y: np.savez_compressed(stream, snr=3, y=y)),
    "columns": binary(lambda stream, y: np.save(stream, np.ascontiguousarray(y.T))),
    "mat columns": binary(
        lambda stream, y: scipy.io.savemat(stream, {"a": 1, "llr": y.T}, do_compression=True)
    ),
    "mat complex": binary(lambda stream, y: scipy.io.savemat(stream, {"y": y + 0.1j})),
    "mat 4": binary(lambda stream, y: scipy.io.savemat(stream, {"y": y}, format="4")),
    "text columns": lambda y: grid(y.T).encode(),
    "stream": binary(lambda stream, y: np.save(stream, y.ravel())),
    "one a line": lambda y: grid(y.reshape(-1, 1)).encode(),
    "one line": lambda y: grid(y.reshape(1, -1), ",").encode(),
    "raw": lambda y: y.astype("<f4").tobytes(),
    "raw bpsk": lambda y: (y + 0.5j * y[::-1]).astype("<c8").tobytes(),
    "raw qpsk": lambda y: y.astype("<f4").tobytes(),
    "qpsk rows": binary(lambda stream, y: np.save(stream, np.hstack([y, y[:, :1]]).view(complex))),
    "typographic minus": lambda y: grid(y).replace("-", "\u2212").encode(),
}
RAW = {"raw": "float32", "raw bpsk": "complex64", "raw qpsk": "complex64"}


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_streams_the_same_frames(tmp_path, form):
    (tmp_path / "frames").write_bytes(WRITERS[form](SIGNAL))
    with captures.opened(tmp_path / "frames", [7], RAW.get(form)) as capture:
        blocks = list(capture.blocks(15))
    assert [len(block) for block in blocks] == [15, 15, 15, 5]
    assert np.array_equal(np.concatenate(blocks), SIGNAL.astype(np.float32))


def test_decode_writes_bits_messages_and_flags(run, monkeypatch):
    monkeypatch.setattr("ecc_jax.receiving.decoding.block_size", lambda code: 16)
    np.save("y.npy", SIGNAL)
    run("decode", *ML, "--input=y.npy", "--output=x.npy", "--message_output=m.csv")
    expected = brute_force_ml(CODE, SIGNAL)
    assert np.array_equal(np.load("x.npy"), expected)
    assert np.array_equal(CODE.encode(np.loadtxt("m.csv", delimiter=",")), expected)
    run("decode", "--decoder=hard", ML[1], "--input=y.npy", "--valid_output=v.npy")
    assert np.array_equal(np.load("v.npy"), ~CODE.syndrome(SIGNAL < 0).any(axis=1))


def test_llrs_decode_as_their_signal_does(workdir):
    decoder = ecc_jax.load(workdir).decoder()
    llr = 2 * SIGNAL / channels.noise_sigma(3, CODE.rate) ** 2
    from_llr = ecc_jax.decode(decoder, llr, ebn0_db=3, kind="llr")
    assert np.array_equal(from_llr.bits, ecc_jax.decode(decoder, SIGNAL).bits)
    assert from_llr.steps.any()


def test_a_missing_noise_level_is_estimated_and_said(run):
    signal = transmit(CODE, 3, 20_000)[1]
    llr = 2 * signal / channels.noise_sigma(3, CODE.rate) ** 2
    assert Reading().estimate_ebn0(CODE, [signal]) == pytest.approx(3, abs=0.15)
    assert Reading("llr").estimate_ebn0(CODE, [llr]) == pytest.approx(3, abs=0.15)
    np.save("y.npy", SIGNAL)
    assert "estimated" in run("decode", "--decoder=bp", ML[1], "--input=y.npy", "--output=x.npy")
    with pytest.warns(UserWarning, match="estimated"):
        ecc_jax.decode(classical.bp(CODE), SIGNAL)


def test_punctured_positions_may_be_left_out():
    code = ecc_jax.Code(CODE.parity_check, punctured=[0, 0, 1, 0, 0, 0, 0])
    sent = code.encode(np.eye(4))
    short = (1 - 2.0 * sent)[:, ~code.punctured]
    assert np.array_equal(ecc_jax.decode(classical.bp(code), short, ebn0_db=5).bits, sent)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WRITERS["npy"](SIGNAL[:, :6]), "must have 7 values"),
        (WRITERS["raw"](SIGNAL), "--input_dtype"),
        (WRITERS["npy"](SIGNAL.ravel()[1:]), "one after another"),
        (WRITERS["text"]([["y2", "y0", "y1", *names("y", 7)[3:]], *SIGNAL]), "out of order"),
        (WRITERS["text"]([[2, 0, 1, 3, 4, 5, 6], *SIGNAL]), "out of order"),
        (WRITERS["npy"](SIGNAL)[:-9], "truncated"),
        (WRITERS["npy"](SIGNAL[:0]), "no frames"),
        (WRITERS["npy"](SIGNAL.astype(str)), "real numbers"),
        (WRITERS["npy"](SIGNAL.astype(object)), "pickled"),
        (
            WRITERS["npy"](np.where(np.arange(50)[:, None] == 40, np.nan, SIGNAL)),
            "frame 41 has NaN",
        ),
        (WRITERS["text"](SIGNAL) + b"1 2 3\n", "line 51 has 3 values"),
        (WRITERS["text"](SIGNAL) + b"1 2 3 nan 5 6 7\n", "line 51 has NaN"),
        (WRITERS["text"](np.ones((1, 8))), "the shape is (1, 8)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_frames_leave_no_output(run, tmp_path, content, message):
    (tmp_path / "y").write_bytes(content)
    assert message in run("decode", *ML, "--input=y", "--output=x.npy", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["y"]


def test_nothing_is_overwritten_unasked(run):
    np.save("y.npy", SIGNAL)
    np.save("x.npy", [5])
    assert "--overwrite" in run("decode", *ML, "--input=y.npy", "--output=x.npy", status=2)
    assert "an input" in run(
        "decode", *ML, "--input=y.npy", "--output=./y.npy", "--overwrite", status=2
    )
    assert np.load("x.npy").tolist() == [5]
    assert np.array_equal(np.load("y.npy"), SIGNAL)


@pytest.mark.parametrize("form", ["mat", "mat columns", "mat complex", "npz", "npy"])
def test_mutated_captures_raise_only_our_error(tmp_path, form):
    content, random, refused = WRITERS[form](SIGNAL[:5]), np.random.default_rng(0), 0
    for _ in range(100):
        mutant, place = bytearray(content), random.integers(len(content))
        mutant[place : place + [1, 1, 1, len(content)][random.integers(4)]] = random.bytes(1)
        (tmp_path / "frames").write_bytes(mutant)
        try:
            with captures.opened(tmp_path / "frames", [7]) as capture:
                list(capture.blocks(4))
        except ecc_jax.InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("form", ["raw qpsk", "columns", "mat columns", "npz"])
def test_a_long_capture_is_read_in_bounded_memory(tmp_path, form):
    (tmp_path / "frames").write_bytes(WRITERS[form](transmit(CODE, 3, 10**6)[1]))
    tracemalloc.start()
    with captures.opened(tmp_path / "frames", [7], RAW.get(form)) as capture:
        frames = sum(map(len, capture.blocks(10_000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frames == 10**6
    assert peak < 8e6  # the frames alone are 28e6 bytes


@pytest.mark.parametrize("mark", ["sample ", "y\t"])
def test_a_comma_means_one_thing_in_the_whole_file(tmp_path, mark):
    values = [5, -7, 12, -1, 4, 25, -3]
    lines = (f"{mark}{index},{value}\n" for index, value in enumerate(values, 1))
    (tmp_path / "y.txt").write_text("".join(lines))
    with captures.opened(tmp_path / "y.txt", [7], None) as capture:
        assert np.concatenate(list(capture.blocks(9))).tolist() == [values]
