"""OSD that tries the likeliest patterns first, and stops once its best codeword is all but sure.

A pattern not yet tried gives a codeword about as likely as a random word of the basis bits would
be. So the chance that one of them is the word sent, over that of the best so far, is near

    P(the true pattern is untried) 2^-(n - k) / P(the best word, by the channel alone),

and the search stops when that is small. An easy frame stops after the patterns of up to two flips.
A hard one goes on alone, adding every pair to one prefix of further flips after another.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecc_jax.classical import bases, pair_search
from ecc_jax.classical.bases import Tableau
from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, static
from ecc_jax.decoding.pool import queue_of
from ecc_jax.decoding.state import LARGE_LLR, Received, State, belief_of, discrepancy
from ecc_jax.runtime import devices
from ecc_jax.shapes import Bits, Counts, Flags, Values, Words

_LONGEST_PREFIX = 4
_PREFIXES_A_STEP = 32
_LEAST_UNTRIED = 1e-6
"""What float32 can tell from nothing."""


class _Search(NamedTuple):
    llr: Words
    guide: Words
    attempt: Counts
    least: Values
    """The discrepancy of the belief; infinite until that is a codeword."""


class _Best(NamedTuple):
    slots: Int[Array, "flips frames"]
    cost: Values
    untried: Values
    steps: Counts


class OrderedSearch(Decoder):
    """A step is a search under one ordering of the bits. `steps` counts blocks of patterns.

    With a guide, there are three: its ordering briefly, the channel's, and its own in full.
    """

    doubt: float = static(1e-3)
    """The odds against the best codeword at which a frame stops."""
    patterns: int = static(2**23)
    """The most in one search."""

    @property
    def traits(self) -> Traits:
        return Traits(needs_sigma=True)

    @property
    def tuning(self) -> Tuning:
        return Tuning(devices.lanes_for(4 * self.code.k**2, least=64))

    def remember(self, received: Received) -> _Search:
        none = jnp.zeros(received.sigma.shape, jnp.int32)
        return _Search(received.llr, received.llr, none, jnp.full_like(received.sigma, jnp.inf))

    def guided(self, received: Received, belief: Words) -> State:
        """The first state after another decoder, whose belief may be a codeword already."""
        state = self.init(received)
        least = jnp.where(self.is_settled(belief), discrepancy(belief < 0, received.llr), jnp.inf)
        return state._replace(
            belief=belief, memory=state.memory._replace(guide=belief, least=least)
        )

    def step(self, state: State) -> State:
        llr, guide, attempt, least = state.memory
        tableau = bases.tableau(self.code, jnp.where(attempt == 1, llr, guide), llr)
        offset = discrepancy(tableau.start, llr)
        bar = self.sure_below(llr) - offset
        may_go_on = ~state.done & (attempt > 0 if self.iterations > 1 else True)
        best = self._first_pairs(tableau, least - offset)
        best = self._hard_frames(tableau, best, bar, may_go_on & ~_is_sure(best, bar))
        bits = _best_neighbour(tableau.moved(best.slots))
        cost = discrepancy(bits, llr)
        belief = jnp.where(cost < least, belief_of(bits, llr), state.belief)
        done = _is_sure(best, bar) | (attempt + 1 >= self.iterations)
        search = _Search(llr, guide, attempt + 1, jnp.minimum(cost, least))
        return State(belief, state.steps + best.steps, done, search)

    def sure_below(self, llr: Words) -> Values:
        """The discrepancy under which a codeword is sure enough, before any pattern is tried."""
        entropy = jnp.sum(jnp.log1p(jnp.exp(-jnp.abs(llr))), axis=0)
        return math.log(self.doubt) + (self.code.n - self.code.k) * math.log(2) - entropy

    def describe(self) -> dict[str, Any]:
        limits = {"doubt": self.doubt, "patterns": self.patterns}
        return {"kind": "near_ml", "name": "near-ML (ordered search)", "near_ml": True} | limits

    def _first_pairs(self, tableau: Tableau, cost: Values) -> _Best:
        slots, found = _best_pair(tableau)
        odds, log_none = _flip_odds(tableau.costs[:-1])
        total = jnp.sum(odds, axis=0)
        both = jnp.sum(odds * (jnp.cumsum(odds, axis=0) - odds), axis=0)
        untried = 1 - jnp.exp(log_none) * (1 + total + both)
        slots = jnp.pad(slots, ((0, _LONGEST_PREFIX), (0, 0)), constant_values=self.code.k)
        return _Best(slots, jnp.minimum(found, cost), untried, jnp.ones(len(cost), jnp.int32))

    def _hard_frames(self, tableau: Tableau, best: _Best, bar: Values, wanted: Flags) -> _Best:
        """Takes them one at a time, with prefixes in the lanes, so that none waits for another."""
        queue, length = queue_of(wanted)

        def one_frame(index: Array, best: _Best) -> _Best:
            own = jax.tree.map(
                lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, queue[index], 1, -1),
                (tableau, best, bar),
            )
            return jax.tree.map(
                lambda leaf, new: jax.lax.dynamic_update_slice_in_dim(leaf, new, queue[index], -1),
                best,
                self._with_prefixes(*own),
            )

        return jax.lax.fori_loop(0, length, one_frame, best)

    def _with_prefixes(self, tableau: Tableau, best: _Best, bar: Values) -> _Best:
        k = self.code.k
        blocks = jnp.asarray(_prefixes(k, self.patterns))
        scores = pair_search.scores_of(tableau)
        pairs = pair_search.pairs_of(tableau, scores)
        ranked = jnp.append(jnp.argsort(tableau.costs[:-1, 0]), k).astype(jnp.int32)
        odds, log_none = _flip_odds(tableau.costs[ranked[:-1], 0])
        pairs_past = _sums_past(odds * _sums_past(odds))

        def try_block(best: _Best) -> _Best:
            ranks = blocks[best.steps[0] - 1]
            prefix = ranked[ranks]
            moved = jnp.bitwise_xor.reduce(tableau.columns[:, prefix, 0], axis=1)
            costs = tableau.costs[prefix, 0]
            slots, totals = pair_search.best_pair(tableau, scores, pairs, tableau.syndrome ^ moved)
            totals += costs.sum(axis=0)
            winner = jnp.argmin(totals)
            slots = jnp.concatenate([slots, prefix])[:, winner, None]
            # A pattern is credited to the one prefix that holds all but its two costliest flips.
            chances = jnp.exp(log_none - _bounded(costs).sum(axis=0)) * pairs_past[ranks[0]]
            return _Best(
                jnp.where(totals[winner] < best.cost, slots, best.slots),
                jnp.minimum(totals[winner], best.cost),
                best.untried - jnp.sum(jnp.where(ranks[0] < k, chances, 0)),
                best.steps + 1,
            )

        return jax.lax.while_loop(
            lambda best: (~_is_sure(best, bar) & (best.steps <= len(blocks)))[0], try_block, best
        )


def _best_pair(tableau: Tableau) -> tuple[Int[Array, "2 frames"], Values]:
    scores = pair_search.scores_of(tableau)
    pairs = pair_search.pairs_of(tableau, scores)
    return pair_search.best_pair(tableau, scores, pairs, tableau.syndrome)


def _best_neighbour(tableau: Tableau) -> Bits:
    """A real code has more light words than a random one, so the best's neighbours are tried."""
    slots, cost = _best_pair(tableau)
    stays = bases.weigh(tableau.syndrome[:, None], tableau.row_costs)[0] <= cost
    return tableau.moved(jnp.where(stays, len(tableau.free) - 1, slots)).codeword()


