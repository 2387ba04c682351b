"""Permutations of the bits that map a code onto itself.

Candidates from each family are tried against H, so a user's file gets them too.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import gf2


def automorphisms(
    n: int, preserves: Callable[[Int[np.ndarray, "n"]], bool], count: int
) -> Int[np.ndarray, "count n"]:
    """Up to `count` different automorphisms, the identity first, the same on every run."""
    generators = list(filter(preserves, _candidates(n)))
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
