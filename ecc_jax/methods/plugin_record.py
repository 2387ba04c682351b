"""What a stored model says of the user's backbone and method, so that an edit to them shows."""

from collections.abc import Mapping
from typing import Any

from ecc_jax.methods import METHODS, building, probing
from ecc_jax.networks import BACKBONES, behaviour
from ecc_jax.networks.network import Network
from ecc_jax.plugins import Part

TABLES: dict[str, Mapping[str, type]] = {"backbone": BACKBONES, "method": METHODS}


def record(network: Network) -> dict[str, Any]:
    """What decoding needs to be the same. It calls no loss."""
    parents = {part.kind: parent for part in own_parts(network) if (parent := parent_of(part))}
    entries = behaviour.fingerprint(network) | ({"parents": parents} if parents else {})
    if network.config.own.method:
        step = probing.step_fingerprint(building.method_of(network.config), network)
        entries |= {f"step_{name}": value for name, value in step.items()}
    return entries


def own_parts(network: Network) -> list[Part]:
    """The user's backbone and method, where it has them."""
    return [part for part in network.config.own if part and part.kind in TABLES]


def parent_of(part: Part) -> str:
    """The name of the class of ours that it extends, if any."""
    return part.parent_among(TABLES[part.kind])[0]
