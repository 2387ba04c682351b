"""Matrices stored as the places of their ones: MatrixMarket files, and lists of index pairs."""

import io
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from ecc_jax.codes.matrices import check_size
from ecc_jax.files import arrays, text


def matrix_market(stream: IO[bytes]) -> Any:
    """The dense or sparse matrix of a MatrixMarket file."""
    lines = [line.strip() for _, line in text.lines(stream)]
    content = "\n".join([*lines, ""]).encode("ascii", "replace")
    with arrays.parsing("MatrixMarket"):
        rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(content))
        check_size(rows, columns, sparse=layout == "coordinate")
        if entries > 2 * len(lines):
            raise ValueError(f"its header promises {entries} entries")
        return scipy.io.mmread(io.BytesIO(content))


def from_pairs(values: Any) -> Any:
    """The matrix with a one at each (row, column), as MATLAB's `find` lists them; else None.

    Indices start at 1, or at 0 if there is a 0. A third column of ones may follow.
    """
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return None
    pairs = values.T if len(values) == 2 else values
    if pairs.shape[1] == 3 and np.all(pairs[:, 2] == 1):
        pairs = pairs[:, :2]
    if pairs.shape[1] != 2 or len(pairs) < 4 or not np.all((pairs >= 0) & (pairs < 2**31)):
        return None
    indices = pairs.astype(int) - (pairs.min() > 0)
    # What is left of a truncated alist starts with its sizes, the larger first.
    if np.any(pairs % 1) or indices.max() < 2 or pairs[0, 0] == pairs.max():
        return None
    if len(np.unique(indices, axis=0)) < len(indices):
        return None
    shape = tuple((indices.max(axis=0) + 1).tolist())
    check_size(*shape, sparse=True)
    return scipy.sparse.coo_array((np.ones(len(indices), np.uint8), tuple(indices.T)), shape)
