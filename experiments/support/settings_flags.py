"""A flag for every field of `Settings`."""

from typing import Any

from absl import flags

from ecc_jax.channels import axes
from ecc_jax.errors import InputError
from ecc_jax.parts import Own
from ecc_jax.parts.fields import Text
from ecc_jax.runner.variants import DECODING
from ecc_jax.settings import FIELDS, OF_THE_NETWORK, TABLES
from ecc_jax.training import scaling
from experiments.support import decoders, sweeps
from experiments.support.command import Flags, heading

NAMES = tuple(FIELDS)
FLAGGED = frozenset({*FIELDS, *DECODING})
"""What has a flag of its own. Any other name can only be a field of a subclass."""
_PARSERS: dict[type, Any] = {
    str: flags.ArgumentParser(),
    int: flags.IntegerParser(),
    float: flags.FloatParser(),
}


class _OrAuto(flags.ArgumentParser):
    """Another parser's values, or `auto`."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def parse(self, argument: Any) -> Any:
        return argument if scaling.is_auto(argument) else self._usual.parse(argument)


def define(values: Flags) -> None:
    """Adds the flags."""
    for field in FIELDS.values():
        only = field.metadata.get("only")
        usual = "The network" if field.name in OF_THE_NETWORK else "Training"
        is_narrow = only and field.name in OF_THE_NETWORK
        heading(values, "Settings of some backbones or methods" if is_narrow else usual)
        choices = TABLES.get(field.name) or field.metadata.get("choices")
        choices = [*choices, "module:name"] if field.name in Own._fields and choices else choices
        summary = (f"<{'|'.join(choices)}>: " if choices else "") + field.metadata["summary"]
        summary += f" Only for {', '.join(only)}." if only else ""
        is_list = isinstance(field.default, tuple)
        default = ",".join(map(str, field.default)) if is_list else field.default  # type: ignore[arg-type]
        if isinstance(default, bool):
            flags.DEFINE_bool(field.name, default, summary, values)
            continue
        parser = _PARSERS[type(default)]
        if field.name in scaling.NAMES:
            parser, summary = _OrAuto(parser), f"{summary} Or auto."
        flags.DEFINE(parser, field.name, default, summary, values, flags.ArgumentSerializer())
    heading(values, "Main flags")
    flags.DEFINE_multi_string(
        "set", None, "A field that your subclass adds, as in --set=name=0.5; may repeat.", values
    )


def read(values: Flags) -> dict[str, Any]:
    """Every setting, as `Settings` takes it."""
    chosen: dict[str, Any] = {name: values[name].value for name in NAMES}
    chosen["train_ebn0"] = axes.checked_levels(sweeps.parse_levels(values.train_ebn0, "train_ebn0"))
    chances = values.train_probability
    chosen["train_probability"] = (
        sweeps.parse_levels(chances, "train_probability") if chances else ()
    )
    return chosen


def read_own(values: Flags) -> dict[str, Text]:
    """What --set gives, still as text."""
    found = {}
    for entry in values["set"].value or ():
        name, equals, text = entry.partition("=")
        if not (name and equals):
            raise InputError(f"write --set=name=value, not --set={entry}")
        if name in FLAGGED:
            raise InputError(f"--set is for the fields that a subclass adds; write --{name}={text}")
        found[name] = Text(text)
    return found


def read_values(name: str, texts: list[str]) -> list[Any]:
    """Several values of a setting or a decoder's option, each as its flag would take it."""
    if name not in FLAGGED:
        return [Text(text.strip()) for text in texts]
    values = Flags()
    define(values)
    decoders.define_neural(values)
    try:
        return [values[name].parser.parse(text.strip()) for text in texts]
    except ValueError as error:
        raise InputError(f"the values of {name} cannot be read: {error}") from None
