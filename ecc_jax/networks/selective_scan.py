"""Mamba's selective scan, in a parallel and an equal sequential form.

    h[l] = exp(delta[l] A) h[l-1] + write[l] (x) B[l],    output[l] = h[l] C[l]

The state h is channels x states. The caller folds its masks into `write` and C.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.shapes import Tree

Rates: TypeAlias = Float[Array, "channels states"]
ByChannel: TypeAlias = Float[Array, "length channels frames"]
ByState: TypeAlias = Float[Array, "length states frames"]


def parallel_scan(
    rates: Rates, delta: ByChannel, write: ByChannel, into: ByState, out_of: ByState
) -> ByChannel:
    """Logarithmic depth, at the price of holding every state: the form for accelerators."""

    def compose(earlier: Tree, later: Tree) -> Tree:
        return earlier[0] * later[0], earlier[1] * later[0] + later[1]

    decay = jnp.exp(delta[:, :, None] * rates[None, :, :, None])
    _, states = jax.lax.associative_scan(compose, (decay, write[:, :, None] * into[:, None]))
    return jnp.sum(states * out_of[:, None], axis=2)


def sequential_scan(
    rates: Rates, delta: ByChannel, write: ByChannel, into: ByState, out_of: ByState
) -> ByChannel:
    """One position at a time, with the state in cache: the form for a CPU."""

    @jax.checkpoint
    def advance(state: Float[Array, "states channels frames"], inputs: Tree) -> Tree:
        delta, write, into, out_of = inputs
        state = jnp.exp(delta[None] * rates.T[:, :, None]) * state + write[None] * into[:, None]
        return state, jnp.sum(state * out_of[:, None], axis=0)

    empty = jnp.zeros((into.shape[1], *write.shape[1:]), write.dtype)
    return jax.lax.scan(advance, empty, (delta, write, into, out_of))[1]
