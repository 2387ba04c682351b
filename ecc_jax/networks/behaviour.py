"""What a user's backbone computes, and whether it is sound."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.errors import InputError
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.plugins import Part, edits, samples
from ecc_jax.runtime import isolation

_FRAMES = 5


def fingerprint(network: Network) -> dict[str, Any]:
    """The entries of a record for the user's backbone; none for a built-in one."""
    if not (part := network.config.own.backbone):
        return {}
    network = plainly(network)
    with part.blamed(_given(network)):
        arguments = weight_shapes(network), *network.blank_inputs(_FRAMES)
        return edits.take("backbone_", network.apply, *arguments, of=[part.value])


def plainly(network: Network) -> Network:
    """Without the settings that only say how it is computed."""
    plain = {"compute_dtype": "float32", "rematerialize": False, "micro_batch": 0}
    return network.with_settings(network.config.settings.changed(**plain))


def on_samples(network: Network) -> tuple[Callable[..., Array], tuple[np.ndarray, ...]]:
    """The user's backbone with seeded weights, and some frames for it."""
    network, code, part = plainly(network), network.config.code, network.config.own.backbone
    weights = samples.seeded_like(weight_shapes(network))

    def outputs(*inputs: Array) -> Float[Array, "modes n frames"]:
        training = network.in_training(
            weights, None, jax.random.split(isolation.key_of(0), _FRAMES)
        )
        modes = [weights, training] if part and part.extends(Backbone) else [weights]
        return jnp.stack([jnp.asarray(network.apply(each, *inputs)) for each in modes])

    random = np.random.RandomState(0)
    values = np.abs(1 + 0.6 * random.normal(size=(code.n, _FRAMES))).astype(np.float32)
    syndrome = random.uniform(size=(code.m, _FRAMES)) < 0.4
    condition = np.arange(_FRAMES, dtype=np.int32 if network.condition == "count" else np.float32)
    return outputs, (values, syndrome, condition)


def check_apart(network: Network) -> None:
    """Refuses a user's subclass that mixes the frames."""
    if (part := network.config.own.backbone) and part.extends(Backbone):
        with part.blamed(_given(network)):
            outputs, frames = on_samples(network)
            samples.check_apart(part, outputs, *frames)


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
    code, width = network.config.code, network.config.settings.width
    return f"tokens of shape [width, n + m, frames] = [{width}, {code.n + code.m}, frames]"
