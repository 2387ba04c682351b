"""The values of a user's TOML file, held to their types."""

import inspect
import tomllib
import typing
from typing import Any

import jax
import msgspec

from ecc_jax import storage
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import arrays, text


def parsed(path: storage.Location) -> dict[str, Any]:
    """The file's tables."""
    with arrays.opened(path) as stream:
        try:
            return tomllib.loads("\n".join(line for _, line in text.lines(stream)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"it is not TOML: {error}") from None


def texts_in(value: Any) -> list[str]:
    """Every string among the values of nested tables and lists."""
    return [each for each in jax.tree.leaves(value) if isinstance(each, str)]


def merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables that both have are merged in turn; any other value is replaced."""
    both = {
        key: merged(base[key], value)
        for key, value in changes.items()
        if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | changes | both


def made(kind: Any, what: str, values: dict[str, Any], **known: Any) -> Any:
    """An instance, once each of the values has a field and is of that field's type."""
    hints = {name: it for name, it in typing.get_type_hints(kind).items() if name not in known}
    for key, value in values.items():
        check_choice(what, key, hints)
        check_type(key, value, hints[key])
    for name, parameter in inspect.signature(kind).parameters.items():
        if name not in (*values, *known) and parameter.default is parameter.empty:
            raise InputError(f"the {what} {name} is missing")
    return kind(**values, **known)


def check_type(name: str, value: Any, annotation: Any) -> None:
    """Refuses a value that is not of the type."""
    try:
        msgspec.convert(value, annotation)
    except msgspec.ValidationError as error:
        raise InputError(f"{name} cannot be {value!r:.60}: {error}") from None
