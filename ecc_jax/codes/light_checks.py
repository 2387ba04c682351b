"""A parity-check matrix of the lightest checks that can be found: what message passing wants."""

import numpy as np

from ecc_jax.codes import gf2
from ecc_jax.shapes import BitMatrix

_SEARCHES = 200


def lightest(parity_check: BitMatrix, rows: int) -> BitMatrix:
    """A basis of light dual codewords, then more of them up to `rows`; the same on every run.

    Among equally light checks it takes the one that shares the fewest pairs of bits with those
    already taken, since every shared pair is a 4-cycle.
    """
    candidates = _light_words(parity_check)
    weights = candidates.sum(axis=1, dtype=int)
    shared_pairs = np.zeros(len(candidates))
    # What is left of each candidate outside the span of those taken.
    remainders = candidates.copy()
    unused = np.ones(len(candidates), bool)
    taken: list[int] = []
    while (eligible := remainders.any(axis=1)).any() or (len(taken) < rows and unused.any()):
        options = np.flatnonzero(eligible if eligible.any() else unused)
        choice = options[np.lexsort((shared_pairs[options], weights[options]))[0]]
        taken.append(choice)
        unused[choice] = False
        overlap = candidates[:, candidates[choice] == 1].sum(axis=1, dtype=int)
        shared_pairs += overlap * (overlap - 1)
        if remainders[choice].any():
            remainders[remainders[:, remainders[choice].argmax()] == 1] ^= remainders[choice].copy()
    return candidates[taken]


def least_weight(basis: BitMatrix) -> int:
    """The lightest word found in the rows' span: for a short code, all but surely its distance."""
    return int(_light_words(basis).sum(axis=1).min())


def _light_words(parity_check: BitMatrix) -> BitMatrix:
    """H's rows, and the rows of its reduced form under random orders of the columns."""
    random = np.random.RandomState(0)
    words = [parity_check]
    for _ in range(_SEARCHES):
        order = random.permutation(parity_check.shape[1])
        words.append(gf2.row_reduce(parity_check[:, order])[0][:, np.argsort(order)])
    found = np.unique(np.vstack(words), axis=0)
    return found[found.any(axis=1)]
