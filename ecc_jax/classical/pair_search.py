"""The inner loop of the ordered search: every pair of free bits, on top of some other flips.

Candidates are first ranked on costs rounded to three bits, by counting the ones of whole words,
and only the best few are weighed exactly.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ecc_jax.classical import bases
from ecc_jax.classical.bases import Tableau
from ecc_jax.codes import tanner
from ecc_jax.decoding.state import LARGE_LLR
from ecc_jax.shapes import Values

MOST_FREE_BITS = 360
"""A pair's number then fits the low half of a word, under its score."""
_PLANES, _INDEX_BITS, _LARGEST_SCORE = 3, 16, 2**12
_GROUPS = 4
_STEPS_TO_THE_MEAN = 3.5


class Scores(NamedTuple):
    """A tableau's costs, rounded."""

    planes: UInt32[Array, "planes words frames"]
    """Each binary digit of the rows' costs."""
    negative: UInt32[Array, "words frames"]
    """The rows that it pays to flip."""
    free: Int[Array, "slots frames"]


class Pairs(NamedTuple):
    """What each pair of flips does."""

    columns: UInt32[Array, "words groups pairs frames"]
    keys: Int[Array, "groups pairs frames"]
    """Its score, and below that its number."""


def scores_of(tableau: Tableau) -> Scores:
    """Rounds to a unit that suits each frame, whatever its certain bits say."""
    sizes = jnp.abs(tableau.row_costs)
    usual = jnp.minimum(sizes, jnp.maximum(LARGE_LLR, 4 * jnp.min(sizes, axis=0)))
    unit = jnp.mean(usual, axis=0) / _STEPS_TO_THE_MEAN + 1e-20
    levels = jnp.minimum(jnp.round(sizes / unit), 2**_PLANES - 1).astype(jnp.int32)
    free = jnp.clip(jnp.round(tableau.costs / unit), -_LARGEST_SCORE, _LARGEST_SCORE)
    planes = jnp.stack([bases.pack(levels >> digit & 1) for digit in range(_PLANES)])
    return Scores(planes, bases.pack(tableau.row_costs < 0), free.astype(jnp.int32))


def pairs_of(tableau: Tableau, scores: Scores) -> Pairs:
    """With no flip and the single ones among them."""
    first, second = table(len(tableau.costs) - 1)
    numbers = np.arange(first.size, dtype=np.int32).reshape(*first.shape, 1)
    total = tanner.take(scores.free, first) + tanner.take(scores.free, second)
    columns = [tanner.take(word, first) ^ tanner.take(word, second) for word in tableau.columns]
    return Pairs(jnp.stack(columns), total << _INDEX_BITS | numbers)


def best_pair(
    tableau: Tableau, scores: Scores, pairs: Pairs, syndrome: UInt32[Array, "words lanes"]
) -> tuple[Int[Array, "2 lanes"], Values]:
    """Each lane's best slots, and their cost with the basis bits'.

    The lanes are the tableau's frames; or if it has only one, different syndromes for it.
    """
    score = sum(
        jax.lax.population_count((word ^ target) & plane).astype(jnp.int32) << digit
        for digit, planes in enumerate(scores.planes)
        for word, target, plane in zip(
            pairs.columns, syndrome ^ scores.negative, planes, strict=True
        )
    )
    numbers = jnp.min(pairs.keys + (score << _INDEX_BITS), axis=1) & 2**_INDEX_BITS - 1
    slots = jnp.asarray(table(len(tableau.costs) - 1)).reshape(2, -1)[:, numbers]
    frames = jnp.arange(tableau.costs.shape[1])
    first, second = (tableau.columns[:, each, frames] for each in slots)
    totals: Float[Array, "groups lanes"] = tableau.costs[slots, frames].sum(axis=0) + bases.weigh(
        syndrome[:, None] ^ first ^ second, tableau.row_costs
    )
    is_best = jnp.arange(_GROUPS)[:, None] == bases.first_least(totals)
    return jnp.sum(jnp.where(is_best, slots, 0), axis=1), jnp.min(totals, axis=0)


@functools.lru_cache(maxsize=8)
def table(k: int) -> Int[np.ndarray, "2 groups pairs"]:
    """The slots of each pair, padded with no flip."""
    pairs = [*itertools.combinations(range(k + 1), 2), (k, k)]
    pairs += [(k, k)] * (-len(pairs) % _GROUPS)
    return np.array(pairs, np.int32).reshape(-1, _GROUPS, 2).T
