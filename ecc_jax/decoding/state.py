"""The arrays that pass through a decoder: what it receives, its state, and its outcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from ecc_jax import channels
from ecc_jax.shapes import Bits, Counts, Flags, Tree, Values, Words

LARGEST_LLR = 1e6
"""Inputs are clipped here: certain for any purpose, yet sums of them stay finite."""

LARGE_LLR = 30
"""A true LLR past this is never wrong. Two of sum-product's messages could not overrule it."""


class Received(NamedTuple):
    """What the receiver knows. The frames come first in a batch and last in the lanes."""

    signal: Float[Array, "frames n"] | Words
    llr: Float[Array, "frames n"] | Words
    sigma: Values


class State(NamedTuple):
    """A decoder part-way through its lanes; every leaf has the frames last."""

    belief: Words
    """Negative where the bit is decided 1; its size is the decoder's own reliability."""
    steps: Counts
    done: Flags
    memory: Tree


class Decoded(NamedTuple):
    """The outcome for frames `[..., n]`."""

    belief: Float[Array, "... n"]
    """Negative where a bit is decided 1. The decoder's `belief_is` says what its size means."""
    steps: Int[Array, "..."]

    @property
    def bits(self) -> Int[Array, "... n"]:
        """The decided code bits."""
        return (self.belief < 0).astype(jnp.uint8)


def receive(
    signal: Float[Array, "frames n"] | None,
    sigma: Values,
    llr: Float[Array, "frames n"] | None = None,
) -> Received:
    """A batch with finite values; a missing signal or LLR follows from the other as on AWGN."""
    variance = jnp.square(sigma)[:, None]
    if signal is None:
        assert llr is not None
        signal = llr * variance / 2
    if llr is None:
        llr = 2 * signal / variance
    signal, llr = (jnp.clip(part, -LARGEST_LLR, LARGEST_LLR) for part in (signal, llr))
    return Received(signal, llr, sigma)


def belief_of(bits: Bits, reliability: Words) -> Words:
    """A belief that decides `bits`, even where the reliability is 0."""
    return channels.modulate(bits) * jnp.maximum(jnp.abs(reliability), 1e-20)


def discrepancy(bits: Bits, llr: Words) -> Values:
    """The summed |LLR| of the bits that overrule the channel: less is likelier."""
    return jnp.sum(jnp.where(bits != (llr < 0), jnp.abs(llr), 0), axis=0)


def seeds_of(values: Words) -> UInt32[Array, "frames"]:
    """A seed from each frame's own magnitudes, for a decoder that needs noise and stays pure."""
    return jnp.sum(jax.lax.bitcast_convert_type(jnp.abs(values), jnp.uint32), axis=0)
