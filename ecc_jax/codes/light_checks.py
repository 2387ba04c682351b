"""A parity-check matrix of the lightest checks that can be found: what message passing wants."""

import functools

import numpy as np
from jaxtyping import Bool, UInt64

from ecc_jax.codes import gf2
from ecc_jax.errors import InputError
from ecc_jax.runtime import progress
from ecc_jax.shapes import BitMatrix

_SEARCHES = 200
_MOST_ENTRIES = 2**23


def check_size(rows: int, columns: int) -> None:
    """Refuses a search that could not finish."""
    if rows * columns > _MOST_ENTRIES:
        raise InputError(
            f"the search for light checks reduces a dense H {_SEARCHES} times, and cannot finish "
            f"on one of {rows:,} x {columns:,}; use parity_form=native"
        )


def lightest(parity_check: BitMatrix, rows: int) -> BitMatrix:
    """A basis of light dual codewords, then more of them up to `rows`; the same on every run."""
    choice = _Choice(parity_check)
    choice.fill(rows)
    return choice.rows


def balanced(parity_check: BitMatrix, rows: int) -> BitMatrix:
    """Like `lightest`, but each weight that the basis needs gets an equal share of the edges.

    A polar code's lightest checks do not span its dual. Redundancy among them alone leaves the
    words that only the heavier checks can see all but unguarded.
    """
    choice = _Choice(parity_check)
    needed = np.unique(choice.rows.sum(axis=1, dtype=int))
    edges = rows / np.sum(1 / needed)
    for weight in needed[:0:-1]:
        blind_spots = gf2.null_space(choice.candidates[choice.weights < weight])
        sees_them = choice.weights == weight
        sees_them[sees_them] = gf2.multiply(choice.candidates[sees_them], blind_spots.T).any(axis=1)
        lacking = round(edges / weight) - np.sum(choice.rows.sum(axis=1) == weight)
        choice.fill(min(len(choice.rows) + lacking, rows), sees_them)
    choice.fill(rows)
    return choice.rows


class _Choice:
    """Checks taken one by one, starting with a basis.

    Among equally light checks it takes the one that shares the fewest pairs of bits with those
    already taken, since every shared pair is a 4-cycle.
    """

    def __init__(self, parity_check: BitMatrix) -> None:
        self.candidates = light_words(parity_check)
        self.weights = self.candidates.sum(axis=1, dtype=int)
        self._packed = _packed(self.candidates)
        self._shared_pairs = np.zeros(len(self.candidates))
        self._unused = np.ones(len(self.candidates), bool)
        self._taken: list[int] = []
        # What is left of each candidate outside the span of those taken.
        remainders = self._packed.copy()
        with progress.if_slow("choosing light checks") as show:
            while (independent := remainders.any(axis=0)).any():
                remainder = remainders[:, self._take(np.asarray(independent)), None].copy()
                word = np.flatnonzero(remainder)[0]
                pivot = remainder[word] & -remainder[word]
                remainders ^= remainder * (remainders[word] & pivot > 0)
                show(len(self._taken) / len(parity_check))

    @property
    def rows(self) -> BitMatrix:
        return self.candidates[self._taken]

    def fill(self, rows: int, among: Bool[np.ndarray, "candidates"] | bool = True) -> None:
        with progress.if_slow("adding light checks") as show:
            while len(self._taken) < rows and (self._unused & among).any():
                self._take(self._unused & among)
                show(len(self._taken) / rows)

    def _take(self, eligible: Bool[np.ndarray, "candidates"]) -> int:
        lightest = np.flatnonzero(eligible & (self.weights == self.weights[eligible].min()))
        choice = lightest[self._shared_pairs[lightest].argmin()]
        self._taken.append(choice)
        self._unused[choice] = False
        overlap = np.bitwise_count(self._packed & self._packed[:, choice, None]).sum(0, dtype=int)
        self._shared_pairs += overlap * (overlap - 1)
        return int(choice)


def _packed(rows: BitMatrix) -> UInt64[np.ndarray, "words rows"]:
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1).view(np.uint64).T)


def least_weight(basis: BitMatrix) -> int:
    """The lightest word found in the rows' span: for a short code, all but surely its distance."""
    return int(light_words(basis).sum(axis=1).min())


def light_words(parity_check: BitMatrix) -> BitMatrix:
    """H's rows, and the rows of its reduced form under random orders of the columns."""
    return _light_words(parity_check.tobytes(), parity_check.shape[1])


@functools.lru_cache(maxsize=1)
def _light_words(entries: bytes, n: int) -> BitMatrix:
    parity_check = np.frombuffer(entries, np.uint8).reshape(-1, n)
    random = np.random.RandomState(0)
    words = [parity_check]
    with progress.if_slow("searching for light checks") as show:
        for done in range(_SEARCHES):
            order = random.permutation(parity_check.shape[1])
            words.append(gf2.row_reduce(parity_check[:, order])[0][:, np.argsort(order)])
            show(done / _SEARCHES)
    # Packed rows sort in the same order, and far faster.
    packed = np.ascontiguousarray(np.packbits(np.vstack(words), axis=1))
    distinct = (
        np.unique(packed.view(f"V{packed.shape[1]}")).view(np.uint8).reshape(-1, packed.shape[1])
    )
    found = np.unpackbits(distinct, axis=1, count=n)
    return found[found.any(axis=1)]
