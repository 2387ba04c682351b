"""AWGN split by how bad a frame is, with exact probabilities and exact conditional draws.

Each bit earns points by where it lands: none when it is clearly right, a few when it is weak,
and more the deeper it is flipped. A frame's score is their sum, and a stratum is the frames
with at least one flip whose score lies in a band. Soft decoders fail on deep flips among weak
bits, so the score predicts failure several times better than the number of flips does.

A frame without a flip needs no simulation. A sixteenth of the frames are pilots, which alone
decide where the others go and stay out of the estimate, so that the choice does not bias it.
The interval is Fay and Feuer's for weighted counts. Every stratum without an error widens it,
and the rarest 1e-16 of all frames are added to its upper limit whole.

Only frames can rule out that a decoder fails on mild noise. If a share P of the frames have a
flip, N frames leave an interval at least 3.7 P / N wide under any sampling. For an interval as
tight as E plain errors, that caps the gain near sqrt(E) / P.
"""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ecc_jax import channels
from ecc_jax.codes.tanner import take
from ecc_jax.errors import InputError
from ecc_jax.shapes import Tree

LONGEST_CODE = 4096
"""The tables grow as n squared."""

# A result file's bands are in these points, so changing either needs a new format.
EDGES = np.array([np.inf, 0.3, 0.15, 0, -0.15, -0.3, -0.5, -0.7, -np.inf])
POINTS = np.array([0, 1, 2, 4, 6, 8, 10, 13])
"""What a bit earns between two edges, its received value being taken as if +1 was sent."""

_IS_FLIP = EDGES[:-1] <= 0
_UNSAMPLED = 1e-16
_NEGLIGIBLE = 1e-30
_MOST_TABLE_BYTES = 2**30

# Each band leaves this share of the frames from it upwards to the later ones. The first is wide,
# since it seldom shows an error and each stratum without one widens the interval.
_FIRST_REST, _LATER_REST = 1 / 32, 1 / 3


class Tables(NamedTuple):
    """What drawing needs, for each Eb/N0 of a sweep."""

    below: Float[np.ndarray | Array, "points edges"]
    """The chance that a bit lands below each edge."""
    tails: Float[np.ndarray | Array, "points scores"]
    """The chance of a flip together with at least each score."""
    chances: Float[np.ndarray | Array, "points n 2 scores"]
    """That 0, 1, ... bits make exactly each score: in any way, and with a flip among them."""


@functools.lru_cache(maxsize=1024)
def score_chances(n: int, sigma: float) -> Float[np.ndarray, "scores"]:
    """The chance that a frame has a flip and exactly each score."""
    return collections.deque(_partial_chances(n, sigma), maxlen=1)[0][1]


def bands(n: int, sigma: float) -> list[tuple[int, int]]:
    """The least and most score of each stratum. They leave out under 1e-16 of the frames."""
    tails = _tails(n, sigma)
    if tails[0] <= _UNSAMPLED:
        raise InputError(f"at this Eb/N0 under {_UNSAMPLED:g} of the frames have any flip")
    starts = [int(POINTS[_IS_FLIP][0])]
    while tails[starts[-1]] > _UNSAMPLED:
        rest = _LATER_REST if starts[1:] else _FIRST_REST
        starts.append(int(np.argmax(tails <= rest * tails[starts[-1]])))
    return [(start, end - 1) for start, end in itertools.pairwise(starts)]


