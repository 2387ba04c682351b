"""From what a user passed, over a preset, to the settings and the parts of a network."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

from ecc_jax import channels, plugins
from ecc_jax.config import options
from ecc_jax.config.settings import (
    DEFAULTS,
    FIELDS,
    PARTS,
    TABLES,
    Settings,
    check_applicable,
    classes_of,
    inapplicable,
)
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods import building
from ecc_jax.methods.method import Method
from ecc_jax.networks.backbone import Backbone, Module
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.plugins import Own, Part, fields

_TAKEN = {
    *FIELDS,
    *options.OF_METHODS,
    *dir(Settings),
    "workdir",
    "preset",
    "start_from",
    "callback",
}
_TAKEN |= {"progress", "on_progress", "should_stop", "seeds", "vary", "decoder", "sweep", "part"}
_TAKEN |= {"network_config", "packed_mask", "held_out", "accept_changes"}


def part_of(kind: str, given: Any) -> Part | str:
    """A user's backbone or method as a part, imported if need be; one of ours as its name."""
    if not (part := plugins.find(kind, given)):
        return given
    value = part.value.func if isinstance(part.value, functools.partial) else part.value
    base, cls = {"backbone": Backbone, "method": Method}[kind], type(value)
    cls = value if isinstance(value, type) else cls
    if issubclass(cls, Module | Method) and not issubclass(cls, base):
        raise InputError(
            f"{part.name} is no {kind}; a block goes in a network's subclass, as in "
            "mamba_block = MyBlock, a network in backbone, and a method in method"
        )
    if issubclass(cls, base) and cls is not part.value:
        raise InputError(f"give the class of {part} itself, and its fields as settings")
    name, parent = part.parent_among(TABLES[kind])
    return name if name and parent is part.value else part


def with_parts(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values as flat keywords, with the backbone and the method found."""
    flat = dict(values.get("own_settings", ())) | dict(values)
    flat.pop("own_settings", None)
    return flat | {kind: part_of(kind, flat[kind]) for kind in TABLES if kind in flat}


def own_fields(values: Mapping[str, Any]) -> dict[str, fields.Field]:
    """The settings that the user's subclasses among these values add."""
    found: dict[str, fields.Field] = {}
    for kind, cls in classes_of(with_parts(values)).items():
        for name, field in fields.own(cls).items():
            if name in _TAKEN or name in found:
                raise InputError(
                    f"the {kind} {plugins.name_of(cls)} has a field {name}, but that name is taken "
                    "by another setting or keyword; rename it"
                )
            found[name] = field
    return found


def overridden(preset: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The preset's settings, under those of the user's subclasses, under the given ones.

    Swapping a part drops the preset's settings for the old one. Either loss draws a warning.
    """
    given = with_parts(given)
    usual = with_parts(
        {name: preset[name] for name in preset if name not in ("code", *options.OF_MODELS, *given)}
    )
    chosen, dropped = usual | given, []
    if swapped := [name for name in PARTS if name in given]:
        names = inapplicable(chosen)
        names += usual.keys() - FIELDS.keys() - own_fields(chosen).keys()
        dropped = [name for name in names if name in usual]
    if lost := [name for name in dropped if usual[name] != DEFAULTS.get(name)]:
        warnings.warn(
            f"with {_listed(chosen, swapped)}, these settings no longer apply and are dropped: "
            f"{_listed(usual, lost)}",
            stacklevel=5,
        )
    revised = {name: value for name, value in _revised(chosen).items() if name not in given}
    if beaten := [name for name in revised if usual.get(name, revised[name]) != revised[name]]:
        warnings.warn(
            f"your subclass sets {_listed(revised, beaten)}, in place of {_listed(usual, beaten)}",
            stacklevel=5,
        )
    return {name: value for name, value in chosen.items() if name not in dropped} | revised


def decoder_options(config: NetworkConfig, preset: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a preset's options that the method has, and that no subclass of it sets itself."""
    method = building.method_class(config.settings.method, part := config.own.method)
    lacking = options.OF_METHODS.keys() - fields.declared(method, "option").keys()
    beaten = lacking | (fields.revised(method).keys() if part else set())
    return {
        name: value for name, value in preset.items() if name in options.OF_MODELS.keys() - beaten
    }


def as_stored(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a model keeps, as a file holds them: a user's solver is only its name."""
    kept = {name: it for name, it in given.items() if name in options.KEPT_BY_MODELS}
    if "solver" in kept and not isinstance(kept["solver"], str | None):
        kept["solver"] = getattr(plugins.find("solver", kept["solver"]), "name", None)
    return {name: it.item() if hasattr(it, "item") else it for name, it in kept.items()}


def settings_and_parts(given: Mapping[str, Any]) -> tuple[Settings, Own]:
    """The settings that a user passed, and their own parts among them, imported if need be."""
    values = with_parts(given)
    if "channel" in values:
        row = channels.get(values["channel"], values.get("modulation", "bpsk"))
        values["channel"] = row.part or row.name
    own = Own(*(plugins.find(kind, values.get(kind)) for kind in Own._fields))
    added, mine = own_fields(values), {}
    for name in values:
        check_choice("setting", name, [*added, *FIELDS])
    for name, field in added.items():
        if (value := values.pop(name, field.default)) is dataclasses.MISSING:
            raise InputError(f"{name} has no default, so give it a value")
        mine[name] = fields.checked(field, value)
    named = {part.kind: part for part in own if part}
    names = {kind: part.name for kind, part in named.items()}
    settings = Settings(**_revised(values) | values | names, own_settings=tuple(mine.items()))
    check_applicable(vars(settings) | named)
    return settings, own


def _revised(values: Mapping[str, Any]) -> dict[str, Any]:
    """The settings to which the user's subclasses give other values."""
    found: dict[str, Any] = {}
    for kind, cls in classes_of(values).items():
        if isinstance(values.get(kind), Part):
            found |= {name: it for name, it in fields.revised(cls).items() if name in FIELDS}
    return found


def _listed(values: Mapping[str, Any], names: list[str]) -> str:
    def shown(value: Any) -> Any:
        is_plain = isinstance(value, str | int | float | tuple) and not hasattr(value, "update")
        return value if is_plain else getattr(plugins.find("part", value), "name", None)

    return ", ".join(f"{name}={shown(values[name])}" for name in names)
