"""Whether the backbone and the method that a user passes are those that made a workdir."""

import warnings
from typing import Any

from ecc_jax.errors import InputError
from ecc_jax.methods.records import own_parts, parent_of, record
from ecc_jax.networks.network import Network
from ecc_jax.parts import Part, fingerprints
from ecc_jax.releases import documents
from ecc_jax.runtime import storage

_PREFIXES = {"backbone": ("backbone_",), "method": ("loss_", "step_")}
"""The fingerprints of each kind of part. A training depends only on the first."""


def check_kinds(folder: storage.Location, document: dict[str, Any], given: list[Part]) -> None:
    """Refuses a part that extends another class than the workdir's did."""
    parents = document.get("parents")
    for part in given:
        then = parents.get(part.kind, "") if isinstance(parents, dict) else ""
        if then != parent_of(part):
            what = f"a subclass of {then}" if then else "no subclass of one of ours"
            name = document["settings"][part.kind]
            raise InputError(f"{folder} was trained with {name}, which is {what}, unlike {part}")


def check_unchanged(folder: storage.Location, network: Network, *, trains: bool) -> None:
    """Warns of an edited part. A subclass is refused if it `trains` on, or has another name too."""
    if not (given := own_parts(network)):
        return
    document, now = documents.read_document(folder), record(network)
    check_kinds(folder, document, given)
    for part in given:
        name = document["settings"][part.kind]
        prefixes = _PREFIXES[part.kind][: 1 if name == part.name else None]
        keys = [key for key in now if key.startswith(prefixes)]
        same = fingerprints.agree({k: document.get(k) for k in keys}, {k: now[k] for k in keys})
        if same:
            continue
        if parent_of(part) and name != part.name:
            raise InputError(f"{folder} was trained with {name}, and {part} computes otherwise")
        changed = (
            f"{part} {'has' if same is False else 'may have'} changed since {folder} was begun"
        )
        if parent_of(part) and trains:
            raise InputError(f"{changed}; use a new workdir, and start_from to keep the weights")
        warnings.warn(f"{changed}, so the weights may not suit it", stacklevel=3)
