"""Whether the backbone and the method that a user passes are those that made a workdir."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ecc_jax import model
from ecc_jax.errors import InputError
from ecc_jax.methods import building, probing
from ecc_jax.methods.batches import draw
from ecc_jax.methods.calls import StandIn
from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network
from ecc_jax.parts import Part, fingerprints
from ecc_jax.runtime import storage
from ecc_jax.settings import TABLES

_PREFIXES = {"backbone": ("backbone_",), "method": ("loss_", "step_")}
"""The fingerprints of each kind of part. A training depends only on the first."""


def record(network: Network) -> dict[str, Any]:
    """What a workdir says of the user's backbone and method."""
    parents = {part.kind: parent for part in _parts(network) if (parent := _parent(part))}
    entries = behaviour.fingerprint(network) | ({"parents": parents} if parents else {})
    if "method" in parents:
        step = probing.step_fingerprint(building.method_of(network.blueprint), network)
        entries |= {f"step_{name}": value for name, value in step.items()} | _of_the_loss(network)
    return entries


def check_kinds(folder: storage.Location, document: dict[str, Any], given: list[Part]) -> None:
    """Refuses a part that extends another class than the workdir's did."""
    parents = document.get("parents")
    for part in given:
        then = parents.get(part.kind, "") if isinstance(parents, dict) else ""
        if then != _parent(part):
            what = f"a subclass of {then}" if then else "no subclass of one of ours"
            name = document["settings"][part.kind]
            raise InputError(f"{folder} was trained with {name}, which is {what}, unlike {part}")


def check_unchanged(folder: storage.Location, network: Network, *, trains: bool) -> None:
    """Warns of an edited part. A subclass is refused if it `trains` on, or has another name too."""
    if not (given := _parts(network)):
        return
    document, now = model.read_document(folder), record(network)
    check_kinds(folder, document, given)
    for part in given:
        name = document["settings"][part.kind]
        prefixes = _PREFIXES[part.kind][: 1 if name == part.name else None]
        keys = [key for key in now if key.startswith(prefixes)]
        same = fingerprints.agree({k: document.get(k) for k in keys}, {k: now[k] for k in keys})
        if same:
            continue
        if _parent(part) and name != part.name:
            raise InputError(f"{folder} was trained with {name}, and {part} computes otherwise")
        changed = (
            f"{part} {'has' if same is False else 'may have'} changed since {folder} was begun"
        )
        if _parent(part) and trains:
            raise InputError(f"{changed}; use a new workdir, and start_from to keep the weights")
        warnings.warn(f"{changed}, so the weights may not suit it", stacklevel=3)


def _parts(network: Network) -> list[Part]:
    return [part for part in network.blueprint.own if part and part.kind in TABLES]


def _parent(part: Part) -> str:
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
