"""Ordered-statistics decoding (Fossorier and Lin, 1995), worked on the columns of H.

The least reliable independent columns of H become a basis. A candidate flips up to `order`
of the other k bits, and the basis bits follow from the syndrome that remains.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, UInt32

from ecc_jax import codes, tanner
from ecc_jax.classical.bases import Basis, eliminate, first_least, unpack
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, Received, State, belief_of, static
from ecc_jax.decoding.retry import Wrapper
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime import devices, storage
from ecc_jax.shapes import Bits, Tree, Words

MAX_CANDIDATES = 2**24
_CANDIDATES_A_BLOCK = 256


class OrderedStatistics(Decoder):
    """One step: the likeliest of all candidates up to the order."""

    order: int = static(2)

    @property
    def pool_size(self) -> int:
        return self.lanes or devices.lanes_for(self.code.n * (self.code.m // 32 + 8), least=32)

    def step(self, state: State) -> State:
        """Orders the bits by the state's belief, and ranks candidates by the channel's LLRs."""
        start, llr = state.belief < 0, state.memory.llr
        basis = eliminate(self.code, start, jnp.abs(state.belief))
        bits = start ^ _search(self.code, self.order, basis, jnp.where(start, -llr, llr))
        return State(belief_of(bits, llr), state.steps + 1, jnp.ones_like(state.done), state.memory)

    def describe(self) -> dict[str, Any]:
        return {"name": f"OSD-{self.order}", "order": self.order}


class Fallback(Wrapper):
    """Another decoder, then OSD on what it leaves unresolved. `steps` counts the first's."""

    rescuer: OrderedStatistics = struct.field(default=None)

    @property
    def pool_size(self) -> int:
        # Wide, so that the few frames left unresolved still fill OSD's lanes.
        return self.lanes or 32 * self.rescuer.pool_size

    def step(self, state: State) -> State:
        received: Received = state.memory
        belief, steps = self.run_inner(received, ~state.done)
        unresolved = ~state.done & ~self.is_settled(belief)

        def init(lanes: Tree) -> State:
            return self.rescuer.init(lanes[0])._replace(belief=lanes[1])

        batch = jax.tree.map(jnp.transpose, (received, belief))
        rescued, _ = self.rescuer.pool._replace(init=init).run(batch, unresolved, (belief.T, steps))
        return State(rescued.T, steps, jnp.ones_like(state.done), received)

    def describe(self) -> dict[str, Any]:
        inner = self.inner.record()
        order = self.rescuer.order
        return inner | {"name": f"{inner['name']} + OSD-{order}", "osd_order": order}


def osd(code: Code | storage.PathLike, order: int = 2) -> OrderedStatistics:
    """OSD. Order k is maximum likelihood, and a higher order is taken as k."""
    code = codes.get(code)
    check_count("order", order, 0)
    code.check_dense("OSD")
    order = min(order, code.k)
    candidates = itertools.accumulate(math.comb(code.k, weight) for weight in range(order + 1))
    if any(count > MAX_CANDIDATES for count in candidates):
        raise InputError(
            f"OSD of order {order} with k = {code.k} has over {MAX_CANDIDATES:,} candidates a "
            "frame; choose a lower order"
        )
    return OrderedStatistics(code, order=order)


def with_osd(decoder: Decoder, order: int = 1) -> Decoder:
    """Hands the frames that `decoder` leaves unresolved to OSD, ordered by its reliabilities."""
    return Fallback(decoder.code, inner=decoder, rescuer=osd(decoder.code, order))


def _search(code: Code, order: int, basis: Basis, costs: Words) -> Bits:
    """The cheapest flips that give a codeword, where flipping bit i costs `costs[i]`."""
    lanes = jnp.arange(costs.shape[1])
    is_free = basis.is_free(code.n)
    places = jnp.where(is_free, jnp.cumsum(is_free, axis=0, dtype=jnp.int32) - 1, code.k + 1)
    # Slot k stands for no flip: it points past the last bit, where column and cost read as 0.
    free = jnp.full((code.k + 1, len(lanes)), code.n, jnp.int32)
    free = free.at[places, lanes].set(jnp.arange(code.n, dtype=jnp.int32)[:, None], mode="drop")
    free_costs = costs.at[free, lanes].get(mode="fill", fill_value=0)
    free_columns = basis.columns[:, :-1].at[:, free, lanes].get(mode="fill", fill_value=0)
    syndrome, row_costs = basis.columns[:, -1], costs[basis.pivots, lanes]
    patterns = jnp.asarray(_patterns(code.k, order))

    def best_of_block(best: Tree, number: Array) -> tuple[Tree, None]:
        block = patterns[number]
        remainder = functools.reduce(
            jnp.bitwise_xor, [free_columns[:, slots] for slots in block], syndrome[:, None]
        )
        totals = sum(tanner.take(free_costs, slots) for slots in block) + _weigh(
            remainder, row_costs
        )
        least = jnp.min(totals, axis=0)
        winner = number * block.shape[1] + first_least(totals)
        return (jnp.minimum(least, best[0]), jnp.where(least < best[0], winner, best[1])), None

    none = jnp.full(len(lanes), jnp.inf, jnp.float32), jnp.zeros(len(lanes), jnp.int32)
    (_, winner), _ = jax.lax.scan(best_of_block, none, jnp.arange(len(patterns), dtype=jnp.int32))
    slots = patterns[winner // patterns.shape[2], :, winner % patterns.shape[2]].T
    remainder = functools.reduce(
        jnp.bitwise_xor, free_columns[:, slots, lanes].swapaxes(0, 1), syndrome
    )
    row_flips = unpack(remainder, len(row_costs))
    flips = jnp.zeros(costs.shape, bool).at[basis.pivots, lanes].set(row_flips)
    return flips.at[free[slots, lanes], lanes].set(True, mode="drop")


def _weigh(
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


@functools.lru_cache(maxsize=4)
def _patterns(k: int, order: int) -> Int[np.ndarray, "blocks order candidates"]:
    """Every choice of up to `order` slots below k, padded with k."""
    width = max(order, 1)
    choices = (
        choice + (k,) * (width - weight)
        for weight in range(order + 1)
        for choice in itertools.combinations(range(k), weight)
    )
    table = np.fromiter(itertools.chain.from_iterable(choices), np.int32).reshape(-1, width)
    blocks = -(-len(table) // _CANDIDATES_A_BLOCK)
    table = np.pad(table, ((0, -len(table) % blocks), (0, 0)), constant_values=k)
    return table.reshape(blocks, -1, width).swapaxes(1, 2)
