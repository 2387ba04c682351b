"""Which encoder a parity-check matrix gets, and where it puts the message."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ecc_jax.codes import placement, substitution
from ecc_jax.codes.elimination import Elimination
from ecc_jax.codes.matrices import MAX_DENSE, Sparse, binary_matrix
from ecc_jax.codes.substitution import Substitution
from ecc_jax.errors import InputError

Encoder: TypeAlias = Elimination | Substitution

_LONGEST_SHORT = 4096
_LARGEST_DEGREE = 512


def of(
    checks: Sparse,
    name: str | None,
    generator: ArrayLike | None,
    message_positions: str | ArrayLike | None,
    dense: bool,
) -> Encoder:
    """Substitution for a long sparse H that allows it, and otherwise elimination."""
    if generator is not None and message_positions is not None:
        raise InputError("give a generator or message_positions, not both")
    if not checks.nnz:
        raise InputError("the parity-check matrix is all zeros")
    m, n = checks.shape
    degree = max(np.diff(checks.indptr).max(), np.bincount(checks.indices).max())
    is_long = n > _LONGEST_SHORT and degree <= _LARGEST_DEGREE and not dense and generator is None
    encoder = (is_long and substitution.of(checks)) or _eliminated(checks)
    if not (k := len(encoder.positions)):
        raise InputError(
            f"the {m} x {n} parity-check matrix has rank {n}, which leaves "
            "no message bits; is it transposed, or is it a generator (generator:FILE)?"
        )
    if generator is not None and isinstance(encoder, Elimination):
        rows = binary_matrix(generator, "the generator matrix")
        if rows.shape != (k, n) or (checks @ rows.T & 1).any():
            raise InputError(
                f"the generator matrix must be {k} x {n}, with rows that pass every check"
            )
        return encoder.following(rows)
    if message_positions is None:
        return encoder
    positions = placement.checked_positions(message_positions, n, k)
    moved = _moved(checks, encoder, positions)
    if not moved or not np.array_equal(moved.positions, positions):
        raise InputError(
            f"{name or 'the code'} cannot carry its message in {placement.in_words(positions, n)}: "
            "the checks tie some of those bits to each other"
        )
    return moved


def _moved(checks: Sparse, encoder: Encoder, positions: np.ndarray) -> Encoder | None:
    if np.array_equal(encoder.positions, positions):
        return encoder
    if isinstance(encoder, Elimination):
        return encoder.at(positions)
    return substitution.peeled_for(checks, positions) or _eliminated(checks).at(positions)


def _eliminated(checks: Sparse) -> Elimination:
    if max(checks.shape) > MAX_DENSE:
        raise InputError(
            f"past {MAX_DENSE:,} rows or columns, a code is encoded from its H alone, which needs "
            f"rows and columns of at most {_LARGEST_DEGREE} ones, and all but "
            f"{substitution.LARGEST_GAP:,} parity bits to follow from one check each; this one "
            "would need dense elimination"
        )
    return Elimination.of(checks.toarray())
