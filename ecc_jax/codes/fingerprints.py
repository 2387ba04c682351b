"""The pieces of a code's digests. Results store those, so none of this may ever change."""

import hashlib

import numpy as np
from jaxtyping import Int, Shaped, UInt8

from ecc_jax.codes.matrices import Sparse
from ecc_jax.codes.transmission import Transmission


def digest(*arrays: Shaped[np.ndarray, "..."]) -> str:
    """Of some arrays of bits."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(str(array.shape).encode() + np.packbits(array.astype(bool)).tobytes())
    return summary.hexdigest()[:16]


def digits(indices: Int[np.ndarray, "indices"]) -> UInt8[np.ndarray, "digits"]:
    """Whole numbers as bits."""
    return np.unpackbits(indices.astype(">u4").view(np.uint8))


def of_sparse(checks: Sparse) -> list[UInt8[np.ndarray, "digits"]]:
    """A matrix that is too large to write out."""
    return [digits(checks.indptr), digits(checks.indices)]


def of_order(transmission: Transmission) -> list[Shaped[np.ndarray, "digits"]]:
    """The order in which the bits are sent; nothing if it is the codeword's own."""
    if transmission.is_in_order:
        return []
    parts = transmission.interleaved
    return [digits(transmission.sent), np.full(max(parts, 1), parts)]
