"""Flagfiles, and the bundled ones, which are the presets.

absl's own reader turns a byte-order mark into a stray argument, keeps inline comments and quotes
in the value, and looks for nested files in the working directory only.
"""

import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path

from ecc_jax import storage
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import arrays, text

PRESETS = Path(__file__).parents[2] / "experiments" / "configs"
_DEEPEST = 16


def expand(
    arguments: Iterable[str], beside: str = "", depth: int = 0
) -> tuple[list[str], list[str]]:
    """The flags that --preset and --flagfile bring in, and the other arguments."""
    included: list[str] = []
    others, remaining = [], iter(arguments)
    for argument in remaining:
        if not (match := re.fullmatch(r"--?(preset|flagfile)(?:=(.*))?", argument)):
            others.append(argument)
            continue
        path = next(remaining, "") if match[2] is None else match[2]
        if match[1] == "preset":
            if path not in presets():
                check_choice("preset", path, sorted(it.stem for it in PRESETS.glob("*.cfg")))
            path = str(presets()[path])
        elif beside and (near := storage.resolve(beside).parent / path).exists():
            path = str(near)
        if depth == _DEEPEST:
            raise InputError(f"the flagfile {path} includes itself")
        nested, own = expand(list(_arguments_in(path)), path, depth + 1)
        included += nested + own
    return included, others


def presets() -> dict[str, Path]:
    """By name. Those in shipped/ record how the pretrained decoders were made."""
    return {path.stem: path for path in sorted(PRESETS.rglob("*.cfg"))}


def _arguments_in(path: str) -> Iterator[str]:
    with arrays.opened(path) as stream:
        for number, line in text.lines(stream):
            line = re.sub(r"^\s*(#|//).*|\s\\$", "", line.replace("\xa0", " "))
            line = re.sub(
                r"^(\s*--[\w-]+)\s*=\s*", lambda flag: f"{flag[1].lower()}=", line
            ).strip()
            if line and not line.startswith("-"):
                raise InputError(f"line {number} is not a flag: {line[:60]!r}")
            # As absl has it, a lone flag's value is the rest of the line, spaces included.
            if whole := re.fullmatch(r"""(--[\w-]+=(?!["'])(?:(?!\s--|\s#).)*)(\s#.*)?""", line):
                yield whole[1].strip()
                continue
            try:
                yield from shlex.split(line.replace("\\", "\\\\"), comments=True)
            except ValueError as error:
                raise InputError(f"line {number}: {error}") from None
