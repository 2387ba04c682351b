"""For each frame, the least reliable independent columns of H as a basis.

Columns are packed into 32-bit words, so that eliminating is XORs across the lanes.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ecc_jax import tanner
from ecc_jax.codes import Code
from ecc_jax.shapes import Bits, Values, Words

Packed: TypeAlias = UInt32[Array, "words ... frames"]


class Basis(NamedTuple):
    """H in the form that each frame wants."""

    columns: UInt32[Array, "words columns frames"]
    """H's n columns and then the syndrome, in terms of the basis."""
    pivots: Int[Array, "rank frames"]
    """The bit that each row stands for."""

    def is_free(self, n: int) -> Bits:
        """Which bits are outside the basis."""
        frames = self.pivots.shape[1]
        return jnp.ones((n, frames), bool).at[self.pivots, jnp.arange(frames)].set(False)


def eliminate(code: Code, start: Bits, reliability: Words) -> Basis:
    """Gauss-Jordan elimination; each row in turn takes the least reliable column that has it.

    That greedy choice gives the same basis as taking the columns in sorted order.
    """
    reduced, frames = _independent_checks(code), start.shape[1]
    fixed = pack(jnp.asarray(reduced, bool))[..., None]
    syndrome = pack(tanner.multiply(reduced, start))[:, None]
    columns = jnp.concatenate([jnp.broadcast_to(fixed, (*fixed.shape[:2], frames)), syndrome], 1)
    positions = jnp.arange(code.n + 1, dtype=jnp.int32)[:, None]
    reliability = jnp.pad(reliability, ((0, 1), (0, 0)), constant_values=jnp.inf)

    def reduce_row(columns: Packed, row: Array) -> tuple[Packed, Array]:
        word, bit = row // 32, jnp.uint32(1) << (row % 32).astype(jnp.uint32)
        has_row = columns[word] & bit != 0
        offers = jnp.where(has_row, reliability, jnp.inf)
        pivot = first_least(offers)
        chosen = jnp.max(jnp.where(positions == pivot, columns, 0), axis=1)
        chosen ^= jnp.where(jnp.arange(len(columns))[:, None] == word, bit, 0)
        return jnp.where(has_row, columns ^ chosen[:, None], columns), pivot

    return Basis(*jax.lax.scan(reduce_row, columns, jnp.arange(len(reduced), dtype=jnp.int32)))


def undetermined(code: Code, erased: Bits) -> Bits:
    """The erased bits that the others and the checks do not fix."""
    basis = eliminate(code, jnp.zeros_like(erased), (~erased).astype(jnp.float32))
    loose = erased & basis.is_free(code.n)
    rows = jnp.bitwise_or.reduce(jnp.where(loose, basis.columns[:, :-1], 0), axis=1)
    return loose.at[basis.pivots, jnp.arange(erased.shape[1])].set(unpack(rows, len(basis.pivots)))


def unpack(packed: UInt32[Array, "words frames"], count: int) -> Bool[Array, "count frames"]:
    """The inverse of `pack`."""
    rows = np.arange(count)
    return packed[rows // 32] >> (rows % 32).astype(np.uint32)[:, None] & 1 == 1


def first_least(values: Float[Array, "options frames"]) -> Int[Array, "frames"]:
    """`argmin` as two plain reductions, which a CPU vectorises."""
    least: Values = jnp.min(values, axis=0)
    options = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return jnp.min(jnp.where(values == least, options, len(values) - 1), axis=0)


def pack(bits: Array) -> Packed:
    """Packs the first axis into words, lowest bit first."""
    padded = jnp.pad(bits, ((0, -len(bits) % 32), (0, 0))).astype(jnp.uint32)
    shifted = padded.reshape(-1, 32, bits.shape[1]) << jnp.arange(32, dtype=jnp.uint32)[:, None]
    return jnp.sum(shifted, axis=1, dtype=jnp.uint32)


@functools.lru_cache(maxsize=8)
def _independent_checks(code: Code) -> Int[np.ndarray, "rank n"]:
    return code.systematic().parity_check
