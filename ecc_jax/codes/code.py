"""A binary linear block code."""

import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int, Shaped, UInt8
from numpy.typing import ArrayLike

from ecc_jax.codes import gf2, light_checks, placement, symmetries
from ecc_jax.codes.matrices import MAX_SIZE, binary_matrix
from ecc_jax.errors import InputError, check_count
from ecc_jax.shapes import BitMatrix


class Code:
    """The words x with H x = 0. Immutable; equal when H, the encoder and puncturing are.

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
            or k indices. The default is as far back as H allows.
    """

    def __init__(
        self,
        parity_check: ArrayLike,
        name: str | None = None,
        *,
        generator: ArrayLike | None = None,
        punctured: ArrayLike | None = None,
        message_positions: str | ArrayLike | None = None,
    ) -> None:
        self.parity_check: BitMatrix = binary_matrix(parity_check, "the parity-check matrix")
        self.m, self.n = self.parity_check.shape
        self._reduced, pivots = gf2.row_reduce(self.parity_check)
        self.k: int = self.n - len(pivots)
        if self.k == 0:
            raise InputError(
                f"the {self.m} x {self.n} parity-check matrix has rank {self.n}, which leaves "
                "no message bits; is it transposed, or is it a generator (generator:FILE)?"
            )
        if self.k == self.n:
            raise InputError("the parity-check matrix is all zeros")
        self.name: str = name or f"code_{self.n}_{self.k}"
        self._free = np.setdiff1d(np.arange(self.n), pivots)
        self.information_set: Int[np.ndarray, "k"] = self._free
        """The bits that the message is read from, in its order."""
        self.punctured: Bool[np.ndarray, "n"] = self._checked_puncturing(punctured)
        self.recovery: BitMatrix | None = None
        """Maps a codeword's information set to its message; None where they are the same."""
        if generator is not None:
            self._adopt(binary_matrix(generator, "the generator matrix"))
        if message_positions is not None:
            self._place_message(message_positions, generator is not None)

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
    def generator(self) -> BitMatrix:
        """G, k by n."""
        rows = gf2.null_space(self._reduced)
        if self.recovery is not None:
            rows = gf2.multiply(gf2.inverse(self.recovery), rows)
        elif self.has_own_encoder:
            rows = gf2.multiply(gf2.inverse(rows[:, self.information_set]), rows)
        rows.flags.writeable = False
        return rows

    @property
    def has_own_encoder(self) -> bool:
        """Whether H alone would put the message elsewhere."""
        return self.recovery is not None or not np.array_equal(self.information_set, self._free)

    @property
    def rate(self) -> float:
        """Message bits a transmitted bit."""
        return self.k / int(np.sum(~self.punctured))

    def encode(self, messages: ArrayLike) -> UInt8[gf2.AnyArray, "... n"]:
        """The codewords of messages `[..., k]`. Like `message` and `syndrome`, it traces.

        Under `jit` or `vmap` the result is a JAX array, and otherwise a NumPy one.
        """
        return gf2.multiply(_bits(messages, self.k, "messages"), self.generator)

    def message(self, codewords: ArrayLike) -> UInt8[gf2.AnyArray, "... k"]:
        """The messages of codewords `[..., n]`."""
        bits = _bits(codewords, self.n, "codewords")[..., self.information_set]
        return bits if self.recovery is None else gf2.multiply(bits, self.recovery)

    def syndrome(self, words: ArrayLike) -> UInt8[gf2.AnyArray, "... m"]:
        """The checks that words `[..., n]` fail."""
        bits = _bits(words, self.n, "words")
        if gf2.is_traced(bits):
            return gf2.multiply(bits, self.parity_check.T)
        # uint8 sums wrap at 256, which keeps their parity.
        sums = self._sparse @ bits.reshape(-1, self.n).T
        return (sums.T & 1).reshape(*bits.shape[:-1], self.m)

    def systematic(self) -> "Code":
        """The same codewords and encoder under the row-reduced H; no column moves."""
        return self.under(self._reduced)

    def sparse(self, rows: int = 0, *, balanced: bool = False) -> "Code":
        """The same codewords and encoder under the lightest checks that a seeded search finds.

        H gets n - k independent rows, and redundant ones up to `rows`. Message passing on a
        dense code, such as BCH, gains a great deal from both. With `balanced`, the redundant
        rows also cover the heavier checks that the rank needs, as a polar code wants.
        """
        check_count("rows", rows, 0, MAX_SIZE)
        return self.under(_light_checks(self, rows, balanced))

    def under(self, parity_check: ArrayLike) -> "Code":
        """The same codewords and encoder under another H."""
        other = Code(parity_check, self.name, punctured=self.punctured)
        if not self.has_same_codewords(other):
            raise InputError(f"that parity-check matrix is not one of {self.name}")
        other.information_set, other.recovery = self.information_set, self.recovery
        return other

    def with_message_positions(self, positions: str | ArrayLike) -> "Code":
        """The same H, with the message sent as it is: "first", "last", or at k indices."""
        return Code(
            self.parity_check, self.name, punctured=self.punctured, message_positions=positions
        )

    def former_readings(self) -> Iterator["Code"]:
        """What the same name or file stood for in format 1, which read messages at the back."""
        if self.has_own_encoder:
            yield Code(self.parity_check, self.name, punctured=self.punctured)
            same_encoder = Code(self.parity_check, self.name, punctured=self.punctured)
            same_encoder.recovery = gf2.inverse(self.generator[:, self._free])
            yield same_encoder

    def automorphisms(self, count: int) -> Int[np.ndarray, "count n"]:
        """Up to `count` permutations p, identity first, for which x[p] is always a codeword.

        They are drawn from the cyclic, Frobenius, quasi-cyclic and affine maps that H admits.
        """
        check_count("count", count, 1)
        return _automorphisms(self, count) if count > 1 else np.arange(self.n)[None]

    def has_same_codewords(self, other: "Code") -> bool:
        """Whether the two differ at most in the form of H and in their encoders."""
        return np.array_equal(self._reduced, other._reduced) and np.array_equal(
            self.punctured, other.punctured
        )

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of H, the encoder and the puncturing."""
        recovery = np.zeros(0) if self.recovery is None else self.recovery
        moved = self.has_own_encoder and self.recovery is None
        positions = [np.unpackbits(self.information_set.astype(">u4").view(np.uint8))] * moved
        return _digest(self.parity_check, self.punctured, recovery, *positions)

    @functools.cached_property
    def codeword_fingerprint(self) -> str:
        """A digest that is the same for every form of H."""
        return _digest(self._reduced, self.punctured)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Code({self.name!r}, n={self.n}, k={self.k}, m={self.m})"

    @functools.cached_property
    def _sparse(self) -> Any:
        return scipy.sparse.csr_array(self.parity_check)

    def _checked_puncturing(self, punctured: ArrayLike | None) -> Bool[np.ndarray, "n"]:
        flags = _bits(np.zeros(self.n) if punctured is None else punctured, self.n, "punctured")
        if flags.ndim != 1 or self.n - flags.sum() < self.k:
            raise InputError(f"puncturing must leave at least k = {self.k} of {self.n} bits")
        return flags.astype(bool)

    def _adopt(self, generator: BitMatrix) -> None:
        if generator.shape != (self.k, self.n) or self.syndrome(generator).any():
            raise InputError(
                f"the generator matrix must be {self.k} x {self.n}, with rows that pass every check"
            )
        square = generator[:, self.information_set]
        if gf2.rank(square) < self.k:
            raise InputError("the generator matrix has dependent rows")
        if (identity := placement.identity_columns(generator, self._free)) is None:
            self.recovery = gf2.inverse(square)
        else:
            self.information_set = identity

    def _place_message(self, wanted: str | ArrayLike, has_generator: bool) -> None:
        if has_generator:
            raise InputError("give a generator or message_positions, not both")
        positions = placement.checked_positions(wanted, self.n, self.k)
        if gf2.rank(np.delete(self._reduced, positions, axis=1)) < self.n - self.k:
            raise InputError(
                f"{self.name} cannot carry its message in {placement.in_words(positions, self.n)}: "
                "the checks tie some of those bits to each other"
            )
        self.information_set = positions


@functools.lru_cache(maxsize=8)
def _light_checks(code: Code, rows: int, balanced: bool) -> BitMatrix:
    return (light_checks.balanced if balanced else light_checks.lightest)(code.parity_check, rows)


@functools.lru_cache(maxsize=32)
def _automorphisms(code: Code, count: int) -> Int[np.ndarray, "count n"]:
    def preserves(permutation: Int[np.ndarray, "n"]) -> bool:
        # Most candidates fail on the first few rows, which spares the full product.
        return np.array_equal(code.punctured[permutation], code.punctured) and not any(
            code.syndrome(rows[:, permutation]).any()
            for rows in (code.generator[:8], code.generator)
        )

    return symmetries.automorphisms(code.n, preserves, count)


def _bits(values: ArrayLike, length: int, what: str) -> UInt8[gf2.AnyArray, "... length"]:
    array: Any = values if gf2.is_traced(values) else np.asarray(values)
    if array.shape[-1:] != (length,):
        raise InputError(f"{what} must have shape [..., {length}], not {array.shape}")
    if not gf2.is_traced(array) and ((array != 0) & (array != 1)).any():
        raise InputError(f"{what} must hold only 0 and 1")
    return array.astype(np.uint8)


def _digest(*arrays: Shaped[np.ndarray, "..."]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode() + np.packbits(array.astype(bool)).tobytes())
    return digest.hexdigest()[:16]
