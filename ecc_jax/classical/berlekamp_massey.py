"""Algebraic hard-decision decoding of narrow-sense BCH codes: primitive, shortened, extended."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ecc_jax import codes, storage
from ecc_jax.codes import Code, galois, gf2, tanner
from ecc_jax.decoding.decoder import Decoder, static
from ecc_jax.decoding.state import State, belief_of
from ecc_jax.errors import InputError
from ecc_jax.shapes import BitMatrix, Tree

_PROBES = 64
"""Random codewords share a factor that the code lacks by a chance of about 2^-64."""


class BerlekampMassey(Decoder):
    """Corrects up to `radius` flips, and leaves a word that it cannot correct as received."""

    radius: int = static(1)
    degree: int = static(2)
    """The field is GF(2^degree)."""
    root: int = static(1)
    """Bit i stands for the field element alpha^(root i)."""
    parity_bit: int | None = static(None)
    """An extended code's overall parity, which stands outside that numbering."""

    @property
    def positions(self) -> Int[np.ndarray, "length"]:
        """The bits that stand for field elements."""
        return np.delete(np.arange(self.code.n), [] if self.parity_bit is None else self.parity_bit)

    def step(self, state: State) -> State:
        bits, length, degree = state.belief < 0, len(self.positions), self.degree
        inner = bits if self.parity_bit is None else bits[self.positions]
        zeros = [self.root * power for power in range(1, 2 * self.radius + 1)]
        checks = np.vstack([_checks(length, degree, exponent) for exponent in zeros])
        digits = tanner.multiply(checks, inner).reshape(2 * self.radius, degree, -1)
        syndromes = jnp.sum(digits.astype(jnp.int32) << jnp.arange(degree)[:, None], axis=1)
        locator, errors = self._error_locator(syndromes)

        # Chien's search: bit i is flipped when the locator vanishes at its element's inverse.
        powers = galois.field_powers(degree)
        exponents = -self.root * np.outer(np.arange(self.radius + 1), np.arange(length))
        terms = self._times(locator[:, None], jnp.asarray(powers[exponents % len(powers), None]))
        flips = jnp.bitwise_xor.reduce(terms, axis=0) == 0
        is_found = jnp.sum(flips, axis=0) == errors
        if self.parity_bit is not None:
            is_odd = (jnp.sum(bits, axis=0) + errors) % 2 == 1
            flips = jnp.insert(flips, self.parity_bit, is_odd, axis=0)
            is_found &= errors + is_odd <= self.radius
        return self.advance(state, belief_of(bits ^ flips & is_found, state.belief), state.memory)

    def describe(self) -> dict[str, Any]:
        return {"kind": "bm", "name": "Berlekamp-Massey", "radius": self.radius}

    def _error_locator(
        self, syndromes: Int[Array, "twice_radius frames"]
    ) -> tuple[Int[Array, "terms frames"], Int[Array, "frames"]]:
        """The inversionless iteration, skipping the even steps as a binary code allows."""
        padded = jnp.pad(syndromes, ((self.radius, 0), (0, 0)))
        one = jnp.zeros((self.radius + 1, syndromes.shape[1]), jnp.int32).at[0].set(1)

        def shifted(polynomial: Array) -> Array:
            return jnp.pad(polynomial[:-1], ((1, 0), (0, 0)))

        def iterate(index: Array, carry: Tree) -> Tree:
            locator, helper, scale, length = carry
            window = jax.lax.dynamic_slice_in_dim(padded, 2 * index, self.radius + 1)[::-1]
            miss = jnp.bitwise_xor.reduce(self._times(locator, window), axis=0)
            grows = (miss != 0) & (length <= index)
            return (
                self._times(locator, scale[None]) ^ self._times(shifted(helper), miss[None]),
                shifted(jnp.where(grows, locator, shifted(helper))),
                jnp.where(grows, miss, scale),
                jnp.where(grows, 2 * index + 1 - length, length),
            )

        locator, _, _, length = jax.lax.fori_loop(
            0, self.radius, iterate, (one, one, one[0], 0 * one[0])
        )
        return locator, length

    def _times(self, left: Int[Array, "..."], right: Int[Array, "..."]) -> Int[Array, "..."]:
        """The field's product, by shifts and XORs: table look-ups would not vectorise."""
        degree = self.degree
        polynomial = 2**degree | int(galois.field_powers(degree)[degree % (2**degree - 1)])
        product = jnp.zeros((), jnp.int32)
        for bit in reversed(range(degree)):
            product = product << 1 ^ (product >> degree - 1) * polynomial
            product ^= (right >> bit & 1) * left
        return product


def berlekamp_massey(code: Code | storage.PathLike) -> Decoder:
    """Bounded-distance decoding. The field and the radius are read from the code's own H."""
    code = codes.get(code)
    code.check_dense("Berlekamp-Massey")
    words = gf2.random_solutions(code.parity_check, _PROBES)
    layouts = [None] if (words.sum(axis=1) % 2).any() else [None, code.n - 1, 0]
    found = [
        (galois.bch_zeros(words if place is None else np.delete(words, place, 1)), place)
        for place in layouts
    ]
    zeros, parity_bit = max(found, key=lambda pair: pair[0].radius)
    if not zeros.radius:
        raise InputError(
            "Berlekamp-Massey needs a narrow-sense BCH code in cyclic order, over a field up to "
            f"GF(2^{galois.LARGEST_DEGREE}), which may be shortened or extended; "
            f"{code.name} is not one"
        )
    return BerlekampMassey(code, **zeros._asdict(), parity_bit=parity_bit)


def _checks(length: int, degree: int, exponent: int) -> BitMatrix:
    """The binary rows that evaluate a word at alpha^exponent."""
    powers = galois.field_powers(degree)
    elements = powers[exponent * np.arange(length) % len(powers)]
    return (elements >> np.arange(degree)[:, None] & 1).astype(np.uint8)
