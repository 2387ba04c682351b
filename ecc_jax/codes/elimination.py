"""The encoder of a short code, by Gaussian elimination: any H, and any G."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int, UInt8

from ecc_jax.codes import gf2, placement
from ecc_jax.errors import InputError
from ecc_jax.shapes import BitMatrix


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    """H's reduced form, and where the message goes."""

    reduced: BitMatrix
    free: Int[np.ndarray, "k"]
    """The columns without a pivot, which carry the message unless it is moved."""
    positions: Int[np.ndarray, "k"]
    recovery: BitMatrix | None = None

    @classmethod
    def of(cls, parity_check: BitMatrix) -> "Elimination":
        """With the message as far back as H allows."""
        reduced, pivots = gf2.row_reduce(parity_check)
        free = np.setdiff1d(np.arange(parity_check.shape[1]), pivots)
        return cls(reduced, free, free)

    @property
    def is_moved(self) -> bool:
        """Whether H alone would put the message elsewhere."""
        return self.recovery is not None or not np.array_equal(self.positions, self.free)

    @functools.cached_property
    def generator(self) -> BitMatrix:
        """G."""
        rows = gf2.null_space(self.reduced)
        if self.recovery is not None:
            return gf2.multiply(gf2.inverse(self.recovery), rows)
        return gf2.multiply(gf2.inverse(rows[:, self.positions]), rows) if self.is_moved else rows

    def encode(self, messages: UInt8[gf2.AnyArray, "... k"]) -> UInt8[gf2.AnyArray, "... n"]:
        """The codewords."""
        return gf2.multiply(messages, self.generator)

    def following(self, generator: BitMatrix) -> "Elimination":
        """With the messages of a G whose rows are codewords."""
        square = generator[:, self.free]
        if gf2.rank(square) < len(square):
            raise InputError("the generator matrix has dependent rows")
        if (identity := placement.identity_columns(generator, self.free)) is None:
            return dataclasses.replace(self, recovery=gf2.inverse(square))
        return dataclasses.replace(self, positions=identity)

    def at(self, positions: Int[np.ndarray, "k"]) -> "Elimination | None":
        """With the message in these bits; None if the checks tie them to each other."""
        if gf2.rank(np.delete(self.reduced, positions, axis=1)) < len(self.reduced):
            return None
        return Elimination(self.reduced, self.free, positions)
