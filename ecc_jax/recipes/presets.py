"""The bundled presets, which are flagfiles, as keywords for `train` and `make_decoder`."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecc_jax.errors import check_choice
from ecc_jax.files import flagfiles
from ecc_jax.settings import DEFAULTS

FOLDER = Path(__file__).parents[2] / "experiments" / "configs"
_SHIPPED = FOLDER / "shipped"
"""These only record how the pretrained decoders were made."""
_OF_THE_SWEEP = "ebn0", "min_frames", "max_frames", "min_frame_errors"


def names() -> list[str]:
    """The names of the presets."""
    return sorted(path.stem for path in FOLDER.rglob("*.cfg"))


def families() -> dict[str, list[str]]:
    """The names by what they are for."""

    def starting(prefix: str) -> list[str]:
        return sorted(path.stem for path in FOLDER.glob(f"{prefix}*.cfg"))

    return {
        "To begin with": ["quickstart", "tiny", "any_code"],
        "The papers' own settings": starting("paper_"),
        "Their networks at their own size, with our training": starting("full_"),
        "Their networks at width 32": starting("rerun_"),
        "Their methods, sized for a CPU": starting("small_"),
        "Fast decoders for your code": starting("fast_"),
        "Records of how the pretrained decoders were made": starting("shipped/"),
    }


def expand(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The flags that --preset and --flagfile bring in, and the other arguments."""
    return flagfiles.expand(arguments, flagfiles.Finder(_path, moved))


def read(name: str) -> dict[str, Any]:
    """A preset's `code` and settings."""
    known, flags = DEFAULTS | {"code": ""}, _flags(name)
    if "codes" in flags:
        flags["code"] = flags["codes"].split(",")
    return {
        flag: tuple(map(float, str(value).split(","))) if isinstance(known[flag], tuple) else value
        for flag, value in flags.items()
        if flag in known
    }


def decoding(name: str) -> dict[str, Any]:
    """A preset's options for its decoder."""
    others = *read(name), "codes", *_OF_THE_SWEEP
    return {flag: value for flag, value in _flags(name).items() if flag not in others}


def moved(path: str) -> str:
    """A flagfile's path; released programs know those of the shipped weights by an earlier one."""
    old = Path(path)
    new = old.parent / _SHIPPED.name / old.name
    is_ours = old.resolve().parent.parts[-2:] == FOLDER.parts[-2:]
    return str(new) if is_ours and new.exists() and not old.exists() else path


def _path(name: str) -> str:
    check_choice("preset", name, names())
    return moved(str(FOLDER / f"{name}.cfg"))


def _flags(name: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for argument in expand([f"--preset={name}"])[0]:
        flag, has_value, text = argument.removeprefix("--").partition("=")
        if has_value:
            found[flag] = _typed(text)
        else:
            found[flag.removeprefix("no")] = not flag.startswith("no")
    return found


def _typed(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
