"""What a method does, found by running its hooks on a stand-in for the network."""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax import plugins
from ecc_jax.errors import InputError
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import MARK, BoundNetwork, StandIn
from ecc_jax.methods.method import Method
from ecc_jax.networks.network import Network
from ecc_jax.plugins import Part, edits, samples
from ecc_jax.shapes import Tree, Values, Words

_FRAMES = 61
"""A prime, so that an axis of this size can only be the frames."""
_MOST_STEPS = 64


class StepCost(NamedTuple):
    """Of a decoder's step."""

    calls: int
    """How many times it calls the network for each frame."""
    needs_sigma: bool


def checked_terms(method: Method, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
    """The method's `loss_terms`, each with a value for every frame."""
    part, frames = _part(method, network.network), batch.level.shape
    with part.blamed(f"loss_terms(network, batch of {frames[0]} frames)"):
        terms = method.loss_terms(network, batch)
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(f"loss_terms of {part} must return a dict of named terms")
    for name, term in terms.items():
        if not (isinstance(name, str) and re.fullmatch(r"\w+", name)):
            raise InputError(f"{part} must name a term by letters, digits and _, not {name!r}")
        if jnp.shape(term):
            part.check_shape(f"the term {name}", term, frames, "frames")
    return {name: jnp.full(frames, term, jnp.float32) for name, term in terms.items()}


def checked_step(method: Method, network: BoundNetwork, state: Tree) -> tuple[Tree, Words]:
    """The method's `step`, if the pool can move the frames of what it returns."""
    part, frames = _part(method, network.network), jax.tree.leaves(state)[0].shape[-1]
    with part.blamed("step(network, state)"):
        returned = method.step(network, state)
    if type(returned) is not tuple or len(returned) != 2:
        raise InputError(f"the step of {part} must return (state, belief)")
    part.check_shape("a belief", returned[1], (method.code.n, frames), "n, frames")
    if not jnp.issubdtype(returned[1].dtype, jnp.floating):
        raise InputError(f"the step of {part} must return a belief as floats, negative for a 1")
    before, after = (jax.tree.map(_outline, each) for each in (state, returned[0]))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise InputError(f"the step of {part} must keep its state like {before}, not {after}")
    return returned[0], returned[1].astype(jnp.float32)


def checked_start(method: Method, network: Network, signal: Words, sigma: Values) -> Tree:
    """The method's `start`, if each of its arrays has the frames last."""
    part = _part(method, network)
    with part.blamed(f"start(signal of shape [n, frames] = {signal.shape}, sigma)"):
        state = method.start(signal, sigma)
    if {jnp.shape(leaf)[-1:] for leaf in jax.tree.leaves(state)} != {sigma.shape}:
        raise InputError(f"every array in the state of {part} must have the frames last")
    return state


@functools.lru_cache(maxsize=1024)
def step_cost(method: Method, network: Network) -> StepCost:
    """Traced, and not declared, so that a user's step is charged as ours are."""

    def beliefs(steps: int, signal: Words, sigma: Values) -> list[Words]:
        state, found = checked_start(method, network, signal, sigma), []
        for _ in range(steps):
            state, belief = checked_step(method, StandIn(network), state)
            found.append(belief)
        return found

    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in _shapes(method)]
    one, several = (jax.make_jaxpr(functools.partial(beliefs, n))(*arguments) for n in (1, 3))
    calls = math.ceil(_marked_values(one) / arguments[0].size) if method.counts_calls else 1
    return StepCost(max(calls, 1), _reaches_an_output(several.jaxpr, several.jaxpr.invars[1]))


def step_fingerprint(method: Method, network: Network) -> dict[str, Any]:
    """Of the decoder's start and its step; the network has its own."""

    def first_step(signal: Words, sigma: Values) -> tuple[Tree, Words]:
        return checked_step(method, StandIn(network), checked_start(method, network, signal, sigma))

    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in _shapes(method)]
    own = network.config.own.method, plugins.find("solver", getattr(method, "solver", None))
    return edits.take("", first_step, *arguments, of=[it.value for it in own if it])


def check_apart(method: Method, network: Network) -> None:
    """Refuses a step that mixes the frames, since the pool gives each other neighbours."""

    def beliefs(signal: Words, sigma: Values) -> Float[Array, "steps n frames"]:
        return jax.lax.scan(
            lambda state, _: checked_step(method, StandIn(network), state),
            checked_start(method, network, signal, sigma),
            length=min(max(method.iterations, 1), _MOST_STEPS),
        )[1]

    sigma = np.linspace(0.3, 0.9, _FRAMES, dtype=np.float32)
    noise = np.random.RandomState(0).normal(size=_shapes(method)[0]).astype(np.float32)
    signal = (-1) ** np.arange(_FRAMES, dtype=np.float32) + sigma * noise
    samples.check_apart(_part(method, network), beliefs, signal, sigma)


def _part(method: Method, network: Network) -> Part:
    return network.config.own.method or Part("method", network.config.settings.method, method)


def _shapes(method: Method) -> tuple[tuple[int, ...], ...]:
    return (method.code.n, _FRAMES), (_FRAMES,)


def _outline(leaf: Any) -> str:
    return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"


def _marked_values(traced: Any) -> int:
    """How many outputs of the network a traced program computes, in its dearest branch."""
    total = 0
    for equation in traced.eqns:
        if equation.primitive.name == "name" and equation.params["name"] == MARK:
            total += equation.outvars[0].aval.size
        inner = [each for each in jax.tree.leaves(equation.params) if hasattr(each, "eqns")]
        most = max(map(_marked_values, inner), default=0)
        if most and equation.primitive.name == "while":
            raise InputError(
                "a step that calls the network in a loop of unknown length cannot be charged for "
                "its calls; make each turn of that loop a step"
            )
        total += most * equation.params.get("length", 1)
    return total


def _reaches_an_output(traced: Any, variable: Any) -> bool:
    reached = {id(variable)}
    for equation in traced.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return not reached.isdisjoint(map(id, traced.outvars))
