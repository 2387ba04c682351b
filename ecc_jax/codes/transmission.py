"""Which of a codeword's bits are sent, and in what order."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from ecc_jax.codes import gf2, matrices
from ecc_jax.errors import InputError, check_count

CERTAIN = 1e30
"""Stands in for infinity, where two values of opposite signs may be added."""


class Transmission(NamedTuple):
    """A code's rate matching."""

    sent: Int[np.ndarray, "sent"]
    punctured: Bool[np.ndarray, "n"]
    interleaved: int
    """How many transmissions 5G's bit interleaver takes one by one; 0 if there is none."""

    @property
    def is_in_order(self) -> bool:
        """Whether it at most leaves bits out."""
        return not self.interleaved and bool(np.all(np.diff(self.sent) > 0))

    @property
    def is_whole(self) -> bool:
        """Whether a codeword is sent as it is."""
        return self.is_in_order and not self.punctured.any()

    @property
    def width(self) -> int:
        """The values of a frame under BPSK, in which merely punctured bits keep their places."""
        return len(self.punctured if self.is_in_order else self.sent)

    def order(self, bits_per_symbol: int) -> Int[np.ndarray, "sent"]:
        """The bits in the order in which they fill the symbols."""
        check_count("bits_per_symbol", bits_per_symbol, 1)
        if not self.interleaved:
            return self.sent
        if (count := len(self.sent) // self.interleaved) % bits_per_symbol:
            raise InputError(
                f"5G's bit interleaver needs whole symbols, but the {count} bits sent "
                f"are no multiple of {bits_per_symbol}"
            )
        return self.sent.reshape(self.interleaved, bits_per_symbol, -1).swapaxes(1, 2).ravel()

    def in_place(self, values: gf2.AnyArray, bits_per_symbol: int = 1) -> gf2.AnyArray:
        """For each of the n bits, the sum of the values `[..., sent]` that stand for it.

        Frames of all n positions only get 0 at the punctured ones. Others are left as they are.
        """
        count, n = len(self.sent), len(self.punctured)
        if values.shape[-1:] != (count,) or self.is_whole:
            is_filled = values.shape[-1:] == (n,) and self.punctured.any()
            return gf2.library_of(values).where(self.punctured, 0, values) if is_filled else values
        values = values.clip(-CERTAIN, CERTAIN)
        copies = matrices.of_ones(self.order(bits_per_symbol), np.arange(count), (n, count))
        padded = gf2.library_of(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
        return padded[..., matrices.padded_rows(copies)].sum(axis=-2)


def checked(
    n: int, k: int, punctured: ArrayLike | None, sent: ArrayLike | None, interleaved: Any
) -> Transmission:
    """The transmission that `Code`'s arguments describe."""
    if sent is None:
        flags = matrices.checked_bits(
            np.zeros(n) if punctured is None else punctured, n, "punctured"
        )
        sent = np.flatnonzero(flags == 0) if flags.ndim == 1 else np.zeros(0, int)
    elif punctured is not None:
        raise InputError("give punctured or sent, not both")
    indices = np.array(sent)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not np.isin(indices, range(n)).all():
        raise InputError(f"sent must be a list of indices from 0 to {n - 1}")
    unsent = ~np.isin(np.arange(n), indices)
    if n - unsent.sum() < k:
        raise InputError(f"puncturing must leave at least k = {k} of {n} bits")
    if (parts := int(interleaved)) < 0 or len(indices) % max(parts, 1):
        raise InputError(f"{len(indices)} bits cannot be interleaved as {parts} transmissions")
    return Transmission(indices.astype(int), unsent, parts)
