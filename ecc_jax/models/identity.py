"""Whether the parts that a user passes are those that made a stored model."""

from typing import Any

import jax
import numpy as np

from ecc_jax import storage
from ecc_jax.errors import InputError
from ecc_jax.methods import plugin_record
from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network
from ecc_jax.plugins import Own, Part, edits

_SUMS, _TOLERANCE = 6, 1e-4
_ADVICE = "to go on with it as it is now, pass --accept_changes (accept_changes=True)"
_OF_DECODING = {"backbone": "backbone_", "method": "step_"}


def check_kinds(folder: storage.Location, document: dict[str, Any], given: list[Part]) -> None:
    """Refuses a part that extends another class than the workdir's did."""
    parents = document["parents"]
    for part in given:
        then = parents.get(part.kind, "") if isinstance(parents, dict) else ""
        if then != plugin_record.parent_of(part):
            what = f"a subclass of {then}" if then else "no subclass of one of ours"
            name = document["settings"][part.kind]
            raise InputError(f"{folder} was trained with {name}, which is {what}, unlike {part}")


def check_decoder(folder: storage.Location, document: dict[str, Any], network: Network) -> None:
    """Refuses a backbone or a decoding step that is not known to be the model's."""
    now = plugin_record.record(network)
    for part in plugin_record.own_parts(network):
        is_same = _agree(document, now, _OF_DECODING[part.kind])
        if is_same is None:
            is_same = part.kind == "method" or _has_the_stored_outputs(network, document)
        if not is_same:
            name = document["settings"][part.kind]
            how = f"has changed since {folder} was begun"
            how = (
                how if name == part.name else f"computes otherwise than {name}, which made {folder}"
            )
            raise InputError(f"{part} {how}; {_ADVICE}")


def check_training(
    folder: storage.Location, then: dict[str, Any], now: dict[str, Any], own: Own
) -> None:
    """Refuses to go on with a run unless all of the user's parts are known to be the same."""
    verdicts = [_agree(then, now, prefix) for prefix in (*_OF_DECODING.values(), "training_")]
    if any(own) and not all(verdicts):
        how = f"has changed since {folder} was begun"
        how = how if False in verdicts else f"may have changed, and {folder} is too old to tell"
        names = " or ".join(str(part) for part in own if part)
        raise InputError(f"{names} {how}; use a new workdir, or {_ADVICE}")


def _agree(then: dict[str, Any], now: dict[str, Any], prefix: str) -> bool | None:
    names = f"{prefix}digest", f"{prefix}source"
    return edits.agree(*({name: it.get(name) for name in names} for it in (then, now)))


def _has_the_stored_outputs(network: Network, document: dict[str, Any]) -> bool:
    """Formats 3 and 4 knew a backbone by sums of its outputs, and formats 1 and 2 not at all."""
    if not isinstance(stored := document.get("backbone_behaviour"), list):
        return True
    outputs, frames = behaviour.on_samples(network)
    with jax.default_matmul_precision("highest"):
        values = np.ravel(jax.jit(outputs)(*frames)).astype(float)
    values = np.arcsinh(np.nan_to_num(values, nan=7.0, posinf=1e30, neginf=-1e30))
    sums = np.random.RandomState(0).normal(size=(_SUMS, len(values))) @ values
    is_whole = [type(each) for each in stored] == [float] * _SUMS
    return is_whole and bool(np.linalg.norm(stored - sums) <= _TOLERANCE * np.linalg.norm(sums))
