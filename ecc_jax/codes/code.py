"""A binary linear block code."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, UInt8
from numpy.typing import ArrayLike

from ecc_jax.codes import (
    encoders,
    fingerprints,
    gf2,
    light_checks,
    matrices,
    summary,
    symmetries,
    transmission,
)
from ecc_jax.codes.elimination import Elimination
from ecc_jax.codes.hidden import graphs, search
from ecc_jax.codes.matrices import MAX_DENSE, Sparse, binary_matrix, checked_bits
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime import display
from ecc_jax.shapes import BitMatrix

_MOST_DENSE_ENTRIES = 2**27
_PROBES = 64
"""Random codewords that stand in for G. A check that is not the code's passes all by 2^-64."""


class Code:
    """The words x with H x = 0. Immutable; equal when H, the encoder and what is sent are.

    >>> code = Code([[1, 1, 0], [0, 1, 1]])
    >>> code.n, code.k, code.encode([1]).tolist()
    (3, 1, [1, 1, 1])

    Args:
        parity_check: H, m by n. Redundant rows are kept, because decoders use them.
        name: What tables and plots call the code.
        generator: G, k by n, where the map from messages to codewords matters.
            If it holds an identity, messages are read from those columns.
        punctured: True for each bit that is never transmitted.
        message_positions: Without G, where the message stands in a codeword: "first", "last",
            or k indices. The default is as far back as H allows, or for a long code, wherever
            it encodes fastest.
        sent: In place of `punctured`, the indices of the bits transmitted, in order; they may
            repeat.
        interleaved: Whether 5G's bit interleaver spreads those bits over the symbols of QAM;
            or the number of equal transmissions, each of which it takes alone.
        dense: Treats a long sparse code as a short one, whatever that costs.
    """

    def __init__(
        self,
        parity_check: ArrayLike,
        name: str | None = None,
        *,
        generator: ArrayLike | None = None,
        punctured: ArrayLike | None = None,
        message_positions: str | ArrayLike | None = None,
        sent: ArrayLike | None = None,
        interleaved: int = False,
        dense: bool = False,
    ) -> None:
        self.checks: Sparse = matrices.sparse_matrix(parity_check, "the parity-check matrix")
        """H, as a SciPy sparse array."""
        self.graph: Sparse = self.checks
        """What BP and the networks work on: H, unless the code is `with_hidden_bits`."""
        self.m, self.n = self.checks.shape
        self._encoder = encoders.of(self.checks, name, generator, message_positions, dense)
        self.k: int = len(self._encoder.positions)
        self.name: str = name or f"code_{self.n}_{self.k}"
        self.transmission = transmission.checked(self.n, self.k, punctured, sent, interleaved)

    @classmethod
    def from_generator(cls, generator: ArrayLike, name: str | None = None) -> "Code":
        """The code spanned by the rows of G, which stays its encoder if they are independent.

        G may also be n by k.
        """
        rows = binary_matrix(generator, "the generator matrix")
        if len(rows) > rows.shape[1] and gf2.rank(rows) == rows.shape[1]:
            rows = rows.T
        parity_check = gf2.null_space(rows)
        if len(parity_check) in (0, rows.shape[1]):
            raise InputError("the generator matrix must have a rank between 1 and n - 1")
        independent = len(rows) + len(parity_check) == rows.shape[1]
        return cls(parity_check, name, generator=rows if independent else None)

    @functools.cached_property
    def parity_check(self) -> BitMatrix:
        """H, m by n, a byte an entry."""
        return _read_only(self.checks.toarray())

    @functools.cached_property
    def generator(self) -> BitMatrix:
        """G, k by n, a byte an entry."""
        if isinstance(self._encoder, Elimination):
            return _read_only(self._encoder.generator)
        rows = np.empty((self.k, self.n), np.uint8)
        for first in range(0, self.k, 1024):
            block = rows[first : first + 1024]
            block[:] = self._encoder.encode(np.eye(len(block), self.k, first, np.uint8))
        return _read_only(rows)

    @property
    def information_set(self) -> Int[np.ndarray, "k"]:
        """The bits that the message is read from, in its order."""
        return self._encoder.positions

    @property
    def recovery(self) -> BitMatrix | None:
        """Maps a codeword's information set to its message; None where they are the same."""
        return self._encoder.recovery if isinstance(self._encoder, Elimination) else None

    @property
    def punctured(self) -> Bool[np.ndarray, "n"]:
        """Which bits are never sent."""
        return self.transmission.punctured

    @property
    def sent(self) -> Int[np.ndarray, "sent"]:
        """The bits that are sent, in their order under BPSK."""
        return self.transmission.sent

    @property
    def is_long(self) -> bool:
        """Whether it is encoded from its sparse H, with no dense matrix made unless asked for."""
        return not isinstance(self._encoder, Elimination)

    @property
    def has_own_encoder(self) -> bool:
        """Whether eliminating H might put the message elsewhere."""
        return not isinstance(self._encoder, Elimination) or self._encoder.is_moved

    @property
    def rate(self) -> float:
        """Message bits a transmitted bit."""
        return self.k / len(self.sent)

    def encode(self, messages: ArrayLike) -> UInt8[gf2.AnyArray, "... n"]:
        """The codewords of messages `[..., k]`. Like `message` and `syndrome`, it traces.

        Under `jit` or `vmap` the result is a JAX array, and otherwise a NumPy one.
        """
        return self._encoder.encode(checked_bits(messages, self.k, "messages"))

    def message(self, codewords: ArrayLike) -> UInt8[gf2.AnyArray, "... k"]:
        """The messages of codewords `[..., n]`."""
        bits = checked_bits(codewords, self.n, "codewords")[..., self.information_set]
        return bits if self.recovery is None else gf2.multiply(bits, self.recovery)

    def syndrome(self, words: ArrayLike) -> UInt8[gf2.AnyArray, "... m"]:
        """The checks that words `[..., n]` fail."""
        bits = checked_bits(words, self.n, "words")
        if gf2.is_traced(bits) and not self.is_long:
            return gf2.multiply(bits, self.parity_check.T)
        # uint8 sums wrap at 256, which keeps their parity.
        columns = bits.reshape(-1, self.n).T
        if gf2.is_traced(bits):
            terms = columns.at[matrices.padded_rows(self.checks)].get(mode="fill", fill_value=0)
            sums = terms.sum(axis=0, dtype=np.uint8)
        else:
            sums = self.checks @ columns
        return (sums.T & 1).reshape(*bits.shape[:-1], self.m)

    def transmitted(
        self, codewords: ArrayLike, bits_per_symbol: int = 1
    ) -> UInt8[gf2.AnyArray, "... sent"]:
        """The bits of codewords `[..., n]` that are sent, in the order sent. It traces too.

        Only 5G LDPC's order depends on the modulation's `bits_per_symbol`.
        """
        bits = checked_bits(codewords, self.n, "codewords")
        return bits[..., self.transmission.order(bits_per_symbol)]

    def systematic(self) -> "Code":
        """The same codewords and encoder under the row-reduced H; no column moves."""
        self.check_dense("reducing H")
        if isinstance(self._encoder, Elimination):
            return self.under(self._encoder.reduced)
        return self.under(gf2.row_reduce(self.parity_check)[0])

    def sparse(self, rows: int = 0, *, balanced: bool = False) -> "Code":
        """The same codewords and encoder under the lightest checks that a seeded search finds.

        H gets n - k independent rows, and redundant ones up to `rows`. Message passing on a
        dense code, such as BCH, gains a great deal from both. With `balanced`, the redundant
        rows also cover the heavier checks that the rank needs, as a polar code wants.
        """
        check_count("rows", rows, 0, MAX_DENSE)
        light_checks.check_size(self.m, self.n)
        return self.under(_light_checks(self, rows, balanced))

    def with_hidden_bits(self) -> "Code":
        """The same codewords and encoder on the best graph that a seeded search finds.

        Past the n code bits, `graph` gets columns for sums of them that are never sent. They make
        checks short and remove 4-cycles, which message passing gains from.
        """
        light_checks.check_size(self.m, self.n)
        return self.under(_best_graph(self))

    @functools.cached_property
    def extended(self) -> "Code":
        """The code whose H is `graph`, with the hidden bits as punctured ones."""
        if self.graph.shape[1] == self.n:
            return self
        sent, _, interleaved = self.transmission
        return Code(self.graph, self.name, sent=sent, interleaved=interleaved, dense=True)

    def under(self, parity_check: ArrayLike) -> "Code":
        """The same codewords and encoder under another H, which is proved to be one of theirs.

        Columns past the first n are hidden bits. The matrix is then the `graph`, and H has the
        same rows, with each hidden bit replaced by the code bits that it is the sum of.
        """
        checks = matrices.sparse_matrix(parity_check, "the parity-check matrix")
        if checks.shape[1] > self.n:
            self.check_dense("a graph with hidden bits")
            plain = self.under(graphs.without_hidden_bits(checks.toarray(), self.n))
            return plain._with_encoder(plain._encoder, graph=checks)
        if matrices.are_equal(checks, self.checks):
            return self._with_encoder(self._encoder, graph=self.checks)
        other = self._like(checks) if checks.shape[1] == self.n else None
        if not other or not self.has_same_codewords(other):
            raise InputError(f"that parity-check matrix is not one of {self.name}")
        if self.is_long:
            return other.with_message_positions(self.information_set)
        return other._with_encoder(self._encoder)

    def with_message_positions(self, positions: str | ArrayLike) -> "Code":
        """The same H, with the message sent as it is: "first", "last", or at k indices."""
        moved = self._like(self.checks, message_positions=positions)
        return self._with_encoder(moved._encoder)

    def _without(self, unsent: Int[np.ndarray, "unsent"], name: str) -> "Code":
        """The same code, with these bits left out of what is sent."""
        sent, _, parts = self.transmission
        if parts > 1:
            raise InputError(f"{self.name} has several transmissions, and cannot be punctured")
        left = transmission.checked(self.n, self.k, None, sent[~np.isin(sent, unsent)], parts)
        return self._with_encoder(self._encoder, transmission=left, name=name)

    def automorphisms(self, count: int) -> Int[np.ndarray, "count n"]:
        """Up to `count` permutations p, identity first, for which x[p] is always a codeword.

        They are drawn from the cyclic, Frobenius, quasi-cyclic, affine and Mathieu maps that H
        admits.
        """
        check_count("count", count, 1)
        return _automorphisms(self, count) if count > 1 else np.arange(self.n)[None]

    def has_same_codewords(self, other: "Code") -> bool:
        """Whether the two differ at most in the form of H and in their encoders."""
        pairs: Any = zip(self.transmission, other.transmission, strict=True)
        if self.k != other.k or not all(np.array_equal(*pair) for pair in pairs):
            return False
        if self.is_long or other.is_long:
            long, rest = (self, other) if self.is_long else (other, self)
            return not rest.syndrome(long.spanning_words).any()
        return self.codeword_fingerprint == other.codeword_fingerprint

    def check_dense(self, work: str) -> None:
        """Refuses work on H as a dense matrix, where that could not finish."""
        if self.is_long and self.m * self.n > _MOST_DENSE_ENTRIES:
            raise InputError(
                f"{work} costs at least as much as a dense H, and {self.name}'s is {self.m:,} x "
                f"{self.n:,}; on a code this long, use bp or the message_passing backbone"
            )

    @functools.cached_property
    def spanning_words(self) -> BitMatrix:
        """Codewords that pass only the code's own checks: G, or for a long code, random ones."""
        if not self.is_long:
            return self.generator
        return self.encode(np.random.RandomState(0).randint(2, size=(_PROBES, self.k)))

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of H, the graph, the encoder and what is sent."""
        if self.extended is not self:
            plain = np.frombuffer(self.under(self.checks).fingerprint.encode(), np.uint8)
            return fingerprints.digest(np.unpackbits(plain), self.graph.toarray())
        positions = fingerprints.digits(self.information_set)
        if self.is_long:
            checks, encoder = fingerprints.of_sparse(self.checks), [positions]
        else:
            checks = [self.parity_check]
            encoder = [np.zeros(0, np.uint8) if self.recovery is None else self.recovery]
            encoder += [positions] if self.has_own_encoder and not encoder[0].size else []
        order = fingerprints.of_order(self.transmission)
        return fingerprints.digest(*checks, self.punctured, *encoder, *order)

    @functools.cached_property
    def codeword_fingerprint(self) -> str:
        """A digest that is the same for every form of H; of a long code, for this form alone."""
        checks = fingerprints.of_sparse(self.checks)
        if isinstance(self._encoder, Elimination):
            checks = [self._encoder.reduced]
        order = fingerprints.of_order(self.transmission)
        return fingerprints.digest(*checks, self.punctured, *order)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Code({self.name!r}, n={self.n}, k={self.k}, m={self.m})"

    def _repr_html_(self) -> str:
        return display.facts(self.facts()) + display.picture(display.ones(self.graph))

    def facts(self) -> dict[str, object]:
        """Its sizes, its weights, where its message is and what is sent."""
        return (
            {"name": self.name}
            | summary.of_checks(self.checks, self.k, self.rate)
            | summary.of_message(self.information_set, self.n, self.recovery is None)
            | summary.of_unsent(self.transmission, self.graph.shape[1] - self.n)
        )

    def _like(self, checks: Sparse, **options: Any) -> "Code":
        sent, _, interleaved = self.transmission
        dense = not self.is_long
        return Code(checks, self.name, sent=sent, interleaved=interleaved, dense=dense, **options)

    def _with_encoder(self, encoder: encoders.Encoder, **changes: Any) -> "Code":
        other = object.__new__(Code)
        names = "checks", "graph", "m", "n", "k", "name", "transmission"
        vars(other).update(
            {name: getattr(self, name) for name in names} | changes, _encoder=encoder
        )
        return other


@functools.lru_cache(maxsize=8)
def _light_checks(code: Code, rows: int, balanced: bool) -> BitMatrix:
    return (light_checks.balanced if balanced else light_checks.lightest)(code.parity_check, rows)


@functools.lru_cache(maxsize=8)
def _best_graph(code: Code) -> BitMatrix:
    return search.best_graph(code.parity_check, code.automorphisms(2 * code.n))


@functools.lru_cache(maxsize=32)
def _automorphisms(code: Code, count: int) -> Int[np.ndarray, "count n"]:
    def preserves(permutation: Int[np.ndarray, "n"]) -> bool:
        # Most candidates fail on the first few rows, which spares the full product.
        return np.array_equal(code.punctured[permutation], code.punctured) and not any(
            code.syndrome(rows[:, permutation]).any()
            for rows in (code.spanning_words[:8], code.spanning_words)
        )

    return symmetries.automorphisms(code.n, preserves, count)


def _read_only(matrix: BitMatrix) -> BitMatrix:
    matrix.flags.writeable = False
    return matrix
