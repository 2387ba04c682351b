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
from jaxtyping import Array, Int

from ecc_jax import codes, storage
from ecc_jax.classical import bases
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.decoder import Decoder, Tuning, static
from ecc_jax.decoding.state import State, belief_of
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime import devices
from ecc_jax.shapes import Bits, Tree, Words

MAX_CANDIDATES = 2**24
_CANDIDATES_A_BLOCK = 256


class OrderedStatistics(Decoder):
    """One step: the likeliest of all candidates up to the order."""

    order: int = static(2)

    @property
    def tuning(self) -> Tuning:
        return Tuning(devices.lanes_for(self.code.n * (self.code.m // 32 + 8), least=32))

    def step(self, state: State) -> State:
        llr = state.memory.llr
        belief = belief_of(self.likeliest(llr, llr), llr)
        return State(belief, state.steps + 1, jnp.ones_like(state.done), state.memory)

    def likeliest(self, guide: Words, llr: Words) -> Bits:
        """Orders the bits by the guide's beliefs, and ranks candidates by the channel's LLRs."""
        tableau = bases.tableau(self.code, guide, llr)
        patterns = jnp.asarray(_patterns(self.code.k, self.order))
        return tableau.moved(_search(tableau, patterns)).codeword()

    def describe(self) -> dict[str, Any]:
        return {"kind": "osd", "name": f"OSD-{self.order}", "order": self.order}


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


def _search(
    tableau: bases.Tableau, patterns: Int[Array, "blocks order candidates"]
) -> Int[Array, "order frames"]:
    """The pattern that gives the cheapest codeword."""

    def best_of_block(best: Tree, number: Array) -> tuple[Tree, None]:
        block = patterns[number]
        remainder = functools.reduce(
            jnp.bitwise_xor,
            [tableau.columns[:, slots] for slots in block],
            tableau.syndrome[:, None],
        )
        totals = sum(tanner.take(tableau.costs, slots) for slots in block) + bases.weigh(
            remainder, tableau.row_costs
        )
        least = jnp.min(totals, axis=0)
        winner = number * block.shape[1] + bases.first_least(totals)
        return (jnp.minimum(least, best[0]), jnp.where(least < best[0], winner, best[1])), None

    frames = tableau.costs.shape[1]
    none = jnp.full(frames, jnp.inf, jnp.float32), jnp.zeros(frames, jnp.int32)
    (_, winner), _ = jax.lax.scan(best_of_block, none, jnp.arange(len(patterns), dtype=jnp.int32))
    return patterns[winner // patterns.shape[2], :, winner % patterns.shape[2]].T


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
