"""GF(2) arithmetic on 32 bits at a time, in the forms that XLA's CPU backend vectorises."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ecc_jax.runtime.devices import materialise, on_cpu
from ecc_jax.shapes import BitMatrix, Bits, Flags, Packed

MOST_BITS = 1024
"""On the right side of a product, whose sum over the words is written out."""
_FEW_FLAGS = 16


def multiply_packed(matrix: BitMatrix, words: Packed) -> Bool[Array, "rows frames"]:
    """The product modulo 2 with bits that are packed in order, the lowest first."""
    padded = np.ascontiguousarray(np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % 32))))
    masks = np.packbits(padded, axis=1, bitorder="little").view("<u4")
    terms = (masks[:, place, None] & word for place, word in enumerate(words))
    ones = jax.lax.population_count(functools.reduce(operator.xor, terms))
    return materialise(ones & 1) == 1


def multiply(matrix: BitMatrix, bits: Bits) -> Bool[Array, "rows frames"]:
    """The product modulo 2."""
    parts = _slices(len(bits))
    count = parts[0].stop
    reordered = np.zeros((len(matrix), count, 32), np.uint8)
    for digit, part in enumerate(parts):
        reordered[:, :, digit] = matrix[:, part]
    reordered[:, : -len(bits) % count, len(parts) - 1] = 0
    return multiply_packed(reordered.reshape(len(matrix), -1), _packed(bits))


@functools.partial(jax.jit, inline=True)  # So that its hundred operations are traced once.
def _packed(bits: Bits) -> Packed:
    """A slice of the bits makes each digit, so packing is one plain pass."""
    digits = (
        jnp.where(bits[part], jnp.uint32(1 << digit), jnp.uint32(0))
        for digit, part in enumerate(_slices(len(bits)))
    )
    return materialise(functools.reduce(operator.or_, digits))


def none_of(flags: Bool[Array, "rows frames"]) -> Flags:
    """Whether each frame has no flag set."""
    if not on_cpu() or len(flags) <= _FEW_FLAGS:
        return ~jnp.any(flags, axis=0)
    rows = flags.astype(jnp.uint32)
    while len(rows) > 1:
        parts = [rows[part] for part in _slices(len(rows))]
        rows = materialise(functools.reduce(operator.or_, parts))
    return rows[0] == 0


def _slices(length: int) -> list[slice]:
    """At most 32 of one size that cover the length. The last overlaps, in place of padding."""
    size = -(-length // 32)
    return [slice(start, start + size) for start in (*range(0, length - size, size), length - size)]
