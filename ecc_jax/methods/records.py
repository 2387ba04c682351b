"""What a stored model says of the user's backbone and method, so that an edit to them shows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ecc_jax.methods import METHODS, building, probing
from ecc_jax.methods.batches import draw
from ecc_jax.methods.calls import StandIn
from ecc_jax.networks import BACKBONES, behaviour
from ecc_jax.networks.network import Network
from ecc_jax.parts import Part, fingerprints

TABLES: dict[str, Mapping[str, type]] = {"backbone": BACKBONES, "method": METHODS}


def record(network: Network) -> dict[str, Any]:
    """What a workdir says of the user's backbone and method."""
    parents = {part.kind: parent for part in own_parts(network) if (parent := parent_of(part))}
    entries = behaviour.fingerprint(network) | ({"parents": parents} if parents else {})
    if "method" in parents:
        step = probing.step_fingerprint(building.method_of(network.blueprint), network)
        entries |= {f"step_{name}": value for name, value in step.items()} | _of_the_loss(network)
    return entries


def own_parts(network: Network) -> list[Part]:
    """The user's backbone and method, where it has them."""
    return [part for part in network.blueprint.own if part and part.kind in TABLES]


def parent_of(part: Part) -> str:
    """The name of the class of ours that it extends, if any."""
    return part.parent_among(TABLES[part.kind])[0]


def _of_the_loss(network: Network) -> dict[str, Any]:
    """On AWGN, since a model loads without the channel of its training."""
    blueprint = network.blueprint
    link = {"channel": "awgn", "modulation": "bpsk", "train_probability": ()}
    plain = dataclasses.replace(
        blueprint,
        settings=blueprint.settings.changed(**link),
        own=blueprint.own._replace(channel=None),
    )

    def losses(keys: UInt32[Array, "2 frames"]) -> Float[Array, "terms frames"]:
        batch = draw(plain, jax.random.wrap_key_data(jnp.transpose(keys)))
        return building.losses(StandIn(network), batch)

    return fingerprints.take("loss_", losses, np.arange(128, dtype=np.uint32).reshape(2, -1))
