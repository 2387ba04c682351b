"""What a code's checks say of received frames, before any decoding."""

import functools

import numpy as np
from jaxtyping import Float, Int

from ecc_jax.codes import Code, gf2, tanner
from ecc_jax.receiving.arrangement import Block
from ecc_jax.receiving.reading import sent_part, usable

_LONGEST_REDUCED = 2048


def soft_bits(code: Code, frames: Block) -> Block:
    """tanh(LLR / 2) at the noise that the magnitudes alone suggest, whatever their scale."""
    if (gain := _gain(code, frames)) is None:  # a flip in each frame is usual
        return np.sign(frames).astype(float) * (1 - 2 / code.n)
    return np.tanh(gain * frames.astype(float))


def are_hard(code: Code, frames: Block) -> bool:
    """Whether the values are all of one size, and so say nothing of the noise."""
    return _gain(code, frames) is None


def _gain(code: Code, frames: Block) -> float | None:
    sizes = np.abs(usable(sent_part(code, frames).astype(float)))
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    sizes = sizes[sizes <= 20 * typical] / typical
    second, fourth = (np.mean(sizes**power) if sizes.any() else 1.0 for power in (2, 4))
    # A signal's second and fourth moments give its amplitude and noise.
    signal = np.sqrt(max((3 * second**2 - fourth) / 2, second**2 / 16))
    if second - signal <= 0.01 * signal:
        return None
    return float(np.sqrt(signal) / (second - signal) / typical)


def agreement(code: Code, soft: Block) -> Float[np.ndarray, "frames checks"]:
    """For each independent check, positive if it holds, and as large as that is expected."""
    graph = _telling_checks(code)
    products = np.full((len(soft), graph.columns.shape[1]), 0.95)
    for columns, present in zip(graph.columns, graph.has_column, strict=True):
        products *= np.where(present, soft[:, columns], 1)
    return products


def score_either_sign(code: Code, soft: Block, least: float = -np.inf) -> float:
    """The log-likelihood ratio of codewords, or of negated ones, to random words.

    A frame counts for at `least` so much, which keeps one confidently wrong bit from deciding.
    """
    products, signs = agreement(code, soft), 1 - 2 * (weights(code) % 2)
    by_frame = [np.log1p(each).sum(axis=1) for each in (products, products * signs)]
    return float(np.maximum(by_frame, least).sum(axis=1).max())


def keeps_codewords(code: Code, order: Int[np.ndarray, "n"]) -> bool:
    """Whether a short code is the same in this order of its bits; long ones are taken not to be."""
    return code.n <= _LONGEST_REDUCED and not code.syndrome(code.generator[:, order]).any()


def weights(code: Code) -> Int[np.ndarray, "checks"]:
    """The weight of each independent check."""
    return _telling_checks(code).has_column.sum(axis=0)


@functools.lru_cache(maxsize=8)
def _telling_checks(code: Code) -> tanner.Graph:
    """Redundant checks would count the same evidence twice, and one on a punctured bit has none."""
    if code.n > _LONGEST_REDUCED:
        return tanner.graph(code)
    rows = code.parity_check[gf2.row_reduce(code.parity_check.T)[1]]
    for bit in np.flatnonzero(code.punctured):
        involved = np.flatnonzero(rows[:, bit])
        if len(involved) and len(rows) > 1:
            lightest = involved[rows[involved].sum(axis=1).argmin()]
            rows = np.delete(rows ^ np.outer(rows[:, bit], rows[lightest]), lightest, axis=0)
    return tanner.graph_of(rows)
