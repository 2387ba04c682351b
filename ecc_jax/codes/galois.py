"""The finite fields behind BCH codes."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ecc_jax.shapes import BitMatrix

LARGEST_DEGREE = 16


class Zeros(NamedTuple):
    """In GF(2^degree), words vanish at the first 2 `radius` powers of alpha^root."""

    radius: int
    degree: int
    root: int


@functools.cache
def field_powers(degree: int) -> Int[np.ndarray, "n"]:
    """alpha^0 .. alpha^(n-1) in GF(2^degree), on the smallest primitive polynomial."""
    size = 2**degree
    for polynomial in range(size + 1, 2 * size, 2):
        powers, element = [1], 2
        while element != 1:
            powers.append(element)
            element = element << 1 ^ (polynomial if element >= size // 2 else 0)
        if len(powers) == size - 1:
            return np.array(powers)
    raise AssertionError("every degree has a primitive polynomial")


def bch_zeros(words: BitMatrix) -> Zeros:
    """The least field in which the words have a run of zeros, and the longest run there.

    Another primitive polynomial, or reversed bits, is only another choice of the root.
    """
    length, generator = words.shape[1], 0
    for row in np.packbits(words, axis=1, bitorder="little"):
        generator = _common_divisor(int.from_bytes(row.tobytes(), "little"), generator)
    terms = [power for power in range(generator.bit_length()) if generator >> power & 1]
    for degree in range(max(length.bit_length(), 2), min(terms[-1], LARGEST_DEGREE) + 1):
        powers = field_powers(degree)
        exponents, values = np.arange(order := len(powers)), np.zeros_like(powers)
        for power in terms:
            values ^= powers[exponents * power % order]
        roots, radius = exponents[np.gcd(exponents, order) == 1], 0
        while (
            2 * radius + 1 < length
            and (go_on := values[roots * (2 * radius + 1) % order] == 0).any()
        ):
            roots, radius = roots[go_on], radius + 1
        if radius:
            return Zeros(radius, degree, int(roots[0]))
    return Zeros(0, 0, 0)


def _common_divisor(one: int, other: int) -> int:
    """Euclid's algorithm on binary polynomials, whose digits are those of the numbers."""
    while other:
        while (shift := one.bit_length() - other.bit_length()) >= 0:
            one ^= other << shift
        one, other = other, one
    return one
