"""Exact GF(2) arithmetic and message passing on a code's graph, with frames last."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ecc_jax.codes import Code, matrices
from ecc_jax.codes.matrices import Sparse
from ecc_jax.runtime import bitwise
from ecc_jax.runtime.devices import materialise, on_cpu, platform
from ecc_jax.shapes import Bits, Checks, Flags, Words

LEAST_LANES = 32
"""For message passing: with fewer, a CPU's vector units idle, which outweighs the cache."""

_LARGEST_TANH = 1 - 2.0**-23
_MOST_DENSE_CHECKS, _MOST_ONE_HOT_ENTRIES = 256, 2**24
_MOST_PADDING, _MOST_CHECK_PADDING = 3, 1.3

Group: TypeAlias = tuple[slice, Int[np.ndarray, "checks"]]
"""An index into a graph's `columns`: some checks, and the slots that they use."""


class Graph(NamedTuple):
    """A 0/1 matrix as lists of neighbours, padded to the largest degree.

    An edge is a slot of `columns`; `edges` lists each column's slots, flattened. With both,
    sums in either direction are gathers, which are far faster than scatters.
    """

    columns: Int[np.ndarray, "row_degree rows"]
    has_column: Bool[np.ndarray, "row_degree rows"]
    edges: Int[np.ndarray, "column_degree columns"]
    has_edge: Bool[np.ndarray, "column_degree columns"]


def graph_of(matrix: Shaped[np.ndarray, "rows columns"] | Sparse) -> Graph:
    """The neighbour lists of a matrix."""
    rows, columns = matrix.nonzero()
    table, present, slots = _padded(rows, columns, matrix.shape[0])
    order = np.argsort(columns, kind="stable")
    edges = (slots * matrix.shape[0] + rows)[order]
    return Graph(table, present, *_padded(columns[order], edges, matrix.shape[1])[:2])


@functools.lru_cache(maxsize=32)
def graph(code: Code) -> Graph:
    """The Tanner graph: rows are checks, columns are bits."""
    return graph_of(code.checks)


@functools.lru_cache(maxsize=32)
def degree_groups(code: Code) -> tuple[list[Group], Graph]:
    """The checks in groups of like degree, if that spares much padding.

    The graph's `edges` count through the groups' slots, one group after another.
    """
    lists = graph(code)
    degrees = lists.has_column.sum(axis=0)
    classes = np.ceil(2 * np.log2(np.maximum(degrees, 1)))
    classes *= lists.columns.size > _MOST_CHECK_PADDING * degrees.sum()
    groups = [(slice(degrees[checks].max()), checks) for checks in _members(classes)]
    slots = np.arange(lists.columns.size).reshape(lists.columns.shape)
    order = np.concatenate([slots[group].ravel() for group in groups])
    places = np.zeros(slots.size, np.int32)
    places[order] = np.arange(len(order))
    return groups, lists._replace(edges=places[lists.edges])


@functools.lru_cache(maxsize=8)
def layers(
    code: Code, is_even: bool = False
) -> tuple[Int[np.ndarray, "layers checks"], Int[np.ndarray, "layers degree checks"]]:
    """Groups of checks that share no bit, padded with m; and their bits, padded with n."""
    return matrices.layer_rows(code.checks, is_even), matrices.layer_table(code.checks, is_even)


def _members(classes: Shaped[np.ndarray, "nodes"]) -> list[Int[np.ndarray, "members"]]:
    return [np.flatnonzero(classes == each) for each in np.unique(classes)]


def take(values: Shaped[Array, "rows ..."], indices: Int[np.ndarray | Array, "*shape"]) -> Array:
    """Rows of `values`, without the cost of a bounds check."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_by_matmul(
    values: Float[Array, "rows width"], indices: Int[np.ndarray | Array, "*shape"]
) -> Float[Array, "*shape width"]:
    """Rows of `values` for a GPU, where a gather's gradient is added up in no fixed order."""
    last = len(values) - 1
    chosen = jax.nn.one_hot(jnp.minimum(indices, last), len(values), dtype=values.dtype)
    return jnp.matmul(chosen, values, precision="highest")


def multiply(
    left: Shaped[np.ndarray | Array, "rows inner"],
    right: Shaped[np.ndarray | Array, "inner columns"],
) -> Bool[Array, "rows columns"]:
    """The product modulo 2, at a precision that keeps it exact on a TPU or GPU."""
    sums = jnp.matmul(
        jnp.asarray(left).astype(jnp.float32),
        jnp.asarray(right).astype(jnp.float32),
        precision="highest",
    )
    return sums.astype(jnp.int32) & 1 == 1


def syndrome(code: Code, bits: Bits) -> Checks:
    """Which checks each word fails."""
    lists = graph(code)
    if on_cpu() and 32 < code.n <= bitwise.MOST_BITS:
        return bitwise.multiply(code.parity_check, bits)
    if len(lists.columns) * 8 > code.n and not code.is_long:
        return multiply(code.parity_check, bits)
    # Floats, and a row of padding in place of a mask, keep the gather vectorised.
    signs = jnp.where(bits, jnp.float32(-1), jnp.float32(1))
    if not lists.has_column.all():
        signs = materialise(jnp.pad(signs, ((0, 1), (0, 0)), constant_values=1))
    columns = np.where(lists.has_column, lists.columns, code.n)
    return materialise(jnp.prod(take(signs, columns), axis=0)) < 0


