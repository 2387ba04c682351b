"""Where the message stands."""

import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, InputError, classical, codes
from tests.helpers import TINY, exactly, frames_of

PARITY = [[1, 1, 0], [0, 1, 1], [1, 1, 1], [1, 0, 1]]
FIRST = np.hstack([np.eye(4, dtype=int), PARITY])
SHUFFLE = np.array([5, 2, 6, 0, 4, 3, 1])


@pytest.mark.parametrize(
    ("generator", "columns"),
    [
        (FIRST, [0, 1, 2, 3]),
        (np.roll(FIRST, 3, axis=1), [3, 4, 5, 6]),
        (FIRST[:, SHUFFLE], np.argsort(SHUFFLE)[:4]),
        (np.array([np.roll([1, 1, 0, 1, 0, 0, 0], shift) for shift in range(4)]), None),
    ],
    ids=["I P", "P I", "permuted", "not systematic"],
)
def test_the_message_ber_equals_a_direct_count(generator, columns):
    code = Code.from_generator(generator)
    assert np.array_equal(code.generator, generator)
    sent, batch = frames_of(code, 0, 0, 500)
    flips = np.asarray(sent != (batch.llr < 0))
    if columns is None:
        # The message of the codeword that agrees on the last four bits.
        messages = np.arange(16)[:, None] >> np.arange(4) & 1
        agree = (messages @ generator % 2)[:, 3:] == flips[:, None, 3:]
        wrong = messages[agree.all(axis=2).argmax(axis=1)]
    else:
        wrong = flips[:, columns]
    assert np.array_equal(code.message(flips), wrong)
    [point] = exactly(classical.hard(code), 0, 500).points
    assert point.message_ber.estimate == pytest.approx(wrong.mean())


@pytest.mark.parametrize("name", ["ccsds_128_64", "wran_384_320", "wifi_648_540"])
def test_the_standards_send_the_message_first_under_any_form_of_h(name):
    code = codes.get(name).systematic()
    assert np.array_equal(code.generator[:, : code.k], np.eye(code.k))


def test_the_user_chooses_first_or_last_and_codes_says_where(run):
    assert "message: the last 7 bits" in run("codes", "bch_15_7")
    assert "message: the first 64 bits" in run("codes", "ccsds_128_64")
    sent = codes.get("bch_15_7").encode(np.eye(7))
    np.save("y.npy", 1 - 2.0 * sent)
    flags = "--decoder=hard", "--code=bch_15_7", "--input=y.npy", "--message_output=m.npy"
    run("decode", *flags, "--message_positions=first")
    assert np.array_equal(np.load("m.npy"), sent[:, :7])
    with pytest.raises(InputError, match="cannot carry its message in the first 2 bits"):
        Code([[1, 1, 0, 0], [0, 0, 1, 1]], message_positions="first")


def test_a_workdir_keeps_the_positions_that_it_began_with(tmp_path):
    old = codes.get("hamming_7_4")
    new = old.with_message_positions([2, 4, 5, 6][::-1])
    ecc_jax.train(new, tmp_path / "new", should_stop=lambda: True, **TINY)
    assert ecc_jax.load(tmp_path / "new").code == new

    ecc_jax.train(old, tmp_path / "old", should_stop=lambda: True, **TINY)
    with pytest.raises(InputError, match="another encoder"):
        ecc_jax.train(new, tmp_path / "old", **TINY)
