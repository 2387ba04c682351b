"""The settings that may be given as `auto`, and the rules that choose them.

docs/training.md has the trials behind the rules. A run stores the chosen numbers, not `auto`.
"""

import math
from collections.abc import Mapping
from typing import Any

from ecc_jax import channels
from ecc_jax.codes import Code
from ecc_jax.config.settings import DEFAULTS, FIELDS
from ecc_jax.errors import InputError
from ecc_jax.plugins import fields
from ecc_jax.runtime import devices

AUTO = "auto"
NAMES = (
    *("batch_size", "learning_rate", "compute_dtype"),
    *("variance_step", "sigma_min", "sigma_max"),
)

_LEAST_BATCH, _MOST_BATCH = 32, 1024
_FRAMES_OF_THE_LEAST_BATCH = 500_000
_RATE = 3e-3
"""The best at width 32, for 2,000 steps."""
_END_OF_DIFFUSION_DB = 2.0
_SCORE_DB = 3.75, 4.25
"""SB-ECC's network is not told sigma, so a wide range adds noise to what it must predict."""


def batch_for(frames: float) -> int:
    """A power of two that grows as the root of a run's frames."""
    doublings = math.log2(max(frames / _FRAMES_OF_THE_LEAST_BATCH, 1)) / 2
    return min(_LEAST_BATCH << round(doublings), _MOST_BATCH)


def filled(values: Mapping[str, Any], code: Code, is_shared: bool) -> dict[str, Any]:
    """The values, with each `auto` replaced by what its rule gives."""
    wanted = [name for name in NAMES if is_auto(values.get(name))]
    if not wanted:
        return dict(values)
    steps, width, rate = (
        fields.checked(
            FIELDS[name], DEFAULTS[name] if name in wanted else values.get(name, DEFAULTS[name])
        )
        for name in ("steps", "width", "learning_rate")
    )
    if "learning_rate" in wanted:
        rate = _rounded(_RATE * (32 / width * 2000 / max(steps, 2000)) ** 0.5)
    last = channels.noise_sigma(_END_OF_DIFFUSION_DB, code.rate)
    # With shared weights, SB-ECC's sigmas are those of rate 1/2, and it scales them for each code.
    noisiest, quietest = (
        channels.noise_sigma(it, 0.5 if is_shared else code.rate) for it in _SCORE_DB
    )
    batch = _LEAST_BATCH
    while batch < batch_for(steps * batch):
        batch *= 2
    rules = {
        "batch_size": batch,
        "learning_rate": rate,
        "compute_dtype": "bfloat16" if devices.platform() == "gpu" else "float32",
        # The diffusion's last time is m + 5.
        "variance_step": _rounded(last**2 / (code.m + 5)),
        "sigma_min": _rounded(quietest),
        "sigma_max": _rounded(noisiest),
    }
    return {**values, **{name: rules[name] for name in wanted}}


def check_step_size(values: Mapping[str, Any], step_size: float | None) -> None:
    """Refuses SB-ECC's usual step, a tenth of its range of sigma, where that range is `auto`."""
    if step_size is None and all(is_auto(values.get(it)) for it in ("sigma_min", "sigma_max")):
        raise InputError(
            "auto makes the range of sigma too narrow to set the decoder's steps; "
            "give a step_size, such as the paper's 0.07"
        )


def is_auto(value: Any) -> bool:
    """Whether a value is left to its rule."""
    return isinstance(value, str) and value == AUTO


def _rounded(value: float) -> float:
    """To two digits, so that it reads well and no machine's last bit makes it another run."""
    return float(f"{value:.2g}")
