"""5G NR's uplink polar codes, with their CRC, parity-check bits, rate matching and interleavers."""

import functools
import math
from pathlib import Path

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import gf2
from ecc_jax.codes.code import Code
from ecc_jax.codes.crc import crc
from ecc_jax.errors import InputError, check_count
from ecc_jax.shapes import BitMatrix

LONGEST = 1024
_MOST_SENT = 8192
# fmt: off
_SUBBLOCKS = np.array([
    0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19,
    12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27, 29, 30, 31,
])
# fmt: on


def nr_polar(n: int, k: int) -> Code:
    """The uplink control code that sends n bits for a payload of k, which excludes the CRC.

    H is that of the mother code less its shortened bits; `code.transmitted` gives the n bits.

    >>> code = nr_polar(216, 64)
    >>> code.n, code.k, len(code.sent)
    (256, 64, 216)
    """
    _check_sizes(n, k)
    payloads = np.eye(k, dtype=np.uint8)
    protected = np.hstack([payloads, crc(payloads, "CRC11" if k >= 20 else "CRC6")])
    count, parity_bits = protected.shape[1], 0 if k >= 20 else 3
    check_count("n, with this payload and its check bits,", n, count + parity_bits, _MOST_SENT)
    length = _mother_length(n, count)
    order = subblock_order(length)
    sent, frozen, shortened = np.resize(order, n), order[:0], order[:0]
    if n < length and 16 * count <= 7 * n:
        lowest = 3 * length / 4 - n / 2 if 4 * n >= 3 * length else 9 * length / 16 - n / 4
        sent, frozen = order[-n:], np.union1d(order[:-n], np.arange(math.ceil(lowest)))
    elif n < length:
        frozen = shortened = order[n:]
    ranked = reliability_order(length)
    used = ranked[~np.isin(ranked, frozen)][-count - parity_bits :]
    inputs = _inputs(protected, used, length, one_is_light=n - count + 3 > 192)

    exists = ~np.isin(np.arange(length), shortened)
    kernel = gf2.polar_transform(np.eye(length, dtype=np.uint8))
    checks = gf2.multiply(gf2.null_space(inputs), kernel.T)[:, exists]
    return Code(
        checks[checks.any(axis=1)],
        f"nr_polar_{n}_{k}",
        generator=gf2.polar_transform(inputs)[:, exists],
        sent=(np.cumsum(exists) - 1)[sent[_triangular_order(n)]],
    )


@functools.cache
def reliability_order(length: int) -> Int[np.ndarray, "length"]:
    """The positions of u, from the least to the most reliable."""
    sequence = np.loadtxt(Path(__file__).with_name("reliability.txt"), int).ravel()
    return sequence[sequence < length]


def subblock_order(length: int) -> Int[np.ndarray, "length"]:
    """The order of the circular buffer. Shortening removes its end."""
    return np.arange(length).reshape(len(_SUBBLOCKS), -1)[_SUBBLOCKS].ravel()


def _check_sizes(n: int, k: int) -> None:
    check_count("n", n, 1)
    check_count("k", k, 1)
    if k < 12:
        raise InputError(
            "5G sends payloads under 12 bits with its small block codes, which are not implemented"
        )
    if k >= 1013 or (k >= 360 and n >= 1088):
        raise InputError(
            "5G splits a payload from 1,013 bits, or from 360 sent as 1,088 or more, into two code "
            "blocks, and segmentation is not implemented; give the sizes of one block"
        )


def _mother_length(sent: int, count: int) -> int:
    above = 1 << (sent - 1).bit_length()
    fitting = above // 2 if 16 * sent <= 9 * above and 16 * count < 9 * sent else above
    return max(32, min(fitting, 1 << (8 * count - 1).bit_length(), LONGEST))


def _inputs(
    protected: BitMatrix, used: Int[np.ndarray, "used"], length: int, one_is_light: bool
) -> BitMatrix:
    """u for each row: its bits on the used positions, and parity-check bits on any to spare."""
    count = protected.shape[1]
    parity = used[: len(used) - count].copy()
    if len(parity) and one_is_light:
        best_first = used[::-1][:count]
        parity[-1] = best_first[np.argmin(np.bitwise_count(best_first))]
    carrying = np.setdiff1d(used, parity)
    inputs = np.zeros((len(protected), length), np.uint8)
    inputs[:, carrying] = protected
    for position in parity:
        earlier = carrying[(carrying < position) & (carrying % 5 == position % 5)]
        inputs[:, position] = inputs[:, earlier].sum(axis=1) & 1
    return inputs


def _triangular_order(count: int) -> Int[np.ndarray, "count"]:
    """The channel interleaver: a triangle, written by rows and read by columns."""
    side = math.ceil((math.sqrt(8 * count + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])
    return np.argsort(columns[:count], kind="stable")