def tables(n: int, sigmas: Sequence[float]) -> Tables:
    """The tables for these noise levels."""
    # Rounded up, so that nearby SNRs share a compiled program.
    width = -(-max(bands(n, sigma)[-1][1] + 2 for sigma in sigmas) // 128) * 128
    if len(sigmas) * n * 2 * width * 4 > _MOST_TABLE_BYTES:
        raise InputError(
            f"the stratified estimator's tables for {len(sigmas)} points of a code this long "
            "would pass 1 GiB; sweep fewer points at a time"
        )
    tails = np.zeros((len(sigmas), width), np.float32)
    chances = np.zeros((len(sigmas), n, 2, width), np.float32)
    for point, sigma in enumerate(sigmas):
        tail = _tails(n, sigma)[:width]
        tails[point, : len(tail)] = tail
        for bits, row in enumerate(_partial_chances(n - 1, sigma)):
            chances[point, bits, :, : row.shape[1]] = row[:, :width]
    return Tables(np.array([_below(sigma) for sigma in sigmas], np.float32), tails, chances)


def draw(
    tables: Tables,
    key: PRNGKeyArray,
    bits: Bool[Array, "n"],
    sigma: Float[Array, ""],
    stratum: Int[Array, "3"],
) -> Float[Array, "n"]:
    """AWGN, given its stratum: the point's row of the tables, the least and the most score.

    The score is drawn first. Each bit then lands by its own chances, times the chance that the
    bits after it make up the rest.
    """
    _, n, _, width = tables.chances.shape
    point, least, most = stratum
    score_key, bit_key = jax.random.split(key)
    tails, below = jnp.asarray(tables.tails), jnp.asarray(tables.below)[point]
    tail = jax.random.uniform(
        score_key, (), jnp.float32, tails[point, most + 1], tails[point, least]
    )
    score = jnp.clip(jnp.sum(tails[point] > tail, dtype=jnp.int32) - 1, least, most)
    chances, shares = jnp.ravel(tables.chances), list(below[:-1] - below[1:])

    def place(owed: Tree, bit: Tree) -> tuple[Tree, Array]:
        """Lands one bit, given the points, and the flip or none, that the frame still owes."""
        (score, flip), (after, choice, depth) = owed, bit
        row = (point * n + after) * 2
        weights = []
        for share, points, is_flip in zip(shares, POINTS.tolist(), _IS_FLIP, strict=True):
            index = (row if is_flip else row + flip) * width + jnp.maximum(score - points, 0)
            weights.append(jnp.where(score >= points, share * take(chances, index), 0))
        *ends, total = itertools.accumulate(weights)
        passed = [end <= choice * total for end in ends]

        def chosen(options: Sequence[Array | int]) -> Array:
            value = options[0]
            for is_past, option in zip(passed, options[1:], strict=True):
                value = jnp.where(is_past, option, value)
            return jnp.asarray(value)

        quantile = chosen(list(below[1:])) + depth * chosen(shares)
        flip = jnp.where(chosen(_IS_FLIP.tolist()), 0, flip)
        return (score - chosen(POINTS.tolist()), flip), quantile

    choices, depths = jax.random.uniform(bit_key, (2, n), jnp.float32)
    remaining = jnp.arange(n, dtype=jnp.int32)[::-1]
    _, quantiles = jax.lax.scan(place, (score, jnp.int32(1)), (remaining, choices, depths))
    # Flips come from quantiles near 0, where float32 is finest.
    return channels.modulate(bits) * (1 + sigma * ndtri(jnp.clip(quantiles, 1e-37, 1 - 2.0**-24)))


def _below(sigma: float) -> Float[np.ndarray, "edges"]:
    return scipy.special.ndtr((EDGES - 1) / sigma)


def _tails(n: int, sigma: float) -> Float[np.ndarray, "scores"]:
    return np.append(np.cumsum(score_chances(n, sigma)[::-1])[::-1], 0)


def _partial_chances(n: int, sigma: float) -> Iterator[Float[np.ndarray, "2 scores"]]:
    """The rows of `Tables.chances` for 0 to n bits. Only sums of products, so tails stay exact."""
    kept, flipped = (
        np.bincount(POINTS, -np.diff(_below(sigma)) * side) for side in (~_IS_FLIP, _IS_FLIP)
    )
    row = np.array([[1.0], [0.0]])
    yield row
    for _ in range(n):
        with_flip = np.convolve(row[1], kept) + np.convolve(row[0], flipped)
        row = np.stack([np.convolve(row[0], kept + flipped), with_flip])
        row = row[:, : np.flatnonzero(row[0] > _NEGLIGIBLE)[-1] + 1]
        yield row
