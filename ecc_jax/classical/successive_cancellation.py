"""Successive-cancellation list decoding of polar codes, with the min-sum path metric.

Each path sets its parity-check bits as it goes, and a CRC picks among the paths at the end.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, UInt32

from ecc_jax import channels, codes, storage
from ecc_jax.codes import Code, gf2, polar_codes, tanner
from ecc_jax.codes.nr.polar import subblock_order
from ecc_jax.decoding.decoder import Decoder, Tuning, static
from ecc_jax.decoding.state import State, belief_of
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime import devices
from ecc_jax.shapes import BitMatrix, Bits, Flags, Values, Words

MAX_LIST_SIZE = 4096
_MAX_OUTER_CHECKS = 32
_UNUSED = 1e30
_KNOWN_ZERO = 1e12


class _Structure(NamedTuple):
    order: Int[np.ndarray, "length"]
    """The order of the bits in which the code is u F^(x)log2(length); n marks a shortened one."""
    frozen: Bool[np.ndarray, "length"]
    outer_checks: int
    """Constraints beyond the frozen bits, such as a CRC."""
    feeds: UInt32[np.ndarray, "length"]
    """For each bit of u, a mask of the parity-check bits that it is a term of."""
    marks: UInt32[np.ndarray, "length"]
    """For each parity-check bit, its own digit of that mask."""


class _Parities(NamedTuple):
    """A subtree's `feeds` and `marks`, and each path's sums so far."""

    feeds: UInt32[Array, "length"]
    marks: UInt32[Array, "length"]
    sums: UInt32[Array, "paths frames"]


class _Paths(NamedTuple):
    bits: Bool[Array, "length paths frames"]
    parents: Int[Array, "paths frames"]
    """Which of the paths that entered the node each one continues."""
    metrics: Float[Array, "paths frames"]
    dropped: Values
    """The least metric that a path had when it left the list."""
    sums: UInt32[Array, "paths frames"] | None


class SuccessiveCancellation(Decoder):
    """One step: the likeliest path that passes every check, or else the likeliest."""

    list_size: int = static(8)
    parity_check_bits: int = static(0)
    """Those that come before the last free bit, as 5G's do. Each path sets them as it goes."""

    @property
    def tuning(self) -> Tuning:
        return Tuning(devices.lanes_for(self.code.n * self.list_size))

    def step(self, state: State) -> State:
        llr = state.memory.llr
        return self.advance(state, belief_of(self.likeliest(llr)[0], llr), state.memory)

    def likeliest(self, llr: Words) -> tuple[Bits, Flags]:
        """The best path's word, and whether it is proved ML: no path's metric ever falls."""
        structure = _structure(self.code)
        n, frames = llr.shape
        metrics = jnp.full((self.list_size, frames), _UNUSED, jnp.float32).at[0].set(0)
        ordered = llr.at[structure.order].get(mode="fill", fill_value=_KNOWN_ZERO)
        copies = jnp.broadcast_to(ordered[:, None], (len(ordered), *metrics.shape))
        parities = None
        if self.parity_check_bits:
            sums = jnp.zeros(metrics.shape, jnp.uint32)
            parities = _Parities(jnp.asarray(structure.feeds), jnp.asarray(structure.marks), sums)
        frozen = jnp.asarray(structure.frozen)
        bits, _, metrics, dropped, _ = _node(copies, frozen, metrics, parities)
        bits = bits[np.argsort(structure.order)[:n]]
        if structure.outer_checks:
            passes = tanner.is_codeword(self.code, bits.reshape(n, -1)).reshape(metrics.shape)
            metrics = jnp.where(passes | ~jnp.any(passes, axis=0), metrics, jnp.inf)
        best = _follow(bits, jnp.argmin(metrics, axis=0)[None])[:, 0]
        passes = tanner.is_codeword(self.code, best)
        return best, passes & (jnp.min(metrics, axis=0) <= dropped)

    def describe(self) -> dict[str, Any]:
        aided = _structure(self.code).outer_checks > 0
        name = "SC" if self.list_size == 1 else f"{'CA-' * aided}SCL-{self.list_size}"
        checked = {"parity_check_bits": self.parity_check_bits} if self.parity_check_bits else {}
        return {"kind": "scl", "name": name, "list_size": self.list_size} | checked


