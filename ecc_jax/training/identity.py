"""Whether the parts that a user passes are those that made a stored model."""

from typing import Any

import jax

from ecc_jax.errors import InputError
from ecc_jax.methods import records
from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network
from ecc_jax.parts import Part, fingerprints
from ecc_jax.releases import outputs
from ecc_jax.runtime import storage
from ecc_jax.settings import ANY_NUMBERS
from ecc_jax.training import optimizers, step

_ADVICE = "to go on with it as it is now, pass --accept_changes (accept_changes=True)"
_OF_DECODING = {"backbone": "backbone_", "method": "step_"}


def record(network: Network) -> dict[str, Any]:
    """What a workdir says of the user's parts: the decoder, the start, the loss and the update."""
    entries = records.record(network) | {"optimizer": optimizers.record(network)}
    if not (own := [part.value for part in network.blueprint.own if part]):
        return entries
    shape = behaviour.plainly(network.shape())
    keys = jax.random.split(jax.random.key(0), 3)
    return entries | fingerprints.take(
        "training_", lambda *given: step.first_step(shape, *given), ANY_NUMBERS, keys, of=own
    )


def check_kinds(folder: storage.Location, document: dict[str, Any], given: list[Part]) -> None:
    """Refuses a part that extends another class than the workdir's did."""
    parents = document.get("parents")
    for part in given:
        then = parents.get(part.kind, "") if isinstance(parents, dict) else ""
        if then != records.parent_of(part):
            what = f"a subclass of {then}" if then else "no subclass of one of ours"
            name = document["settings"][part.kind]
            raise InputError(f"{folder} was trained with {name}, which is {what}, unlike {part}")


def check_decoder(folder: storage.Location, document: dict[str, Any], network: Network) -> None:
    """Refuses a backbone or a decoding step that is not known to be the model's."""
    now = records.record(network)
    for part in records.own_parts(network):
        is_same = _agree(document, now, _OF_DECODING[part.kind])
        if is_same is None:
            is_same = part.kind == "method" or outputs.are_as_stored(network, document)
        if not is_same:
            name = document["settings"][part.kind]
            how = f"has changed since {folder} was begun"
            how = (
                how if name == part.name else f"computes otherwise than {name}, which made {folder}"
            )
            raise InputError(f"{part} {how}; {_ADVICE}")


def check_training(folder: storage.Location, document: dict[str, Any], network: Network) -> None:
    """Refuses to go on with a run unless all of the user's parts are known to be the same."""
    if not (own := [str(part) for part in network.blueprint.own if part]):
        return
    now = record(network)
    verdicts = [_agree(document, now, prefix) for prefix in (*_OF_DECODING.values(), "training_")]
    if not all(verdicts):
        how = f"has changed since {folder} was begun"
        how = how if False in verdicts else f"may have changed, and {folder} is too old to tell"
        raise InputError(f"{' or '.join(own)} {how}; use a new workdir, or {_ADVICE}")


def _agree(then: dict[str, Any], now: dict[str, Any], prefix: str) -> bool | None:
    names = f"{prefix}digest", f"{prefix}source"
    return fingerprints.agree(*({name: it.get(name) for name in names} for it in (then, now)))
