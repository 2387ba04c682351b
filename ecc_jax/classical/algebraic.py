"""Algebraic hard-decision decoding of primitive narrow-sense BCH codes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ecc_jax import codes, tanner
from ecc_jax.codes import Code, gf2
from ecc_jax.codes.algebraic import field_powers
from ecc_jax.decoding.decoder import Decoder, State, belief_of, static
from ecc_jax.errors import InputError
from ecc_jax.runtime import storage
from ecc_jax.shapes import BitMatrix, Tree


class BerlekampMassey(Decoder):
    """Corrects up to `radius` flips, and leaves a word that it cannot correct as received."""

    radius: int = static(1)
    root: int = static(1)
    """Bit i stands for the field element alpha^(root i)."""

    def step(self, state: State) -> State:
        n, bits = self.code.n, state.belief < 0
        degree = n.bit_length()
        checks = np.vstack([_checks(n, self.root * j) for j in range(1, 2 * self.radius + 1)])
        digits = tanner.multiply(checks, bits).reshape(2 * self.radius, degree, -1)
        syndromes = jnp.sum(digits.astype(jnp.int32) << jnp.arange(degree)[:, None], axis=1)
        locator, errors = self._error_locator(syndromes)

        # Chien's search: bit i is flipped when the locator vanishes at its element's inverse.
        exponents = -self.root * np.outer(np.arange(self.radius + 1), np.arange(n)) % n
        terms = self._times(
            locator[:, None], jnp.asarray(field_powers(degree)[exponents][..., None])
        )
        flips = jnp.bitwise_xor.reduce(terms, axis=0) == 0
        flips &= jnp.sum(flips, axis=0) == errors
        return self.advance(state, belief_of(bits ^ flips, state.belief), state.memory)

    def describe(self) -> dict[str, Any]:
        return {"name": "Berlekamp-Massey", "radius": self.radius}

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
        degree = self.code.n.bit_length()
        polynomial = 2**degree | int(field_powers(degree)[degree % self.code.n])
        product = jnp.zeros((), jnp.int32)
        for bit in reversed(range(degree)):
            product = product << 1 ^ (product >> degree - 1) * polynomial
            product ^= (right >> bit & 1) * left
        return product


def berlekamp_massey(code: Code | storage.PathLike) -> Decoder:
    """Bounded-distance decoding. The field and the radius are read from the code's own H."""
    code = codes.get(code)
    n = code.n
    if n & (n + 1) == 0:
        # Another primitive polynomial, or reversed bits, is another choice of the root.
        roots = [
            root
            for root in range(1, n)
            if math.gcd(root, n) == 1
            and all(root <= (root << i) % n for i in range(n.bit_length()))
        ]
        radius, root = max((_radius(code, root), -root) for root in roots)
        if radius:
            return BerlekampMassey(code, radius=radius, root=-root)
    raise InputError(
        f"Berlekamp-Massey needs a primitive narrow-sense BCH code in cyclic order; "
        f"{code.name} is not one"
    )


def _checks(n: int, exponent: int) -> BitMatrix:
    """The binary rows that evaluate a word at alpha^exponent."""
    elements = field_powers(n.bit_length())[exponent * np.arange(n) % n]
    return (elements >> np.arange(n.bit_length())[:, None] & 1).astype(np.uint8)


def _radius(code: Code, root: int) -> int:
    """Half the run of consecutive powers of the root at which every codeword vanishes."""
    radius = 0
    while 2 * radius + 1 < code.n:
        if gf2.multiply(code.generator, _checks(code.n, root * (2 * radius + 1)).T).any():
            break
        radius += 1
    return radius