def _is_sure(best: _Best, bar: Values) -> Flags:
    return best.cost + jnp.log(jnp.maximum(best.untried, _LEAST_UNTRIED)) < bar


def _bounded(costs: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.clip(costs, -LARGE_LLR, LARGE_LLR)


def _flip_odds(costs: Float[Array, "k ..."]) -> tuple[Float[Array, "k ..."], Float[Array, "..."]]:
    """The odds that each free bit needs a flip, and the log of the chance that none does."""
    odds = jnp.exp(-_bounded(costs))
    return odds, -jnp.sum(jnp.log1p(odds), axis=0)


def _sums_past(values: Float[Array, "k"]) -> Float[Array, "k"]:
    return jnp.append(jnp.cumsum(values[:0:-1])[::-1], 0)


@functools.lru_cache(maxsize=8)
def _prefixes(k: int, patterns: int) -> Int[np.ndarray, "blocks flips prefixes"]:
    """Ranks among the free bits, the costliest first and padded with k; the likeliest come first.

    How likely is judged on a frame that is hard for any code: the free bits' LLRs rise evenly.
    """
    count = max(patterns // math.comb(k + 1, 2), _PREFIXES_A_STEP)
    log_odds = -np.linspace(2, 7, k)
    past = np.cumsum(np.exp(log_odds)[::-1])[::-1]
    level, found, gains = np.zeros((1, 0), np.int32), [], []
    for length in range(1, _LONGEST_PREFIX + 1):
        rows, ranks = np.nonzero(np.arange(k - 2) > level.max(axis=1, initial=-1)[:, None])
        level = np.column_stack([ranks, level[rows]])
        gain = log_odds[level].sum(axis=1) + 2 * np.log(past[ranks + 1])
        kept = np.argsort(-gain, kind="stable")[:count]
        level = level[kept]
        found.append(np.pad(level, ((0, 0), (0, _LONGEST_PREFIX - length)), constant_values=k))
        gains.append(gain[kept])
    best = np.vstack(found)[np.argsort(-np.concatenate(gains), kind="stable")[:count]]
    padded = np.pad(
        best, ((0, _PREFIXES_A_STEP - len(best) % _PREFIXES_A_STEP), (0, 0)), constant_values=k
    )
    return padded.reshape(-1, _PREFIXES_A_STEP, _LONGEST_PREFIX).swapaxes(1, 2).astype(np.int32)
