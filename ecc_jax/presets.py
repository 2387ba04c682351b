"""The bundled presets, which are flagfiles, as keywords for `train` and `make_decoder`."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ecc_jax.errors import check_choice
from ecc_jax.files import flagfiles
from ecc_jax.settings import PARTS, Settings, inapplicable

FOLDER = Path(__file__).parents[1] / "experiments" / "configs"
_OF_THE_SWEEP = "ebn0", "min_frames", "max_frames", "min_frame_errors"
_RECIPES = (
    "fast_one_pass",
    "fast_for_retries",
    "fast_light_checks",
    "fast_message_passing",
    "fast_mlp",
)


def names() -> list[str]:
    """The names of the presets."""
    return sorted(path.stem for path in FOLDER.glob("*.cfg"))


def families() -> dict[str, list[str]]:
    """The names by what they are for."""
    every = names()
    found = {
        "To begin with": ["quickstart", "tiny"],
        "The papers' own settings": [name for name in every if name.startswith("paper_")],
        "Their networks at width 32": [name for name in every if name.startswith("rerun_")],
        "Their methods, sized for a CPU": [name for name in every if name.startswith("small_")],
        "Fast decoders for your code": list(_RECIPES),
    }
    rest = set(every).difference(*found.values())
    return found | {"Records of how the pretrained decoders were made": sorted(rest)}


def expand(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The flags that --preset and --flagfile bring in, and the other arguments."""
    return flagfiles.expand(arguments, _path)


def read(name: str) -> dict[str, Any]:
    """A preset's `code` and settings."""
    known = vars(Settings()) | {"code": ""}
    return {
        flag: tuple(map(float, str(value).split(","))) if isinstance(known[flag], tuple) else value
        for flag, value in _flags(name).items()
        if flag in known
    }


def decoding(name: str) -> dict[str, Any]:
    """A preset's options for its decoder."""
    others = *read(name), *_OF_THE_SWEEP
    return {flag: value for flag, value in _flags(name).items() if flag not in others}


def overridden(preset: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Swapping a preset's method or backbone drops the preset's settings for the old one."""
    chosen = vars(Settings()) | dict(preset) | dict(given)
    parts = {name: chosen[name] if isinstance(chosen[name], str) else "own:part" for name in PARTS}
    dropped = ["code", *(inapplicable(parts) if given.keys() & set(PARTS) else ())]
    return {name: value for name, value in preset.items() if name not in dropped} | dict(given)


def _path(name: str) -> str:
    check_choice("preset", name, names())
    return str(FOLDER / f"{name}.cfg")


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
