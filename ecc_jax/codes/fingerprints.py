"""Digests of a code. Results store them, so the digest of a code may never change."""

import hashlib
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int, Shaped, UInt8

from ecc_jax.shapes import BitMatrix

if TYPE_CHECKING:
    from ecc_jax.codes.code import Code


def of_code(code: "Code") -> str:
    """Of H, the graph, the encoder and what is sent."""
    if code.extended is not code:
        plain = code.under(code.checks).fingerprint.encode()
        return _digest(np.unpackbits(np.frombuffer(plain, np.uint8)), code.graph.toarray())
    positions = _digits(code.information_set)
    if code.is_long:
        return _digest(*_sparse_checks(code), code.punctured, positions, *_order(code))
    recovery = np.zeros(0) if code.recovery is None else code.recovery
    moved = [positions] if code.has_own_encoder and not recovery.size else []
    return _digest(code.parity_check, code.punctured, recovery, *moved, *_order(code))


def of_codewords(code: "Code", reduced: BitMatrix | None) -> str:
    """Of what is sent and the row-reduced H; or where there is none, of H as it stands."""
    checks = _sparse_checks(code) if reduced is None else [reduced]
    return _digest(*checks, code.punctured, *_order(code))


def _sparse_checks(code: "Code") -> list[UInt8[np.ndarray, "digits"]]:
    return [_digits(code.checks.indptr), _digits(code.checks.indices)]


def _order(code: "Code") -> list[Shaped[np.ndarray, "digits"]]:
    if code.transmission.is_in_order:
        return []
    parts = code.transmission.interleaved
    return [_digits(code.sent), np.full(max(parts, 1), parts)]


def _digits(indices: Int[np.ndarray, "indices"]) -> UInt8[np.ndarray, "digits"]:
    return np.unpackbits(indices.astype(">u4").view(np.uint8))


def _digest(*arrays: Shaped[np.ndarray, "..."]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode() + np.packbits(array.astype(bool)).tobytes())
    return digest.hexdigest()[:16]
