"""What counts as a binary matrix, and how large one may be."""

from typing import Any

import numpy as np
import scipy.sparse

from ecc_jax.errors import InputError
from ecc_jax.shapes import BitMatrix

MAX_SIZE = 32768
"""The most columns or rows of a matrix: H is held dense, a byte an entry."""


def check_size(rows: int, columns: int) -> None:
    """Refuses a matrix that is empty or too large, before it is allocated."""
    if min(rows, columns) < 1:
        raise InputError(f"a matrix of {rows} x {columns} is empty")
    if max(rows, columns) > MAX_SIZE:
        raise InputError(
            f"a matrix of {rows} x {columns} is past the limit of {MAX_SIZE} rows and columns"
        )


def binary_matrix(values: Any, what: str) -> BitMatrix:
    """A read-only uint8 copy of a dense or sparse matrix of any dtype that holds 0 and 1."""
    if not scipy.sparse.issparse(values):
        try:
            values = np.asarray(values)
        except ValueError:
            raise InputError(f"{what} has rows of different lengths") from None
    if values.ndim != 2:
        raise InputError(f"{what} must have two axes, not shape {values.shape}")
    check_size(*values.shape)
    if scipy.sparse.issparse(values):
        values = scipy.sparse.csr_array(values)
        values = (
            values.astype(np.uint8) if np.isin(values.data, (0, 1)).all() else values
        ).toarray()
    if values.dtype.kind in "SU":
        values = np.select(
            [np.char.strip(values.astype(str)) == bit for bit in "01"], [0, 1], np.nan
        )
    if values.dtype.kind not in "biufcO":
        raise InputError(f"{what} must hold numbers, not {values.dtype}")
    ones = values == 1
    if (wrong := ~ones & (values != 0)).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{what} is not binary: row {row + 1}, column {column + 1} holds {values[row, column]}"
        )
    matrix = np.ascontiguousarray(ones).view(np.uint8)
    matrix.flags.writeable = False
    return matrix
