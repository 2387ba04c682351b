"""BCH, Golay, Hamming and Reed-Muller codes."""

import itertools

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import gf2
from ecc_jax.codes.code import Code
from ecc_jax.codes.galois import field_powers
from ecc_jax.codes.matrices import check_size
from ecc_jax.errors import InputError, check_count
from ecc_jax.shapes import BitMatrix

# (x^23 + 1) / (x^11 + x^9 + x^7 + x^6 + x^5 + x + 1), highest power first.
_GOLAY_CHECK_POLYNOMIAL = 1, 0, 1, 0, 0, 1, 0, 0, 1, 1, 1, 1, 1


def bch(n: int, k: int) -> Code:
    """The narrow-sense BCH code; H holds shifts of the check polynomial.

    Unless n is 2^m - 1, it is the next such code without its last, highest-power message bits.

    >>> bch(7, 4).parity_check[0].tolist()
    [1, 0, 1, 1, 1, 0, 0]
    """
    check_count("n", n, 3)
    check_size(1, n)
    if n & (n - 1) == 0 and k in _dimensions(n - 1):
        raise InputError(f"a BCH code with n = {n} and k = {k} is the extended one, ebch_{n}_{k}")
    return Code(_bch_checks(n, k), f"bch_{n}_{k}")


def extended_bch(n: int, k: int) -> Code:
    """The BCH code of length n - 1, followed by a bit that makes the weight even."""
    check_count("n", n, 4)
    check_size(1, n)
    if n & (n - 1):
        raise InputError(f"an extended BCH code needs n = 2^m, not {n}")
    return Code(_extended(_bch_checks(n - 1, k)), f"ebch_{n}_{k}")


def golay(n: int = 23) -> Code:
    """The cyclic Golay code of length 23, or with a last bit of overall parity, of length 24."""
    if n not in (23, 24):
        raise InputError(f"the Golay codes are golay_23_12 and golay_24_12, not of length {n}")
    checks = _shifts(np.array(_GOLAY_CHECK_POLYNOMIAL), 23)
    return Code(checks if n == 23 else _extended(checks), f"golay_{n}_12")


def _dimensions(n: int) -> dict[int, int]:
    """For each k that length n can have, the last of the run of exponents that fixes its zeros."""
    degree = int(n).bit_length()
    full, zeros, found = 2**degree - 1, set[int](), {}
    for exponent in range(1, full):
        if exponent not in zeros and len(zeros) < n:
            zeros |= {(exponent << shift) % full for shift in range(degree)}
            found[n - len(zeros)] = exponent
    return {k: exponent for k, exponent in found.items() if k > 0}


def _extended(checks: BitMatrix) -> BitMatrix:
    return np.pad(np.pad(checks, ((0, 0), (0, 1))), ((0, 1), (0, 0)), constant_values=1)


def _shifts(polynomial: Int[np.ndarray, "terms"], n: int) -> BitMatrix:
    row = np.pad(polynomial, (0, n - len(polynomial))).astype(np.uint8)
    return np.array([np.roll(row, shift) for shift in range(n - len(polynomial) + 1)])


def _bch_checks(length: int, k: int) -> BitMatrix:
    options, degree = _dimensions(length), int(length).bit_length()
    if k not in options:
        raise InputError(
            f"no BCH code has n = {length} and k = {k}; k can be one of {list(options)}"
        )
    n = 2**degree - 1
    zeros = {(first << shift) % n for first in range(1, options[k] + 1) for shift in range(degree)}
    powers = field_powers(degree)
    logarithms = np.zeros(n + 1, int)
    logarithms[powers] = np.arange(n)
    check_polynomial = np.array([1])
    for root in set(range(n)) - zeros:
        scaled = np.where(check_polynomial, powers[(logarithms[check_polynomial] + root) % n], 0)
        check_polynomial = np.append(check_polynomial, 0) ^ np.insert(scaled, 0, 0)
    return _shifts(check_polynomial, n)[:, :length]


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
