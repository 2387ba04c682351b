"""Flags that are made from fields: those of the settings, of decoders and of sweeps."""

from collections.abc import Iterable, Mapping
from typing import Any

from absl import flags

from ecc_jax.channels import axes
from ecc_jax.config import options, presets, scaling
from ecc_jax.config.settings import FIELDS, OF_THE_NETWORK, TABLES
from ecc_jax.errors import InputError, check_choice
from ecc_jax.plugins import Own, fields
from experiments.support.command import Flags, heading

_MAIN = "method", "backbone", "width", "num_layers", "steps", "minutes", "learning_rate", "seed"


class Parser(flags.ArgumentParser):
    """Reads a flag's text as the field of this name takes it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def parse(self, argument: Any) -> Any:
        value = presets.value_of(self._name, argument)
        if self._name not in FIELDS and (
            choices := presets.KEYS[self._name].metadata.get("choices")
        ):
            check_choice(self._name, value, choices)
        return value


def define(values: Flags, names: Iterable[str], title: str, **defaults: Any) -> None:
    """Adds flags under a title of --help. Each is None unless it is given."""
    heading(values, title)
    for name in names:
        field = presets.KEYS[name]
        choices = [*(TABLES.get(name) or field.metadata.get("choices", ()))]
        choices += ["module:name"] * (name in Own._fields)
        summary = f"<{'|'.join(choices)}>: " * bool(choices) + field.metadata["summary"]
        summary += f" Only for {', '.join(only)}." if (only := field.metadata.get("only")) else ""
        summary += " Or auto." * (name in scaling.NAMES)
        default = defaults.get(name, field.default)
        default = ",".join(map(str, default)) if isinstance(default, tuple) else default
        summary += "" if default in (None, "") else f" (default: {default})"
        if fields.kind_of(field) is bool:
            flags.DEFINE_bool(name, None, summary, values)
        else:
            flags.DEFINE(Parser(name), name, None, summary, values, flags.ArgumentSerializer())


def define_settings(values: Flags) -> None:
    """Adds a flag for every setting, and --set."""
    define(values, _MAIN, "Main flags")
    rest = [name for name in FIELDS if name not in _MAIN]
    define(values, [name for name in rest if name not in OF_THE_NETWORK], "Training")
    define(values, [name for name in rest if name in OF_THE_NETWORK], "The network")
    summary = "A field that your subclass adds, as in --set=name=0.5; may repeat."
    flags.DEFINE_multi_string("set", None, summary, values)
    flags.DEFINE_bool("accept_changes", False, ACCEPTING, values)


ACCEPTING = "Go on although a part of your own was edited. Its sweeps begin again."


def among(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Those of the given values that have these names."""
    return {name: given[name] for name in names if name in given}


def own_settings(given: Mapping[str, Any]) -> dict[str, fields.Text]:
    """What --set gives, still as text."""
    found = {}
    for entry in given.get("set", ()):
        name, equals, text = entry.partition("=")
        if not (name and equals):
            raise InputError(f"write --set=name=value, not --set={entry}")
        if name in FIELDS or name in options.OF_MODELS:
            raise InputError(f"--set is for the fields that a subclass adds; write --{name}={text}")
        found[name] = fields.Text(text)
    return found


def values_of(name: str, texts: Iterable[str]) -> list[Any]:
    """Several values of a field. A list, or a subclass's field, stays text until it is used."""
    is_plain = name in presets.KEYS and fields.kind_of(presets.KEYS[name]) is not tuple
    return [
        presets.value_of(name, it.strip()) if is_plain else fields.Text(it.strip()) for it in texts
    ]


def points(given: Mapping[str, Any]) -> dict[str, Any]:
    """A sweep's points, by `sweep`'s keywords."""
    return {axis.name: given[axis.flag] for axis in axes.AXES.values() if axis.flag in given}


def sweep_keywords(filed: Mapping[str, Any], typed: Mapping[str, Any]) -> dict[str, Any]:
    """A sweep's stopping rule and estimator, and the command line's points."""
    names = *options.RULE, "estimator", "target_fer"
    return among({**filed, **typed}, names) | points(typed)
