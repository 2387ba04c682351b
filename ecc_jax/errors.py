"""The exceptions that the library raises on purpose."""

import difflib
from collections.abc import Iterable


class EccError(Exception):
    """A failure whose message is meant for the user and needs no traceback."""


class InputError(EccError, ValueError):
    """A name, setting, array or file that cannot be used."""


class DivergedError(EccError, ArithmeticError):
    """Training produced a non-finite loss or weight."""


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuses a value outside `choices`, suggesting the nearest one."""
    names = list(choices)
    if value not in names:
        nearest = difflib.get_close_matches(str(value), names, n=1, cutoff=0.75)
        hint = f" (did you mean {nearest[0]}?)" if nearest else ""
        raise InputError(f"unknown {what} {value!r}{hint}; choose from {', '.join(names)}")


def check_count(what: str, value: object, least: int, most: int | None = None) -> None:
    """Refuses anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InputError(f"{what} must be a whole number, not {value!r}")
    count = value.__index__()
    if count < least:
        raise InputError(f"{what} must be at least {least}, not {count}")
    if most is not None and count > most:
        raise InputError(f"{what} must be at most {most}, not {count}")
