"""Permutations of the bits that map a code onto itself.

Candidates from each family are tried against H, so a user's file gets them too.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import gf2
from ecc_jax.codes.galois import field_powers


def automorphisms(
    n: int, preserves: Callable[[Int[np.ndarray, "n"]], bool], count: int
) -> Int[np.ndarray, "count n"]:
    """Up to `count` different automorphisms, the identity first, the same on every run."""
    generators = list(filter(preserves, _candidates(n)))
    found = _walk(n, generators, count)
    # Only where those fall short, so that a stored sweep keeps the permutations that it began with.
    if len(found) < count and (more := list(filter(preserves, _further_candidates(n)))):
        return _walk(n, generators + more, count)
    return found


def _walk(n: int, generators: list[Int[np.ndarray, "n"]], count: int) -> Int[np.ndarray, "count n"]:
    current = np.arange(n)
    found = {current.tobytes(): current}
    random = np.random.RandomState(0)
    # A random walk spreads over a large group, where a search would stay near the identity.
    # It has all but surely seen the whole of a small one when it stops finding new members.
    repeats = 0
    while generators and len(found) < count and repeats < 20 * len(found):
        for index in random.randint(len(generators), size=64 + random.randint(2)):
            current = current[generators[index]]
        repeats = repeats + 1 if current.tobytes() in found else 0
        found[current.tobytes()] = current
    permutations = np.array(list(found.values()))
    permutations.flags.writeable = False
    return permutations


def _candidates(n: int) -> Iterator[Int[np.ndarray, "n"]]:
    index = np.arange(n)
    for size in (size for size in range(2, n + 1) if n % size == 0):
        yield index - index % size + (index + 1) % size  # cyclic, or quasi-cyclic, shift
    if n % 2:
        yield 2 * index % n  # Frobenius
    if n & (n - 1) == 0:
        digits = gf2.all_words(n.bit_length() - 1).astype(int)
        for target in range(digits.shape[1]):
            yield index ^ 1 << target  # translation
        for source, target in itertools.permutations(range(digits.shape[1]), 2):
            yield index ^ digits[:, source] << target  # elementary linear map
    side = math.isqrt(n)
    if side**2 == n:  # an array code's bits are the points of an affine plane
        block, offset = np.divmod(index, side)
        yield (index + side) % n
        for factor in (factor for factor in range(2, side) if math.gcd(factor, side) == 1):
            yield block * factor % side * side + offset * factor % side


def _further_candidates(n: int) -> Iterator[Int[np.ndarray, "n"]]:
    """Those of a cyclic code with an overall parity bit, last or first, and of the Golay codes."""
    if n == 23:
        yield from (permutation[:-1] for permutation in _mathieu_maps())
    if n % 2 == 0:
        for permutation in _maps_with_parity_last(n - 1):
            yield permutation
            yield np.roll((permutation + 1) % n, 1)


def _maps_with_parity_last(cycle: int) -> Iterator[Int[np.ndarray, "n"]]:
    index = np.arange(cycle)
    yield np.append((index + 1) % cycle, cycle)
    yield np.append(2 * index % cycle, cycle)
    if cycle & (cycle + 1) == 0 and 1 < cycle < 2**12:
        # Adding 1 in the field, whose 0 is the parity bit, under each numbering of its elements.
        for root in index[np.gcd(index, cycle) == 1]:
            if root == min((root << shift) % cycle for shift in range(cycle.bit_length())):
                elements = np.append(field_powers(cycle.bit_length())[root * index % cycle], 0)
                yield np.argsort(elements)[elements ^ 1]
    if cycle == 23:
        yield np.array([cycle, *(-pow(point, -1, cycle) % cycle for point in range(1, cycle)), 0])
        yield from _mathieu_maps()


def _mathieu_maps() -> Iterator[Int[np.ndarray, "24"]]:
    """Conway's t^3 / 9 on the squares modulo 23 and 9 t^3 on the rest, and its mirror image."""
    points = np.arange(23)
    is_square = np.isin(points, points**2 % 23)
    for side in (is_square, ~is_square):
        yield np.append(points**3 * np.where(side, pow(9, -1, 23), 9) % 23, 23)