def scl(code: Code | storage.PathLike, list_size: int = 8) -> Decoder:
    """SC-list decoding: plain SC with a list of 1, and CRC-aided when the code has a CRC.

    The frozen set is read from the code, so Reed-Muller codes and users' files work too.
    """
    code = codes.get(code)
    check_count("list_size", list_size, 1, MAX_LIST_SIZE)
    structure = _structure(code)
    size, count = (
        min(list_size, 2 ** (code.k + structure.outer_checks)),
        (structure.marks > 0).sum(),
    )
    return SuccessiveCancellation(code, list_size=size, parity_check_bits=int(count))


@functools.lru_cache(maxsize=8)
def _structure(code: Code) -> _Structure:
    """The frozen set, in whichever of the natural and the bit-reversed order decodes better."""
    options = []
    for order in _orders(code):
        words = np.pad(code.generator, ((0, 0), (0, 1)))[:, order]
        used = (inputs := gf2.polar_transform(words)).max(axis=0) > 0
        risk = scipy.special.logsumexp(polar_codes.log_bhattacharyya(len(order))[used])
        options.append((risk, order, inputs, used))
    if options:
        _, order, inputs, used = min(options, key=lambda option: option[0])
        if not used.all() and (outer_checks := int(used.sum()) - code.k) <= _MAX_OUTER_CHECKS:
            return _Structure(order, ~used, outer_checks, *_parity_masks(inputs))
    raise InputError(f"SC-list decoding needs a polar or Reed-Muller code; {code.name} is not one")


def _parity_masks(inputs: BitMatrix) -> UInt32[np.ndarray, "2 length"]:
    """A CRC after the last free bit is left to the end, where it only picks among the paths."""
    reduced, free = gf2.row_reduce(inputs)
    sums = np.setdiff1d(np.flatnonzero(reduced[:, : free[-1]].any(axis=0)), free)
    masks = np.zeros((2, inputs.shape[1]), np.uint32)
    masks[1, sums] = 1 << np.arange(len(sums))
    masks[0, free] = reduced[:, sums] @ masks[1, sums]
    return masks


def _orders(code: Code) -> list[Int[np.ndarray, "length"]]:
    """Where the bits may stand in a mother code. A rate-matched one is taken as 5G's."""
    length = 1 << (code.n - 1).bit_length()
    if code.is_long or code.transmission.interleaved:
        return []
    if code.transmission.is_in_order:
        return [polar_codes.bit_reversal(length), np.arange(length)] * (length == code.n)
    if length == code.n:
        return [np.arange(length)]
    order = np.full(max(length, 32), code.n)
    order[np.sort(subblock_order(len(order))[: code.n])] = np.arange(code.n)
    return [order]


