"""Matrices stored as the places of their ones: MatrixMarket files, and lists of index pairs."""

import io
import re
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from jaxtyping import Float

from ecc_jax.codes.matrices import check_size
from ecc_jax.errors import InputError
from ecc_jax.files import arrays, tables, text

_ROW_NAMES, _COLUMN_NAMES = "row|r|i|check|chk|cn|cnode", "column|col|c|j|variable|var|bit|vn|vnode"
_NAME = r"({})s?(index|indices|ind|idx|id|no|number|node)*"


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


def by_header(values: Float[np.ndarray, "ones fields"], header: str) -> Any:
    """The rows and columns, in that order, if a header names them; else the values as they are."""
    apart = r"[,;|\t]" if re.search(r"[,;|\t]", header) else r"\s"
    names = [re.sub(r"[\W_]", "", name) for name in re.split(apart, header.lower())]
    names = list(filter(None, names))
    places = [
        [place for place, name in enumerate(names) if re.fullmatch(_NAME.format(stems), name)]
        for stems in (_ROW_NAMES, _COLUMN_NAMES)
    ]
    # A data frame's index has a column and no name.
    unnamed = values.shape[1] - len(names)
    if not 0 <= unnamed <= 1 or [len(each) for each in places] != [1, 1]:
        return _without_numbered_header(values)
    chosen = [place + unnamed for [place] in places]
    for other in np.delete(values, chosen, axis=1).T:
        if not (np.all(other == 1) or tables.is_counting(other)):
            raise InputError("beside rows and columns, a list of ones may hold only 1s or an index")
    return values[:, chosen]


def _without_numbered_header(values: Float[np.ndarray, "ones fields"]) -> Any:
    """pandas heads unnamed columns with 0 and 1, which would pass for one more pair."""
    first, rest = values[0].tolist(), values[1:]
    if first == [0, 1, 2] or (
        first == [0, 1] and len(rest) and (rest.min() > 0 or first in rest.tolist())
    ):
        return rest
    if first == [0, 1] and len(rest) and rest[0, 0] == 0 == rest[0, 1]:
        raise InputError(
            "the first line, 0 1, could be a one of H or a header; head the columns row,column"
        )
    return values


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
