"""Quasi-cyclic, array and random regular LDPC codes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from ecc_jax.codes.code import Code
from ecc_jax.codes.matrices import MOST_ONES, Sparse, check_size, of_ones
from ecc_jax.errors import InputError, check_count
from ecc_jax.shapes import BitMatrix

Shifts = Sequence[Sequence[int | Sequence[int]]]


def quasi_cyclic(
    shifts: Shifts, size: int, name: str | None = None, *, punctured: ArrayLike | None = None
) -> Code:
    """H from size x size circulants.

    Shift s puts row r's 1 in column r + s, -1 is a zero block, and a tuple sums its shifts.
    """
    check_count("the circulant size", size, 1)
    if len({len(row) for row in shifts}) != 1:
        raise InputError("the shift table must have rows, all of one length")
    blocks = []
    for block_row, row in enumerate(shifts):
        for block_column, entry in enumerate(row):
            for shift in entry if np.ndim(entry) else [entry]:  # type: ignore[union-attr]
                check_count("a shift", shift, -1)
                if shift >= 0:  # type: ignore[operator]
                    blocks.append((block_row, block_column, shift % size))  # type: ignore[operator]
    matrix = circulants(np.array(blocks, int).reshape(-1, 3), len(shifts), len(shifts[0]), size)
    return Code(matrix, name, punctured=punctured)


def circulants(blocks: Int[np.ndarray, "blocks 3"], rows: int, columns: int, size: int) -> Sparse:
    """The sum of shifted identities, each given by its block row, block column and shift."""
    check_size(rows * size, columns * size, sparse=True)
    if len(blocks) * size > MOST_ONES:
        raise InputError(f"the matrix would have over {MOST_ONES:,} ones")
    row, column, shift = blocks.T[..., None]
    offsets = np.arange(size)
    places = row * size + offsets, column * size + (offsets + shift) % size
    return of_ones(places[0].ravel(), places[1].ravel(), (rows * size, columns * size))


def array_code(prime: int, block_rows: int) -> Code:
    """The array code of length prime^2: block (i, j) is a shift by -ij."""
    check_count("the prime", prime, 2)
    check_size(1, prime**2, sparse=True)
    if any(prime % divisor == 0 for divisor in range(2, prime)):
        raise InputError(f"an array code needs a prime, not {prime}")
    check_count("block_rows", block_rows, 1, prime)
    shifts = [[-i * j % prime for j in range(prime)] for i in range(block_rows)]
    rank = block_rows * (prime - 1) + 1
    return quasi_cyclic(shifts, prime, f"ldpc_{prime**2}_{prime**2 - rank}")


def regular_ldpc(n: int, column_weight: int = 3, row_weight: int = 6, *, seed: int = 0) -> Code:
    """A random regular code without 4-cycles, the same for a seed on every machine."""
    check_count("column_weight", column_weight, 1)
    check_count("row_weight", row_weight, column_weight + 1)
    check_count("seed", seed, 0, 2**32 - 1)
    m, remainder = divmod(n * column_weight, row_weight)
    check_size(m, n)
    if remainder:
        raise InputError(f"the row weight {row_weight} must divide {n} x {column_weight} edges")
    # RandomState, unlike Generator, promises the same stream in every NumPy release.
    random = np.random.RandomState(seed)
    for _ in range(500 if row_weight * (column_weight - 1) < m else 0):
        if (matrix := _grow(m, n, column_weight, row_weight, random)) is not None:
            code = Code(matrix)
            code.name = f"regular_{n}_{code.k}" + (f"_seed{seed}" if seed else "")
            return code
    raise InputError(
        f"found no ({column_weight}, {row_weight})-regular code of length {n} without 4-cycles"
    )


def _grow(
    m: int, n: int, column_weight: int, row_weight: int, random: np.random.RandomState
) -> BitMatrix | None:
    """Gives each column the emptiest checks that share no earlier column; None if stuck."""
    matrix = np.zeros((m, n), np.uint8)
    share_a_column = np.eye(m, dtype=bool)
    weights = np.zeros(m, int)
    for column in range(n):
        allowed = weights < row_weight
        chosen = []
        for _ in range(column_weight):
            if not allowed.any():
                return None
            emptiest = np.flatnonzero(allowed & (weights == weights[allowed].min()))
            chosen.append(emptiest[random.randint(len(emptiest))])
            allowed &= ~share_a_column[chosen[-1]]
        matrix[chosen, column] = 1
        weights[chosen] += 1
        share_a_column[np.ix_(chosen, chosen)] = True
    return matrix
