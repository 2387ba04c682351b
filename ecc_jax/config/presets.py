"""The presets as values: those of the settings, and those of the decoder's options."""

from typing import Any

from ecc_jax.config import flagfiles, options, scaling
from ecc_jax.config.settings import FIELDS
from ecc_jax.plugins import fields

FAMILIES = {
    "paper_": "The papers' own settings",
    "full_": "Their networks at their own size, with our training",
    "rerun_": "Their networks at width 32",
    "small_": "Their methods, sized for a CPU",
    "fast_": "Fast decoders for your code",
}
KEYS = FIELDS | options.OF_MODELS | options.OF_CLASSICAL_DECODERS | options.OF_SWEEPS
"""All that has a field, and so a flag."""


def names(prefix: str = "") -> list[str]:
    """Of the presets that one would choose, and not those that only others include."""
    found = sorted(path.stem for path in flagfiles.PRESETS.glob(f"{prefix}*.cfg"))
    return [name for name in found if not name.endswith("_common")]


def value_of(name: str, text: str) -> Any:
    """What a text spells for one of the `KEYS`."""
    is_auto = name in scaling.NAMES and scaling.is_auto(text)
    return text if is_auto else fields.parsed(KEYS[name], text)


def read(name: str | None) -> dict[str, Any]:
    """A preset's `code`, settings and decoder's options; none for None. Its sweep is left out."""
    found: dict[str, Any] = {}
    for argument in flagfiles.expand([f"--preset={name}"] * bool(name))[0]:
        flag, has_value, text = argument.removeprefix("--").partition("=")
        if not has_value:
            found[flag.removeprefix("no")] = not flag.startswith("no")
        elif flag in ("code", "codes"):
            found["code"] = text.split(",") if flag == "codes" else text
        elif flag not in options.OF_SWEEPS:
            found[flag] = value_of(flag, text)
    return found


def decoding(name: str | None) -> dict[str, Any]:
    """A preset's options for its decoder."""
    return {flag: value for flag, value in read(name).items() if flag in options.OF_MODELS}
