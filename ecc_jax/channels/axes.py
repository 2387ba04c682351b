"""The three ways to name a point of a sweep, and the Eb/N0 that each stands for."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from ecc_jax.channels import CHANNELS, MODULATIONS
from ecc_jax.channels.channel import Channel
from ecc_jax.errors import InputError

MAX_POINTS = 1000
_LEAST_PROBABILITY = 1e-8


class Axis(NamedTuple):
    """What a sweep runs over."""

    name: str
    """The keyword, and the key in a result file."""
    title: str
    plot_label: str
    unit: str = " dB"

    @property
    def flag(self) -> str:
        """Its name on the command line."""
        return self.name.removesuffix("_db")

    def shown(self, level: float) -> str:
        """A value with its unit."""
        return f"{level:g}{self.unit}" if self.unit else f"p = {level:g}"

    def ebn0(self, level: Any, rate: float, channel: str, modulation: str) -> Any:
        """The Eb/N0 with the same sigma, for numbers or JAX arrays."""
        if self.unit:
            return level - (self is ESN0) * 10 * math.log10(rate * MODULATIONS[modulation])
        is_array = isinstance(level, jax.Array)
        library, special = (jax.numpy, jax.scipy.special) if is_array else (np, scipy.special)
        distance = -special.ndtri(level / CHANNELS[channel].probability_scale)
        return 20 * library.log10(distance / math.sqrt(2 * rate))


EBN0 = Axis("ebn0_db", "Eb/N0", "$E_b/N_0$ (dB)")
ESN0 = Axis("esn0_db", "Es/N0", "$E_s/N_0$ (dB)")
PROBABILITY = Axis("probability", "probability", "Probability of a flip or erasure", "")
AXES = {axis.name: axis for axis in (EBN0, ESN0, PROBABILITY)}


def chosen(channel: Channel, rate: float, **given: Any) -> tuple[Axis, Any]:
    """The one axis that was given values, if it suits the channel; or else the usual points."""
    named = [AXES[name] for name, values in given.items() if values is not None]
    if len(named) > 1:
        raise InputError(f"give only one of {' and '.join(axis.flag for axis in named)}")
    if not named:
        shares = np.round(np.array([0.6, 0.4, 0.2]) * (1 - rate), 4)  # of the most that k allows
        return (PROBABILITY, shares) if channel.erases else (EBN0, (4, 5, 6))
    [axis] = named
    if axis is PROBABILITY and not channel.probability_scale:
        raise InputError(
            f"probability applies only to the channels bsc and bec, not {channel.name}"
        )
    if axis is not PROBABILITY and channel.erases:
        raise InputError(f"the channel {channel.name} has no {axis.title}; give its probability")
    return axis, given[axis.name]


def checked_levels(
    values: float | Iterable[float], axis: Axis = EBN0, channel: Channel | None = None
) -> list[float]:
    """The values without repeats, the noisiest first."""
    try:
        flat = np.ravel(list(values) if isinstance(values, Iterator) else np.asarray(values))
        levels = sorted({rounded(float(value), axis) for value in flat}, reverse=not axis.unit)
    except (TypeError, ValueError):
        raise InputError(f"{axis.flag} must be numbers, not {values!r}") from None
    most = channel.probability_scale / 2 if channel else 1
    if axis.unit:
        rule, holds = "within 100 dB of 0", [abs(level) <= 100 for level in levels]
    else:
        rule = f"from {_LEAST_PROBABILITY:g} and below {most:g}"
        holds = [_LEAST_PROBABILITY <= level < most for level in levels]
    if not 0 < len(levels) <= MAX_POINTS or not all(holds):
        raise InputError(f"{axis.flag} needs 1 to {MAX_POINTS} values, all {rule}")
    return levels


def rounded(level: float, axis: Axis) -> float:
    """A value as points are told apart."""
    return round(level, 6) + 0.0 if axis.unit else float(f"{level:.6g}")
