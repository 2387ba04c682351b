"""A binary linear block code."""

import functools
import hashlib
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int, Shaped, UInt8
from numpy.typing import ArrayLike

from ecc_jax.codes import gf2, light_checks, symmetries
from ecc_jax.errors import InputError, check_count
from ecc_jax.shapes import BitMatrix

MAX_SIZE = 32768
"""The most columns or rows of a matrix: H is held dense, a byte an entry."""


class Code:
    """The words x with H x = 0. Immutable; equal when H, the encoder and puncturing are.

    >>> code = Code([[1, 1, 0], [0, 1, 1]])
    >>> code.n, code.k, code.encode([1]).tolist()
    (3, 1, [1, 1, 1])

    Args:
        parity_check: H, m by n. Redundant rows are kept, because decoders use them.
        name: What tables and plots call the code.
        generator: G, k by n, where the map from messages to codewords matters.
            The default is systematic.
        punctured: True for each bit that is never transmitted.
    """

    def __init__(
        self,
        parity_check: ArrayLike,
        name: str | None = None,
        *,
        generator: ArrayLike | None = None,
        punctured: ArrayLike | None = None,
    ) -> None:
        self.parity_check: BitMatrix = binary_matrix(parity_check, "the parity-check matrix")
        self.m, self.n = self.parity_check.shape
        self._reduced, pivots = gf2.row_reduce(self.parity_check)
        self.k: int = self.n - len(pivots)
        if self.k == 0:
            raise InputError(
                f"the {self.m} x {self.n} parity-check matrix has rank {self.n}, which leaves "
                "no message bits; is it transposed?"
            )
        if self.k == self.n:
            raise InputError("the parity-check matrix is all zeros")
        self.name: str = name or f"code_{self.n}_{self.k}"
        self.information_set: Int[np.ndarray, "k"] = np.setdiff1d(np.arange(self.n), pivots)
        self.punctured: Bool[np.ndarray, "n"] = self._checked_puncturing(punctured)
        self.recovery: BitMatrix | None = None
        """Maps a codeword's information set to its message; None where they are the same."""
        if generator is not None:
            self._adopt(binary_matrix(generator, "the generator matrix"))

    @classmethod
    def from_generator(cls, generator: ArrayLike, name: str | None = None) -> "Code":
        """The code spanned by the rows of G, which stays its encoder if they are independent."""
        rows = binary_matrix(generator, "the generator matrix")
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
        rows.flags.writeable = False
        return rows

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
        return self._under(self._reduced)

    def sparse(self, rows: int = 0, *, balanced: bool = False) -> "Code":
        """The same codewords and encoder under the lightest checks that a seeded search finds.

        H gets n - k independent rows, and redundant ones up to `rows`. Message passing on a
        dense code, such as BCH, gains a great deal from both. With `balanced`, the redundant
        rows also cover the heavier checks that the rank needs, as a polar code wants.
        """
        check_count("rows", rows, 0, MAX_SIZE)
        choose = light_checks.balanced if balanced else light_checks.lightest
        return self._under(choose(self.parity_check, rows))

    def automorphisms(self, count: int) -> Int[np.ndarray, "count n"]:
        """Up to `count` permutations p, identity first, for which x[p] is always a codeword.

        They are drawn from the cyclic, Frobenius, quasi-cyclic and affine maps that H admits.
        """
        check_count("count", count, 1)
        return _automorphisms(self, count)

    def has_same_codewords(self, other: "Code") -> bool:
        """Whether the two differ at most in the form of H and in their encoders."""
        return np.array_equal(self._reduced, other._reduced) and np.array_equal(
            self.punctured, other.punctured
        )

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of H, the encoder and the puncturing."""
        recovery = np.zeros(0) if self.recovery is None else self.recovery
        return _digest(self.parity_check, self.punctured, recovery)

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

    def _under(self, parity_check: BitMatrix) -> "Code":
        generator = None if self.recovery is None else self.generator
        return Code(parity_check, self.name, generator=generator, punctured=self.punctured)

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
        if not np.array_equal(square, np.eye(self.k)):
            self.recovery = gf2.inverse(square)


@functools.lru_cache(maxsize=32)
def _automorphisms(code: Code, count: int) -> Int[np.ndarray, "count n"]:
    def preserves(permutation: Int[np.ndarray, "n"]) -> bool:
        # Most candidates fail on the first few rows, which spares the full product.
        return np.array_equal(code.punctured[permutation], code.punctured) and not any(
            code.syndrome(rows[:, permutation]).any()
            for rows in (code.generator[:8], code.generator)
        )

    return symmetries.automorphisms(code.n, preserves, count)


def check_size(rows: int, columns: int) -> None:
    """Refuses a matrix that is empty or too large, before it is allocated."""
    if min(rows, columns) < 1:
        raise InputError(f"a matrix of {rows} x {columns} is empty")
    if max(rows, columns) > MAX_SIZE:
        raise InputError(
            f"a matrix of {rows} x {columns} is past the limit of {MAX_SIZE} rows and columns"
        )


def binary_matrix(values: Any, what: str) -> BitMatrix:
    """A read-only uint8 copy of a dense or sparse matrix of any dtype that holds 0 and 1."""
    if not scipy.sparse.issparse(values):
        try:
            values = np.asarray(values)
        except ValueError:
            raise InputError(f"{what} has rows of different lengths") from None
    if values.ndim != 2:
        raise InputError(f"{what} must have two axes, not shape {values.shape}")
    check_size(*values.shape)
    if scipy.sparse.issparse(values):
        values = scipy.sparse.csr_array(values)
        values = (
            values.astype(np.uint8) if np.isin(values.data, (0, 1)).all() else values
        ).toarray()
    if values.dtype.kind in "SU":
        values = np.select(
            [np.char.strip(values.astype(str)) == bit for bit in "01"], [0, 1], np.nan
        )
    if values.dtype.kind not in "biufcO":
        raise InputError(f"{what} must hold numbers, not {values.dtype}")
    ones = values == 1
    if (wrong := ~ones & (values != 0)).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{what} is not binary: row {row + 1}, column {column + 1} holds {values[row, column]}"
        )
    matrix = np.ascontiguousarray(ones).view(np.uint8)
    matrix.flags.writeable = False
    return matrix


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
