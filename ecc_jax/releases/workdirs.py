"""The workdirs of earlier releases, and the presets that began them."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.releases import documents
from ecc_jax.releases.results import first_readings
from ecc_jax.runtime import processes, storage

_REVISED_SETTINGS: dict[str, tuple[tuple[Any, ...], Any]] = {
    "initialization": (("ecct_program", "sbecc_program"), "xavier"),
    "attention_dropout": ((0.1,), 0.0),
    "parity_form": (("aecct",), "native"),
    "batch_size": ((0,), 256),
}
"""The values that presets have had since format 2, and the one that they replaced."""


def code_as_begun(workdir: storage.Location, network: Network) -> Network:
    """The network, with its messages where they were when the workdir's run began."""
    stored = _of_format_1(workdir)
    if not stored or stored.code not in first_readings(network.blueprint.code):
        return network
    return network.clone(blueprint=dataclasses.replace(network.blueprint, code=stored.code))


def preset_as_begun(
    build: Callable[[dict[str, Any]], Network],
    chosen: Mapping[str, Any],
    from_preset: Collection[str],
    workdir: storage.Location | None,
) -> Network:
    """The network of the chosen settings, or of those that the preset gave when the run began."""
    former = _former_settings({name: chosen.get(name) for name in from_preset}, workdir)
    if former and workdir and (stored := _stored(workdir)):
        begun = build({**chosen, **former})
        if not begun.blueprint.settings.differences(stored.settings):
            if build(dict(chosen)).blueprint.settings.differences(stored.settings):
                kept = ", ".join(f"{name}={value}" for name, value in former.items())
                warnings.warn(
                    f"{workdir} was begun before its preset was revised, and keeps {kept}; "
                    "use a new workdir for today's settings",
                    stacklevel=2,
                )
            return begun
    return build(dict(chosen))


def _former_settings(preset: dict[str, Any], workdir: storage.Location | None) -> dict[str, Any]:
    """What the preset may have held in place of some of its values, when the run began."""
    former = {
        name: replaced
        for name, (brought_in, replaced) in _REVISED_SETTINGS.items()
        if preset.get(name) in brought_in
    }
    if former and not (workdir and _of_format_1(workdir)):
        former = {}
    # Up to format 3, paper_crossmpt and the ECCT of the papers' tables kept every code's native H.
    if preset.get("parity_form") == "auto" and preset.get("backbone") in ("crossmpt", "ecct", None):
        former |= {"parity_form": "native"} if preset.get("method") in ("direct", None) else {}
    return former


def _stored(workdir: storage.Location) -> Blueprint | None:
    return processes.from_leader(
        lambda: documents.read_blueprint(workdir) if documents.stored_format(workdir) else None
    )


def _of_format_1(workdir: storage.Location) -> Blueprint | None:
    return processes.from_leader(
        lambda: documents.read_blueprint(workdir) if documents.stored_format(workdir) == 1 else None
    )
