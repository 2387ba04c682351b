"""A TOML file of a user's: reading it within limits, and holding its values to their types."""

import inspect
import re
import tomllib
import types
import typing
from collections.abc import Iterator
from typing import Any

from ecc_jax.errors import InputError, check_choice
from ecc_jax.runtime import storage

_MOST_BYTES, _DEEPEST = 200_000, 16
_LONG_KEY = re.compile(r"(?:\.[^.\n=,]{0,80}+){64}")
"""The parser's memory grows with the square of a dotted key's length."""
_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}


def parsed(path: storage.Location) -> dict[str, Any]:
    """The file's tables."""
    too_deep = InputError(f"its tables and lists are nested more than {_DEEPEST} deep")
    try:
        with path.open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    if len(content) > _MOST_BYTES:
        raise InputError(f"a declaration has at most {_MOST_BYTES:,} bytes")
    if _LONG_KEY.search(content.decode(errors="replace")):
        raise too_deep
    try:
        document = tomllib.loads(content.decode("utf-8-sig"))
        deepest = max(depth for depth, _ in _walk(document))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"it is not TOML: {error}") from None
    if deepest > _DEEPEST:
        raise too_deep
    return document


def texts_in(value: Any) -> list[str]:
    """Every string among the values of nested tables and lists."""
    return [each for _, each in _walk(value) if isinstance(each, str)]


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
    for name in hints.keys() - values.keys():
        if not _has_default(kind, name):
            raise InputError(f"the {what} {name} is missing")
    return kind(**values, **known)


def check_type(name: str, value: Any, annotation: Any) -> None:
    """Refuses a value that is not of the type."""
    if not _fits(value, annotation):
        raise InputError(f"{name} must be {_in_words(annotation)}, not {value!r:.60}")


def _has_default(kind: Any, name: str) -> bool:
    parameter = inspect.signature(kind).parameters[name]
    return parameter.default is not parameter.empty


def _fits(value: Any, annotation: Any) -> bool:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, each) for each in arguments)
    if origin in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, origin) and all(_fits(item, arguments[-1]) for item in items)
    if annotation is float:
        return type(value) in (int, float) and value == value  # NaN is no number.
    return annotation is Any or type(value) is annotation


def _in_words(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (list, dict):
        each = "" if arguments[-1] is Any else f", each entry {_in_words(arguments[-1])}"
        return ("a list" if origin is list else "a table") + each
    if origin:
        return " or ".join(_in_words(each) for each in arguments if each is not types.NoneType)
    return _WORDS[annotation]


def _walk(value: Any, depth: int = 0) -> Iterator[tuple[int, Any]]:
    yield depth, value
    items = value.values() if isinstance(value, dict) else value
    for item in items if isinstance(value, dict | list | tuple) else ():
        yield from _walk(item, depth + 1)