def is_codeword(code: Code, bits: Bits) -> Flags:
    """Whether each word passes every check."""
    return bitwise.none_of(syndrome(code, bits))


def rows_are_codewords(code: Code, words: Bool[Array, "frames n"]) -> Flags:
    """`is_codeword` with the frames first. Unless H is large, a matmul beats transposing them."""
    if code.m > _MOST_DENSE_CHECKS:
        return is_codeword(code, words.T)
    return ~jnp.any(multiply(words, code.parity_check.T), axis=1)


def encode(code: Code, messages: Bool[Array, "k frames"]) -> Bits:
    """A codeword for each message, the same one whatever the form of H."""
    if code.is_long:
        return jnp.asarray(code.encode(messages.T)).T == 1
    return multiply(code.generator.T, messages)


def sum_at_bits(lists: Graph, messages: Shaped[Array, "*slots frames"], dtype: Any = None) -> Words:
    """Each bit's total of the messages on its edges."""
    flat = messages.reshape(-1, messages.shape[-1])

    def total(rows: slice, bits: slice | np.ndarray) -> Words:
        arriving = take(flat, lists.edges[rows, bits])
        return jnp.sum(jnp.where(lists.has_edge[rows, bits][..., None], arriving, 0), 0, dtype)

    degrees = lists.has_edge.sum(axis=0)
    if lists.edges.size <= _MOST_PADDING * degrees.sum():
        return total(slice(None), slice(None))
    # As in 5G's codes, a few bits have most of the edges, so like degrees are summed together.
    sizes = 2 ** np.ceil(np.log2(np.maximum(degrees, 1))).astype(int)
    groups = [total(slice(sizes[bits[0]]), bits) for bits in _members(sizes)]
    places = np.argsort(np.concatenate(_members(sizes)))
    return take(materialise(jnp.concatenate([materialise(group) for group in groups])), places)


def sum_product(
    incoming: Float[Array, "degree checks frames"],
    present: Bool[np.ndarray | Array, "degree checks"],
) -> Float[Array, "degree checks frames"]:
    """The LLR that each check sends on each edge, given its other edges; at most 16.6."""
    others = product_of_others(jnp.tanh(incoming / 2), present)
    others = jnp.clip(others, -_LARGEST_TANH, _LARGEST_TANH)
    return jnp.log((1 + others) / (1 - others))


def saturated_sum_product(
    incoming: Float[Array, "degree checks frames"],
    present: Bool[np.ndarray | Array, "degree checks"],
    largest: float,
) -> Float[Array, "degree checks frames"]:
    """`sum_product` where all other edges are near certain: -log of the sum of their e^-|LLR|."""
    sizes = jnp.where(present[..., None], jnp.minimum(jnp.abs(incoming), largest), 2 * largest)
    is_least = jnp.arange(len(sizes))[:, None, None] == jnp.argmin(sizes, axis=0)
    without_least = -jax.nn.logsumexp(-jnp.where(is_least, 2 * largest, sizes), axis=0)
    least = jnp.min(sizes, axis=0)
    terms = jnp.exp(least - sizes)
    without_own = least - jnp.log(jnp.maximum(jnp.sum(terms, axis=0) - terms, 1))
    signs = jnp.where(present[..., None] & (incoming < 0), -1.0, 1.0).astype(incoming.dtype)
    sizes = jnp.clip(jnp.where(is_least, without_least, without_own), 0, largest)
    return jnp.prod(signs, axis=0) * signs * sizes


def product_of_others(
    soft: Float[Array, "degree checks frames"], present: Bool[np.ndarray | Array, "degree checks"]
) -> Float[Array, "degree checks frames"]:
    """For each edge, the product of the soft bits on its check's other edges."""
    # The floor lets a division leave out an edge's own factor even when its LLR is 0.
    soft = jnp.where(jnp.abs(soft) < 1e-9, 1e-9, soft)
    soft = jnp.where(present[..., None], soft, 1)
    return jnp.prod(soft, axis=0) / soft


def soft_syndrome(code: Code, llr: Words) -> Float[Array, "frames"]:
    """The mean over checks of -log P(the check holds), for independent bits.

    A check counts for at most 13.8, so value and gradient stay finite when saturated.
    """
    lists = graph(code)
    is_dense = platform() == "gpu" and lists.columns.size * code.n <= _MOST_ONE_HOT_ENTRIES
    rows_of = take_by_matmul if is_dense else take
    soft = jnp.where(lists.has_column[..., None], rows_of(jnp.tanh(llr / 2), lists.columns), 1)
    holds = (1 + jnp.prod(soft, axis=0)) / 2
    return -jnp.mean(jnp.log(jnp.maximum(holds, 1e-6)), axis=0)


def _padded(
    groups: Int[np.ndarray, "edges"], values: Int[np.ndarray, "edges"], count: int
) -> tuple[
    Int[np.ndarray, "degree count"], Bool[np.ndarray, "degree count"], Int[np.ndarray, "edges"]
]:
    """Lays values out by their ascending group: the table, where it is filled, and the slots."""
    slots = np.arange(len(groups)) - np.searchsorted(groups, groups)
    table = np.zeros((slots.max() + 1, count), np.int32)
    present = np.zeros(table.shape, bool)
    table[slots, groups] = values
    present[slots, groups] = True
    return table, present, slots
