"""Flagfiles, read more forgivingly than absl does.

absl turns a byte-order mark into a stray argument, keeps inline comments and quotes in the
value, and looks for nested files in the working directory only.
"""

import re
import shlex
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ecc_jax.errors import InputError
from ecc_jax.files import arrays, text
from ecc_jax.runtime import storage

_DEEPEST = 16


class Finder(NamedTuple):
    """Where the files are."""

    preset: Callable[[str], str]
    """A preset's path, by its name."""
    moved: Callable[[str], str]
    """Today's place of a file, by the path that was given."""


def expand(
    arguments: Sequence[str], finder: Finder, beside: str = "", depth: int = 0
) -> tuple[list[str], list[str]]:
    """The flags that --preset and --flagfile bring in, and the other arguments."""
    included: list[str] = []
    others = []
    remaining = iter(arguments)
    for argument in remaining:
        match = re.fullmatch(r"--?(preset|flagfile)(?:=(.*))?", argument)
        if not match:
            others.append(argument)
            continue
        value = next(remaining, "") if match[2] is None else match[2]
        if match[1] == "preset":
            value = finder.preset(value)
        else:
            near = finder.moved(str(storage.resolve(beside).parent / value)) if beside else None
            value = near if near and storage.resolve(near).exists() else finder.moved(value)
        if depth == _DEEPEST:
            raise InputError(f"the flagfile {value} includes itself")
        nested, own = expand(_read(value), finder, value, depth + 1)
        included += nested + own
    return included, others


def _read(path: str) -> list[str]:
    arguments = []
    with arrays.opened(path) as stream:
        for number, line in text.lines(stream):
            line = re.sub(r"^\s*(#|//).*", "", line.replace("\xa0", " ").replace("\udca0", " "))
            line = re.sub(r"^(\s*--[\w-]+)\s*=\s*", r"\1=", re.sub(r"\s+\\$", "", line))
            line = re.sub(
                r"""("[^"]*"|'[^']*')|\s#.*""", lambda match: match[1] or "", line
            ).strip()
            if line and not line.startswith("-"):
                raise InputError(f"line {number} is not a flag: {line[:60]!r}")
            if re.fullmatch(r"""--[\w-]+=(?!["'])(?!.*\s--).*""", line):
                arguments.append(line)  # as absl has it: all the rest is the value, spaces included
                continue
            try:
                arguments += shlex.split(line.replace("\\", "\\\\"))
            except ValueError as error:
                raise InputError(f"line {number}: {error}") from None
    if not arguments:
        warnings.warn(f"the flagfile {path} holds no flags", stacklevel=2)
    return arguments
