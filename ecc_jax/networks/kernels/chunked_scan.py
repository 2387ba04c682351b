"""The selective scan for accelerators: chunks that are written out, and joined in parallel.

A state's frames alone would not fill a vector, so the chunks lie beside them on the last axis.
"""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.networks.kernels.selective_scan import ByChannel, ByState, Rates, compose

_States: TypeAlias = Float[Array, "positions states channels chunks_and_frames"]
_LONGEST_CHUNK = 16


def chunked_scan(
    rates: Rates, delta: ByChannel, write: ByChannel, into: ByState, out_of: ByState
) -> ByChannel:
    """Holds every state. Its gradient is the same scan, reversed."""
    length, channels, frames = delta.shape
    size = min(math.isqrt(max(length - 1, 0)) + 1, _LONGEST_CHUNK)
    chunks = max(-(-length // size), 1)

    def folded(sequence: Float[Array, "length rows frames"]) -> Array:
        rows = sequence.shape[1]
        padded = jnp.pad(sequence, ((0, chunks * size - length), (0, 0), (0, 0)))
        apart = padded.reshape(chunks, size, rows, frames)
        return apart.transpose(1, 2, 0, 3).reshape(size, rows, chunks * frames)

    decay = jnp.exp(folded(delta)[:, None] * rates.T[None, :, :, None])
    states = _solve(decay, folded(write)[:, None] * folded(into)[:, :, None], chunks)
    outputs = jnp.sum(states * folded(out_of)[:, :, None], axis=1)
    apart = outputs.reshape(size, channels, chunks, frames).transpose(2, 0, 1, 3)
    return apart.reshape(chunks * size, channels, frames)[:length]


def _solve(decay: _States, inputs: _States, chunks: int) -> _States:
    """h[l] - decay[l] h[l - 1] = inputs[l], as a linear system, which JAX can differentiate."""
    frames = inputs.shape[-1] // chunks

    def system(states: _States) -> _States:
        return states - decay * jnp.concatenate([_moved(states[-1:], frames), states[:-1]])

    def transposed(_: object, pulls: _States) -> _States:
        later = jnp.concatenate([decay[1:], _moved(decay[:1], -frames)])
        return _scan(later, pulls, chunks, reverse=True)

    return jax.lax.custom_linear_solve(
        system, inputs, lambda _, given: _scan(decay, given, chunks), transposed
    )


def _scan(decay: _States, inputs: _States, chunks: int, reverse: bool = False) -> _States:
    way, frames = -1 if reverse else 1, inputs.shape[-1] // chunks
    # Or else XLA works the decays out again in every pass, for a whole chunk each time.
    steps = list(zip(*jax.lax.optimization_barrier((decay, inputs)), strict=True))[::way]
    ends = [end.reshape(*end.shape[:2], chunks, frames) for end in functools.reduce(compose, steps)]
    _, left = jax.lax.associative_scan(compose, tuple(ends), reverse=reverse, axis=2)
    states = [_moved(left.reshape(inputs.shape[1:]), way * frames)]
    for factor, added in steps:
        states.append(factor * states[-1] + added)
    return jnp.stack(states[1:][::way])


def _moved(states: Float[Array, "*shape"], places: int) -> Float[Array, "*shape"]:
    """Shifts the last axis, and fills it with zeros: each chunk gets its neighbour's state."""
    widths = [(0, 0, 0)] * (states.ndim - 1) + [(places, -places, 0)]
    return jax.lax.pad(states, jnp.zeros((), states.dtype), widths)
