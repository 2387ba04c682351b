"""The encoder of a long sparse code, by substitution (Richardson and Urbanke, 2001).

Nearly every parity bit follows from one check. The few that do not are first taken as 0, and then
put right from the spare checks' syndrome, by a dense matrix of only their own size.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, UInt8

from ecc_jax.codes import gf2, matrices, peeling
from ecc_jax.codes.matrices import Sparse
from ecc_jax.codes.peeling import Peeling
from ecc_jax.shapes import BitMatrix

LARGEST_GAP = 4096
_SMALL_GAP = 1024


class Substitution(NamedTuple):
    """A program over rows of bits: the message, the guessed bits, a zero, and each step's bits."""

    positions: Int[np.ndarray, "k"]
    steps: Int[np.ndarray, "steps degree width"]
    """The rows that add up to each bit of a step."""
    spare: Int[np.ndarray, "degree gap"]
    correction: BitMatrix
    rows: Int[np.ndarray, "n"]
    """Where each bit of the codeword ends up."""

    def encode(self, messages: UInt8[gf2.AnyArray, "... k"]) -> UInt8[gf2.AnyArray, "... n"]:
        """The codewords."""
        library, gap = gf2.library_of(messages), len(self.correction)
        free = library.pad(messages.reshape(-1, len(self.positions)).T, ((0, gap), (0, 0)))
        if gap:
            syndrome = _parity(self._solved(free)[self.spare])
            free = library.concatenate([free[:-gap], gf2.multiply(syndrome.T, self.correction).T])
        return self._solved(free)[self.rows].T.reshape(*messages.shape[:-1], len(self.rows))

    def _solved(self, free: Any) -> Any:
        count, _, width = self.steps.shape
        word = gf2.library_of(free).pad(free, ((0, 1 + count * width), (0, 0)))
        starts = len(free) + 1 + width * np.arange(count, dtype=np.int32)

        def traced_step(word: Any, step: Any) -> tuple[Any, None]:
            terms = word.at[step[0]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jax.lax.dynamic_update_slice_in_dim(word, _parity(terms), step[1], 0), None

        if gf2.is_traced(free):
            return jax.lax.scan(traced_step, word, (self.steps, starts))[0]
        for terms, start in zip(self.steps, starts, strict=True):
            word[start : start + width] = _parity(word[terms])
        return word


def of(matrix: Sparse) -> Substitution | None:
    """With the parity bits at the front or the back, if few checks are then to spare."""
    m, n = matrix.shape
    best, limit = None, _SMALL_GAP
    for unknown in (np.arange(n) < m, np.arange(n) >= n - m):
        if found := peeling.peel(matrix, unknown, limit):
            best, limit = (found, unknown), len(found.spare) - 1
    anywhere = np.ones(n, bool)
    found, unknown = best or (peeling.peel(matrix, anywhere, LARGEST_GAP), anywhere)
    return _compiled(matrix, found, np.flatnonzero(~unknown).tolist()) if found else None


def peeled_for(matrix: Sparse, positions: Int[np.ndarray, "k"]) -> Substitution | None:
    """With the message in these bits, in this order, if the checks allow; None if it costs much."""
    unknown: Bool[np.ndarray, "n"] = ~np.isin(np.arange(matrix.shape[1]), positions)
    found = peeling.peel(matrix, unknown, LARGEST_GAP)
    return _compiled(matrix, found, positions.tolist(), keeps_order=True) if found else None


def _compiled(
    matrix: Sparse, found: Peeling, known: list[int], keeps_order: bool = False
) -> Substitution:
    n = matrix.shape[1]
    # The guessed bits come first, so that they are the ones that the spare checks decide.
    free = np.setdiff1d(np.arange(n), found.bits + known).tolist() + known
    decided, spare, correction = _closing(peeling.spare_checks(matrix, found, free))
    guessed, positions = np.array(free, int)[decided], np.delete(np.array(free, int), decided)
    positions = positions if keeps_order else np.sort(positions)

    slots, width = _schedule(matrix, found)
    zero = len(free)
    rows = np.full(n + 1, zero, np.int32)
    rows[np.concatenate([positions, guessed])] = np.arange(zero)
    rows[found.bits] = zero + 1 + slots
    table = rows[matrices.padded_rows(matrix)]
    # A bit's own row is still 0 when its check is summed.
    steps = np.full((len(table), (slots.max(initial=0) // width + 1) * width), zero, np.int32)
    steps[:, slots] = table[:, found.checks]
    steps = steps.reshape(len(table), -1, width).swapaxes(0, 1)
    return Substitution(positions, steps, table[:, found.spare][:, spare], correction, rows[:n])


def _closing(spare: BitMatrix) -> tuple[Int[np.ndarray, "gap"], Int[np.ndarray, "gap"], BitMatrix]:
    """The first independent columns, as many independent rows, and the inverse where they meet."""
    _, columns = gf2.row_reduce(spare[:, : len(spare) + 64])
    if len(columns) < len(spare):
        _, columns = gf2.row_reduce(spare)
    if not len(columns):
        return columns, columns, np.zeros((0, 0), np.uint8)
    _, rows = gf2.row_reduce(spare[:, columns].T)
    return columns, rows, gf2.inverse(spare[np.ix_(rows, columns)]).T


def _schedule(matrix: Sparse, found: Peeling) -> tuple[Int[np.ndarray, "solved"], int]:
    """Each solved bit's slot, in steps of one width whose bits do not depend on each other."""
    bits_of, depth_of = peeling.lists(matrix), [0] * matrix.shape[1]
    for bit, check in zip(found.bits, found.checks, strict=True):
        depth_of[bit] = 1 + max(depth_of[other] for other in bits_of[check])
    depths = np.array(depth_of)[found.bits]
    sizes = np.bincount(depths, minlength=2)
    width = max(-(-len(depths) // (len(sizes) - 1)), 1)
    padding = np.cumsum(-sizes % width)
    slots = np.argsort(np.argsort(depths, kind="stable"))
    return slots + padding[depths - 1], width


def _parity(terms: Any) -> Any:
    return terms.sum(axis=0, dtype=np.uint8) & 1
