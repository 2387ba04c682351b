"""How many codewords have each weight, by listing the code or its dual."""

import functools

import numpy as np
from jaxtyping import UInt64

from ecc_jax.codes.code import Code
from ecc_jax.errors import InputError
from ecc_jax.shapes import BitMatrix

_MOST_WORDS, _LONGEST, _AT_ONCE = 2**28, 4096, 16
"""The 64-bit words of a listing, the bits of a code, and the rows that one pass spans."""


@functools.lru_cache(maxsize=16)
def distribution(code: Code) -> tuple[int, ...]:
    """A_w for each w from 0, over the bits that are sent."""
    n, k = len(code.sent), code.k
    if max(n, code.n) > _LONGEST or 2 ** min(k, n - k) * -(-n // 64) > _MOST_WORDS:
        raise InputError(
            f"its 2^{k} words and the 2^{n - k} of its dual are too many or too long to list"
        )
    rows = np.asarray(code.transmitted(code.generator))
    if k <= n - k:
        return tuple(_of_span(rows))
    sent = code if code.transmission.is_whole else Code.from_generator(rows)
    counts = _from_the_dual(_of_span(sent.systematic().parity_check))
    # Puncturing may make several messages into one word.
    return tuple(count << k - sent.k for count in counts)


def _of_span(rows: BitMatrix) -> list[int]:
    n = rows.shape[1]
    padded = np.ascontiguousarray(np.pad(rows, ((0, 0), (0, -n % 64))), np.uint8)
    packed = np.packbits(padded, axis=1).view(np.uint64)
    inner, counts = _span(packed[:_AT_ONCE]).T.copy(), np.zeros(n + 1, np.int64)
    for word in _span(packed[_AT_ONCE:]):
        weights = np.bitwise_count(inner ^ word[:, None]).sum(axis=0, dtype=np.intp)
        counts += np.bincount(weights, minlength=n + 1)
    return list(map(int, counts))


def _span(rows: UInt64[np.ndarray, "rows words"]) -> UInt64[np.ndarray, "sums words"]:
    sums = np.zeros((1, rows.shape[1]), np.uint64)
    for row in rows:
        sums = np.concatenate([sums, sums ^ row])
    return sums


def _from_the_dual(dual: list[int]) -> list[int]:
    """MacWilliams' identity in whole numbers, by the recurrence of Krawtchouk's polynomials."""
    n = len(dual) - 1
    totals = [0] * (n + 1)
    for weight, count in enumerate(dual):
        before, now = 0, count
        for degree in range(n + 1 if count else 0):
            totals[degree] += now
            before, now = now, ((n - 2 * weight) * now - (n - degree + 1) * before) // (degree + 1)
    return [total // sum(dual) for total in totals]
