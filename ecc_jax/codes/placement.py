"""Where in a codeword the message stands."""

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from ecc_jax.errors import InputError, check_choice
from ecc_jax.shapes import BitMatrix

POSITIONS = ("first", "last")
_MOST_RUNS = 8


def identity_columns(
    generator: BitMatrix, preferred: Int[np.ndarray, "k"]
) -> Int[np.ndarray, "k"] | None:
    """For each message bit, a column of G that sends it as it is; None unless all have one."""
    k, n = generator.shape
    sends = np.where(np.count_nonzero(generator, axis=0) == 1, generator.argmax(axis=0), -1)
    # A bit may be sent more than once, and a whole block is then the likelier meaning.
    for columns in (preferred, np.arange(k), np.arange(n - k, n)):
        if np.array_equal(sends[columns], np.arange(k)):
            return columns
    bits, columns = np.unique(sends, return_index=True)
    return columns[bits >= 0] if np.sum(bits >= 0) == k else None


def checked_positions(wanted: str | ArrayLike, n: int, k: int) -> Int[np.ndarray, "k"]:
    """The indices that "first", "last" or a list stands for."""
    if isinstance(wanted, str):
        check_choice("message_positions", wanted, POSITIONS)
        return np.arange(k) + (n - k) * (wanted == "last")
    positions = np.array(wanted)
    is_list = positions.shape == (k,) and positions.dtype.kind in "iu"
    if not is_list or len(np.intersect1d(positions, np.arange(n))) != k:
        raise InputError(f"message_positions must be {k} different indices from 0 to {n - 1}")
    return positions.astype(int)


def in_words(positions: Int[np.ndarray, "k"], n: int) -> str:
    """Such as "the first 4 bits" or "bits 2, 4 to 6 (from 0)"."""
    for name in POSITIONS:
        if np.array_equal(positions, checked_positions(name, n, len(positions))):
            return f"the {name} {len(positions)} bits"
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    rest = ", and on as in information_set" * (len(spans) > _MOST_RUNS)
    return f"bits {', '.join(spans[:_MOST_RUNS])}{rest} (counted from 0)"
