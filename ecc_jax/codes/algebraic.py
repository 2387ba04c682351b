"""BCH, Hamming and Reed-Muller codes, and the finite fields behind BCH."""

import functools
import itertools

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import gf2
from ecc_jax.codes.code import Code
from ecc_jax.codes.matrices import check_size
from ecc_jax.errors import InputError, check_count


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


def bch(n: int, k: int) -> Code:
    """The narrow-sense primitive BCH code; H holds shifts of the check polynomial.

    >>> bch(7, 4).parity_check[0].tolist()
    [1, 0, 1, 1, 1, 0, 0]
    """
    check_count("n", n, 3)
    check_size(1, n)
    if n & (n + 1):
        raise InputError(f"a BCH code needs n = 2^m - 1, not {n}")
    degree = int(n).bit_length()
    zeros: set[int] = set()
    dimensions = []
    for exponent in range(1, n):
        if exponent not in zeros:
            zeros |= {(exponent << shift) % n for shift in range(degree)}
            dimensions.append(n - len(zeros))
            if dimensions[-1] == k:
                break
    else:
        raise InputError(f"no BCH code has n = {n} and k = {k}; k can be one of {dimensions}")

    powers = field_powers(degree)
    logarithms = np.zeros(n + 1, int)
    logarithms[powers] = np.arange(n)
    check_polynomial = np.array([1])
    for root in set(range(n)) - zeros:
        scaled = np.where(check_polynomial, powers[(logarithms[check_polynomial] + root) % n], 0)
        check_polynomial = np.append(check_polynomial, 0) ^ np.insert(scaled, 0, 0)
    row = np.pad(check_polynomial, (0, n - k - 1)).astype(np.uint8)
    return Code([np.roll(row, shift) for shift in range(n - k)], f"bch_{n}_{k}")


def hamming(n: int, k: int) -> Code:
    """The Hamming code whose column j spells j + 1."""
    if n < 3 or n & (n + 1) or k != n - int(n).bit_length():
        raise InputError(f"a Hamming code has n = 2^m - 1 and k = n - m, not ({n}, {k})")
    check_size(1, n)
    return Code(gf2.all_words(n - k)[1:].T, f"hamming_{n}_{k}")


def reed_muller(order: int, variables: int) -> Code:
    """RM(order, variables), of length 2^variables."""
    check_count("variables", variables, 1, 15)
    check_count("order", order, 0, variables - 1)
    points = gf2.all_words(variables)
    # The dual of RM(r, m) is RM(m - r - 1, m).
    rows = [
        points[:, list(monomial)].all(axis=1)
        for degree in range(variables - order)
        for monomial in itertools.combinations(range(variables), degree)
    ]
    return Code(rows, f"rm_{len(points)}_{len(points) - len(rows)}")
