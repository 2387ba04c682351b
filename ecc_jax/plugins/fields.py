"""How a backbone or a method declares its settings: as the fields of its class.

`Settings`, the commands' flags and the names that a grid can vary are all made from them. A field
that a user's subclass annotates is a setting too, and is called its own.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NoReturn, TypeAlias, TypeVar

from ecc_jax.errors import InputError, check_choice, check_count

Field: TypeAlias = dataclasses.Field[Any]
_Made = TypeVar("_Made")
_KINDS = {kind.__name__: kind for kind in (bool, int, float, str, tuple)}
_TRUTHS = dict.fromkeys(("true", "t", "1"), True) | dict.fromkeys(("false", "f", "0"), False)
_WORDS = {bool: "true or false", int: "a whole number", float: "a number"}
_LONGEST_RANGE = 10_000


def setting(default: Any, summary: str, **rules: Any) -> Any:
    """A field that a workdir records. Its rules are `choices`, `least`, `below`, `free`, `traced`.

    A free setting changes how the work is done but not the model, so a resumed run may alter it.
    A traced one reaches the training step as an argument, so runs that differ only in those share
    a program. If it is traced as a "switch", then 0 is another program.
    """
    metadata = {"role": "setting", "summary": summary, **rules}
    return dataclasses.field(default=default, metadata=metadata)


def option(default: Any, summary: str, **rules: Any) -> Any:
    """A field that is chosen when a decoder is made or swept, and not when it is trained."""
    metadata = {"role": "option", "summary": summary, **rules}
    return dataclasses.field(default=default, metadata=metadata)


def supplied(default: Any = None) -> Any:
    """A field that is filled in from elsewhere, such as the code."""
    return dataclasses.field(default=default, metadata={"role": "supplied"})


class Text(str):
    """A value as it was typed on a command line, to be read as its field's type."""


@dataclasses.dataclass(frozen=True)
class Traced:
    """Takes a traced setting's place where several runs share a program, and so has no value."""

    name: str
    is_on: bool | None = None
    """All that is known of a switch."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{self.name} is traced, so it cannot be read here as a plain number")

    def __bool__(self) -> bool:
        return self._refuse() if self.is_on is None else self.is_on

    __float__ = __int__ = __index__ = __array__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _refuse


def inherit(cls: type) -> None:
    """Makes a value that a new class gives an inherited field into that field's default.

    A dataclass would ignore it if it is not annotated, and forget the field's rules if it is.
    """
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        if name in vars(cls) and name not in ("name", "parent"):
            value = vars(cls)[name]
            value = value.__func__ if isinstance(value, staticmethod) else value
            if not isinstance(value, dataclasses.Field):
                metadata = {"first_default": field.default, **field.metadata}
                cls.__annotations__.setdefault(name, field.type)
                setattr(cls, name, dataclasses.field(default=value, metadata=metadata))


def declared(cls: Any, role: str = "setting") -> dict[str, Field]:
    """The fields of one role that a part has, less those that it names in `lacks`."""
    return {
        field.name: field
        for field in dataclasses.fields(cls)
        if field.metadata.get("role") == role and field.name not in cls.lacks
    }


def own(cls: Any) -> dict[str, Field]:
    """The settings that a user's subclass adds. A field of another type is only a constant."""
    return {
        field.name: field
        for field in dataclasses.fields(cls)
        if "role" not in field.metadata and field.name not in ("name", "parent") and kind_of(field)
    }


def revised(cls: Any) -> dict[str, Any]:
    """The library's fields that a user's subclass gives another value, and those values."""
    fields = dataclasses.fields(cls)
    return {f.name: f.default for f in fields if f.metadata.keys() >= {"role", "first_default"}}


def made(cls: type[_Made], offered: Mapping[str, Any], **others: Any) -> _Made:
    """An instance, given each of the offered values that it has a field for."""
    names = offered.keys() & {field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    return cls(**{name: offered[name] for name in names - {"name", "parent"}} | others)


def checked(field: Field, value: Any) -> Any:
    """The value in its field's own type, if it keeps the field's rules."""
    name, rules, kind = field.name, field.metadata, kind_of(field)
    if isinstance(value, Text):
        value = parsed(field, value)
    if isinstance(value, Traced) or (value is None and _is_optional(field)):
        return value
    if "choices" in rules:
        check_choice(name, value, rules["choices"])
    if kind is int:
        check_count(name, value, rules.get("least", -(2**63)), rules.get("below", 2**63) - 1)
    elif kind is float:
        value = _finite(name, value)
        if not rules.get("least", -math.inf) <= value < rules.get("below", math.inf):
            limit = f" and below {rules['below']}" if "below" in rules else ""
            raise InputError(f"{name} must be at least {rules['least']}{limit}, not {value}")
    elif kind is tuple:
        items = value if hasattr(value, "__len__") else [value]
        is_whole = "role" not in rules and all(type(item) is int for item in items)
        value = items if is_whole else [_finite(name, item) for item in items]
    elif not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {value!r}")
    return kind(value)


def kind_of(field: Field) -> Any:
    """The type of a setting, from its annotation or else its default; None if it can be none."""
    first = re.search(r"(?:Optional\[)?(\w+)", _annotation(field).replace("None |", ""))
    return _KINDS.get(first[1].lower() if first else "") or _KINDS.get(type(field.default).__name__)


def _is_optional(field: Field) -> bool:
    return field.default is None or bool(re.search("None|Optional", _annotation(field)))


def _annotation(field: Field) -> str:
    return (
        field.type.__name__ if type(field.type) is type else str(field.type).replace("typing.", "")
    )


def parsed(field: Field, text: str) -> Any:
    """The value that a flag, a flagfile, --set or --vary spells."""
    kind, plain = kind_of(field), text.strip().lower()
    if plain == "none" and _is_optional(field) and "role" not in field.metadata:
        return None
    with contextlib.suppress(ValueError, KeyError, ArithmeticError):
        if kind is tuple:
            items = filter(None, re.split(r",|(?<!e)\+", plain))
            return tuple(number for item in items for number in _range(item))
        return _TRUTHS[plain] if kind is bool else _whole(plain) if kind is int else kind(text)
    wanted = "numbers such as 4,5,6 or 2:6:0.5 (start:stop:step)" if kind is tuple else _WORDS[kind]
    raise InputError(f"--{field.name} takes {wanted}, not {str(text)!r}")


def _whole(text: str) -> int:
    """Also 1e6, as people write frame counts."""
    return int(float(text)) if "e" in text and float(text).is_integer() else int(text)


def _range(text: str) -> list[float]:
    """One number, or those from start to stop, which is included."""
    start, *rest = (int(it) if it.strip(" -").isdigit() else float(it) for it in text.split(":"))
    stop, step = (*rest, 1) if len(rest) == 1 else rest or (start, 1)
    count = math.floor((stop - start) / step + 1e-9) + 1
    if not 0 < count <= _LONGEST_RANGE:
        raise ValueError(text)
    return [round(start + index * step, 12) for index in range(count)] if rest else [start]


def _finite(name: str, value: Any) -> float:
    if isinstance(value, str) or not hasattr(value, "__float__") or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)
