"""What a user's backbone computes on seeded weights and frames, and whether it is sound."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.errors import InputError
from ecc_jax.networks import own
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.parts import Part, fingerprints
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree

_FRAMES = 5


def fingerprint(network: Network) -> dict[str, Any]:
    """The entries of a record for the user's backbone; none for a built-in one."""
    if not (part := network.blueprint.own.backbone):
        return {}
    is_subclass, code = part.extends(Backbone), network.blueprint.code
    plain = {"compute_dtype": "float32", "rematerialize": False}
    network = network.with_settings(dataclasses.replace(network.blueprint.settings, **plain))

    def outputs(weights: Tree, *inputs: Array) -> Float[Array, "modes n frames"]:
        keys = jax.random.split(isolation.key_of(0), _FRAMES)
        modes = [weights, network.in_training(weights, None, keys)] if is_subclass else [weights]
        with part.blamed(_given(network)):
            return jnp.stack([jnp.asarray(network.apply(each, *inputs)) for each in modes])

    random = np.random.RandomState(0)
    values = np.abs(1 + 0.6 * random.normal(size=(code.n, _FRAMES))).astype(np.float32)
    syndrome = random.uniform(size=(code.m, _FRAMES)) < 0.4
    condition = np.arange(_FRAMES, dtype=np.int32 if network.condition == "count" else np.float32)
    return fingerprints.take(
        "backbone_",
        outputs,
        values,
        syndrome,
        condition,
        weights=fingerprints.seeded_like(weight_shapes(network)),
        apart=part if is_subclass else None,
        known_as="" if is_subclass else own.digest(network.blueprint),
    )


def check_subclass(network: Network, part: Part) -> None:
    """Traces a user's subclass, so that a fault shows before any work."""
    with part.blamed(_given(network)):
        weights, inputs = weight_shapes(network), network.blank_inputs(_FRAMES)
        jax.eval_shape(network.apply, weights, *inputs)
        hidden = jax.eval_shape(lambda w: network.apply(w, *inputs, method="embed"), weights)
    if others := weights.keys() - {"params", "constants"}:
        raise InputError(f"{part} may have params and constants, but no {', '.join(others)}")
    if {leaf.shape[-1:] for leaf in jax.tree.leaves(hidden)} != {(_FRAMES,)}:
        raise InputError(f"every array that the embed of {part} returns must have the frames last")


def _given(network: Network) -> str:
    code, width = network.blueprint.code, network.blueprint.settings.width
    return f"tokens of shape [width, n + m, frames] = [{width}, {code.n + code.m}, frames]"
