"""An order in which a sparse H's checks give its parity bits one at a time."""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ecc_jax.codes.matrices import Sparse
from ecc_jax.shapes import BitMatrix


class Peeling(NamedTuple):
    """Check `checks[i]` gives `bits[i]`, from bits that are free or come before it."""

    bits: list[int]
    checks: list[int]
    guessed: list[int]
    """Would-be parity bits that had to be taken as free, to get past a stop."""
    spare: list[int]
    """The checks that gave no bit. Their number is Richardson and Urbanke's gap."""


def peel(matrix: Sparse, unknown: Bool[np.ndarray, "n"], most_spare: int) -> Peeling | None:
    """Solves for the unknown bits greedily; None once too many checks are to spare."""
    part = matrix.multiply(unknown[None]).tocsr()
    part.eliminate_zeros()
    bits_of, checks_of = lists(part), lists(part.T.tocsr())
    degrees, is_open = [len(bits) for bits in bits_of], unknown.tolist()
    queue = sorted((degree, check) for check, degree in enumerate(degrees))
    found, is_used = Peeling([], [], [], []), [False] * len(degrees)
    while queue and len(found.spare) <= most_spare:
        _, check = heapq.heappop(queue)
        if is_used[check]:
            continue
        is_used[check] = True
        bits = [bit for bit in bits_of[check] if is_open[bit]]
        if not bits:
            found.spare.append(check)
            continue
        # The lighter bit is solved for, since guessing the heavier ones opens more checks.
        bits.sort(key=lambda bit: len(checks_of[bit]))
        found.bits.append(bits[0])
        found.checks.append(check)
        found.guessed.extend(bits[1:])
        for bit in bits:
            is_open[bit] = False
            for other in checks_of[bit]:
                degrees[other] -= 1
                heapq.heappush(queue, (degrees[other], other))
    return found if len(found.spare) <= most_spare else None


def spare_checks(matrix: Sparse, peeling: Peeling, columns: list[int]) -> BitMatrix:
    """These columns of the spare checks, once every solved bit is written in the free ones."""
    bits_of = lists(matrix)
    # A Python integer holds a column: bit i for spare check i.
    involved = [0] * matrix.shape[1]
    for index, check in enumerate(peeling.spare):
        for bit in bits_of[check]:
            involved[bit] |= 1 << index
    for solved, check in zip(peeling.bits[::-1], peeling.checks[::-1], strict=True):
        if column := involved[solved]:
            for bit in bits_of[check]:
                involved[bit] ^= column
    size = len(peeling.spare) // 8 + 1
    packed = np.frombuffer(
        b"".join(involved[bit].to_bytes(size, "little") for bit in columns), "u1"
    )
    return np.unpackbits(packed.reshape(-1, size), 1, len(peeling.spare), "little").T


def lists(matrix: Sparse) -> list[list[int]]:
    """Each row's columns."""
    indices, ends = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[start:end] for start, end in itertools.pairwise(ends)]
