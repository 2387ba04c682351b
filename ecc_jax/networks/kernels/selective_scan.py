"""Mamba's selective scan, in the sequential form that suits a CPU.

    h[l] = exp(delta[l] A) h[l-1] + write[l] (x) B[l],    output[l] = h[l] C[l]

The state h is channels x states. The caller folds its masks into `write` and C.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Tree

Rates: TypeAlias = Float[Array, "channels states"]
ByChannel: TypeAlias = Float[Array, "length channels frames"]
ByState: TypeAlias = Float[Array, "length states frames"]
_State: TypeAlias = Float[Array, "states channels frames"]


def compose(earlier: Tree, later: Tree) -> Tree:
    """The decay and the input of two positions, taken as one."""
    return earlier[0] * later[0], earlier[1] * later[0] + later[1]


@jax.custom_vjp
def sequential_scan(
    rates: Rates, delta: ByChannel, write: ByChannel, into: ByState, out_of: ByState
) -> ByChannel:
    """One position at a time, with the state in cache: the form for a CPU."""
    return _forward(rates, delta, write, into, out_of)[0]


def _forward(rates: Rates, *sequences: Array) -> tuple[ByChannel, Tree]:
    def advance(state: _State, inputs: Tree) -> Tree:
        delta, write, into, out_of = inputs
        state = materialise(_decay(rates, delta) * state + write[None] * into[:, None])
        return state, (jnp.sum(state * out_of[:, None], axis=0), state)

    empty = jnp.zeros((*rates.shape[::-1], sequences[0].shape[-1]), rates.dtype)
    outputs, states = jax.lax.scan(advance, empty, sequences)[1]
    return outputs, (rates, sequences, states)


# Under autodiff, XLA works the exponential out again inside each of the five gradients.
def _backward(saved: Tree, cotangents: ByChannel) -> Tree:
    rates, sequences, states = saved

    def retreat(carry: tuple[_State, _State], inputs: Tree) -> Tree:
        delta, write, into, out_of, state, cotangent = inputs
        adjoint = materialise(carry[0] + cotangent[None] * out_of[:, None])
        on_exponent = materialise(adjoint * (state - write[None] * into[:, None]))
        return (adjoint * _decay(rates, delta), carry[1] + on_exponent * delta[None]), (
            jnp.sum(on_exponent * rates.T[:, :, None], axis=0),
            jnp.sum(adjoint * into[:, None], axis=0),
            jnp.sum(adjoint * write[None], axis=1),
            jnp.sum(state * cotangent[None], axis=1),
        )

    empty = jnp.zeros_like(states[0])
    (_, on_rates), on_sequences = jax.lax.scan(
        retreat, (empty, empty), (*sequences, states, cotangents), reverse=True
    )
    return jnp.sum(on_rates, axis=-1).T, *on_sequences


def _decay(rates: Rates, delta: Float[Array, "channels frames"]) -> _State:
    return jnp.exp(delta[None] * rates.T[:, :, None])


sequential_scan.defvjp(_forward, _backward)
