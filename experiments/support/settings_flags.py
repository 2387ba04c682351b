"""A flag for every field of `Settings`."""

from typing import Any

from absl import flags

from ecc_jax.channels import axes
from ecc_jax.errors import InputError
from ecc_jax.parts import Own
from ecc_jax.settings import FIELDS, OF_THE_NETWORK, TABLES
from experiments.support import sweeps
from experiments.support.command import Flags, heading

NAMES = tuple(FIELDS)
_DEFINERS: dict[type, Any] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_bool,
}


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
        _DEFINERS[type(default)](field.name, default, summary, flag_values=values)
    heading(values, "Main flags")


def read(values: Flags) -> dict[str, Any]:
    """Every setting, as `Settings` takes it."""
    chosen: dict[str, Any] = {name: values[name].value for name in NAMES}
    chosen["train_ebn0"] = axes.checked_levels(sweeps.parse_levels(values.train_ebn0, "train_ebn0"))
    chances = values.train_probability
    chosen["train_probability"] = (
        sweeps.parse_levels(chances, "train_probability") if chances else ()
    )
    return chosen


def read_values(name: str, texts: list[str]) -> list[Any]:
    """Several values of one setting, each as its flag would take it."""
    values = Flags()
    define(values)
    try:
        return [values[name].parser.parse(text.strip()) for text in texts]
    except ValueError as error:
        raise InputError(f"the values of {name} cannot be read: {error}") from None