def _node(
    llr: Float[Array, "length paths frames"],
    frozen: Bool[Array, "length"],
    metrics: Float[Array, "paths frames"],
    parities: _Parities | None,
) -> _Paths:
    """Decodes a subtree. Both halves share one loop body, so the program grows as log n."""
    same = jax.lax.broadcasted_iota(jnp.int32, metrics.shape, 0)
    half, none_dropped = len(llr) // 2, jnp.full_like(metrics[0], _UNUSED)
    sums = parities.sums if parities else None

    def cost_of(bit: bool) -> Float[Array, "paths frames"]:
        return metrics + jnp.sum(jnp.maximum(llr if bit else -llr, 0), axis=0)

    def all_frozen() -> _Paths:
        return _Paths(jnp.zeros(llr.shape, bool), same, cost_of(False), none_dropped, sums)

    def repetition() -> _Paths:
        both = [cost_of(False), cost_of(True)]
        if parities:
            mark = parities.marks[-1]
            wrong = parities.sums & mark != 0, ~parities.sums & mark != 0
            both = [jnp.where(no, _UNUSED, cost) for no, cost in zip(wrong, both, strict=True)]
        costs, chosen = _least(jnp.concatenate(both), len(same) + 1)
        is_one = chosen[:-1] >= len(same)
        parents = chosen[:-1] - len(same) * is_one
        fed = None
        if parities:
            fed = _follow(parities.sums[None], parents)[0] ^ is_one * parities.feeds[-1]
        return _Paths(jnp.broadcast_to(is_one, llr.shape), parents, costs[:-1], costs[-1], fed)

    def first_llr(_: _Paths) -> Array:
        upper, lower = llr[:half], llr[half:]
        return channels.modulate((upper < 0) != (lower < 0)) * jnp.minimum(abs(upper), abs(lower))

    def second_llr(first: _Paths) -> Array:
        followed = _follow(llr, first.parents)
        return followed[half:] + jnp.where(first.bits, -followed[:half], followed[:half])

    def descend(side: Array, latest: tuple[_Paths, _Paths]) -> tuple[_Paths, _Paths]:
        inputs = jax.lax.cond(side == 0, first_llr, second_llr, latest[1])
        inner = None
        if parities and latest[1].sums is not None:
            feeds, marks = (part.reshape(2, half)[side] for part in parities[:2])
            inner = _Parities(feeds, marks, latest[1].sums)
        return latest[1], _node(inputs, frozen.reshape(2, half)[side], latest[1].metrics, inner)

    def split() -> _Paths:
        empty = _Paths(jnp.zeros(llr[:half].shape, bool), same, metrics, none_dropped, sums)
        first, second = jax.lax.fori_loop(0, 2, descend, (empty, empty))
        bits = jnp.concatenate([_follow(first.bits, second.parents) ^ second.bits, second.bits])
        parents = _follow(first.parents[None], second.parents)[0]
        dropped = jnp.minimum(first.dropped, second.dropped)
        return _Paths(bits, parents, second.metrics, dropped, second.sums)

    kind = jnp.where(jnp.all(frozen), 0, jnp.where(jnp.all(frozen[:-1]), 1, 2))
    return jax.lax.switch(
        kind, [all_frozen, repetition, split] if half else [all_frozen, repetition]
    )


def _least(costs: Float[Array, "candidates frames"], count: int) -> tuple[Array, Array]:
    """The least costs in order, and which they were; of equal ones the earlier comes first."""
    if len(costs) > 32:
        negated, chosen = jax.lax.top_k(-costs.T, count)
        return -negated.T, chosen.T
    # For a short list, comparing all pairs vectorises over the frames, and sorting does not.
    costs, numbers = devices.materialise(costs), jnp.arange(len(costs))[:, None, None]
    is_before = jnp.where(numbers < numbers[:, 0], costs[:, None] <= costs, costs[:, None] < costs)
    ranks = devices.materialise(jnp.sum(is_before, axis=0, dtype=jnp.int32))
    is_chosen = ranks[:, None] == jnp.arange(count)[:, None]
    return jnp.sum(jnp.where(is_chosen, costs[:, None], 0), axis=0), jnp.sum(
        is_chosen * numbers, axis=0
    )


def _follow(values: Array, parents: Int[Array, "paths frames"]) -> Array:
    """Each path's copy of its parent's `[length, paths, frames]` values."""
    if values.shape[1] > 8:
        return jnp.take_along_axis(values, parents[None], axis=1, mode="promise_in_bounds")
    # For a short list, selects that vectorise over the frames beat a gather.
    followed = jnp.broadcast_to(values[:, :1], (len(values), *parents.shape))
    for path in range(1, values.shape[1]):
        followed = jnp.where(parents == path, values[:, path : path + 1], followed)
    return followed
