"""For each frame, the least reliable independent columns of H as a basis.

Columns are packed into 32-bit words, so that eliminating is XORs across the lanes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ecc_jax.codes import Code, tanner
from ecc_jax.shapes import Bits, Packed, Tree, Values, Words

_LAST = 2**31 - 1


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


class Tableau(NamedTuple):
    """A word, and what flipping its k free bits does and costs. Slot k stands for no flip."""

    start: Bits
    free: Int[Array, "slots frames"]
    columns: UInt32[Array, "words slots frames"]
    costs: Float[Array, "slots frames"]
    syndrome: UInt32[Array, "words frames"]
    pivots: Int[Array, "rank frames"]
    row_costs: Float[Array, "rank frames"]

    def moved(self, slots: Int[Array, "flips frames"]) -> "Tableau":
        """The tableau of the word with these free bits flipped; twice is not at all."""
        lanes, numbers = jnp.arange(slots.shape[1]), jnp.arange(len(self.free))[:, None]
        flipped = functools.reduce(jnp.logical_xor, [numbers == row for row in slots])
        bits = jnp.arange(len(self.start))[:, None]
        flips = functools.reduce(jnp.logical_xor, [bits == row for row in self.free[slots, lanes]])
        return self._replace(
            start=self.start ^ flips,
            costs=jnp.where(flipped, -self.costs, self.costs),
            syndrome=self.syndrome ^ jnp.bitwise_xor.reduce(self.columns[:, slots, lanes], axis=1),
        )

    def codeword(self) -> Bits:
        """The one that agrees with the start in all free bits."""
        rows, lanes = unpack(self.syndrome, len(self.pivots)), jnp.arange(self.start.shape[1])
        return self.start ^ jnp.zeros_like(self.start).at[self.pivots, lanes].set(rows)


def tableau(code: Code, guide: Words, llr: Words) -> Tableau:
    """Starts from the guide's decisions, in the basis of its least reliable bits."""
    start, lanes = guide < 0, jnp.arange(llr.shape[1])
    basis, costs = eliminate(code, start, jnp.abs(guide)), jnp.where(start, -llr, llr)
    is_free = basis.is_free(code.n)
    places = jnp.where(is_free, jnp.cumsum(is_free, axis=0, dtype=jnp.int32) - 1, code.k + 1)
    # Slot k points past the last bit, where column and cost read as 0.
    free = jnp.full((code.k + 1, len(lanes)), code.n, jnp.int32)
    free = free.at[places, lanes].set(jnp.arange(code.n, dtype=jnp.int32)[:, None], mode="drop")
    return Tableau(
        start,
        free,
        basis.columns[:, :-1].at[:, free, lanes].get(mode="fill", fill_value=0),
        costs.at[free, lanes].get(mode="fill", fill_value=0),
        basis.columns[:, -1],
        basis.pivots,
        costs[basis.pivots, lanes],
    )


def eliminate(code: Code, start: Bits, reliability: Words) -> Basis:
    """Gauss-Jordan elimination; each row in turn takes the least reliable column that has it.

    That greedy choice gives the same basis as taking the columns in sorted order.
    """
    reduced, frames = _independent_checks(code), start.shape[1]
    fixed = pack(jnp.asarray(reduced, bool))[..., None]
    syndrome = pack(tanner.multiply(reduced, start))[:, None]
    columns = jnp.concatenate([jnp.broadcast_to(fixed, (*fixed.shape[:2], frames)), syndrome], 1)
    # Floats that are not negative are ordered as their bits are. With the column's index in place
    # of the last few, one minimum finds the pivot.
    index_mask = 2 ** code.n.bit_length() - 1
    keys = jax.lax.bitcast_convert_type(reliability, jnp.int32) & ~index_mask
    keys |= jnp.arange(code.n, dtype=jnp.int32)[:, None]
    keys = jnp.pad(keys, ((0, 1), (0, 0)), constant_values=_LAST)

    def reduce_row(row: Array, carry: Tree) -> Tree:
        current, others, pivots = carry
        shift = (row % 32).astype(jnp.uint32)
        # All ones where the column lacks the row.
        lacks = (current >> shift & 1) - 1
        pivot = jnp.min(keys | (lacks >> 1).astype(jnp.int32), axis=0) & index_mask
        own, rest = (
            jnp.take_along_axis(part, jnp.expand_dims(pivot, range(part.ndim - 1)), -2, mode="clip")
            for part in (current, others)
        )
        return (
            current ^ (own ^ jnp.uint32(1) << shift) & ~lacks,
            others ^ rest & ~lacks,
            jax.lax.dynamic_update_index_in_dim(pivots, pivot, row, 0),
        )

    def reduce_word(word: Array, carry: Tree) -> Tree:
        # The words take turns at the front, since a loop vectorises only over a fixed one.
        columns, pivots = carry
        rows = 32 * word, jnp.minimum(32 * word + 32, len(reduced))
        current, others, pivots = jax.lax.fori_loop(
            *rows, reduce_row, (columns[0], columns[1:], pivots)
        )
        return jnp.concatenate([others, current[None]]), pivots

    unreduced = columns, jnp.zeros((len(reduced), frames), jnp.int32)
    return Basis(*jax.lax.fori_loop(0, len(columns), reduce_word, unreduced))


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


def weigh(
    packed: UInt32[Array, "words candidates frames"], row_costs: Float[Array, "rank frames"]
) -> Float[Array, "candidates frames"]:
    """The summed cost of each candidate's set bits, in float32 adds rather than a matmul."""

    def add_word(total: Array, word: Array, costs: Array) -> Array:
        for bit, cost in enumerate(costs):
            total += jnp.where(word & np.uint32(1 << bit) != 0, cost, 0)
        return total

    whole = len(row_costs) // 32
    total = jnp.zeros(packed.shape[1:], jnp.float32)
    if whole:
        by_word = packed[:whole], row_costs[: 32 * whole].reshape(whole, 32, -1)
        total, _ = jax.lax.scan(lambda total, pair: (add_word(total, *pair), None), total, by_word)
    return add_word(total, packed[-1], row_costs[32 * whole :])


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
