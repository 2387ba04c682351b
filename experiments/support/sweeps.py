"""The flags of a sweep, and running one with a progress bar."""

import inspect
import math
from typing import Any

from absl import flags

import ecc_jax
from ecc_jax.channels import axes
from ecc_jax.channels.channel import Channel
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.runtime import progress
from ecc_jax.simulation.estimators import ESTIMATORS
from ecc_jax.simulation.measurements import Point
from ecc_jax.simulation.tally import StoppingRule
from ecc_jax.sweeps.result import Result
from ecc_jax.sweeps.sweep import check_target, progress_of
from experiments.support import terminal
from experiments.support.command import Flags, heading
from experiments.support.signals import stoppable

RULE = {
    "min_frame_errors": "A point goes on until it has this many frame errors,",
    "min_frames": "and this many frames,",
    "max_frames": "but never past this many frames.",
}


class _Count(flags.IntegerParser):
    """Also takes 1e6, as people write frame counts."""

    def convert(self, argument: Any) -> int:
        if isinstance(argument, str) and "e" in argument.lower() and float(argument).is_integer():
            return int(float(argument))
        return int(super().convert(argument))


def define(values: Flags) -> None:
    """Adds the points, the stopping rule and the estimator."""
    heading(values, "The sweep")
    defaults = inspect.signature(ecc_jax.sweep).parameters
    flags.DEFINE_string(
        "ebn0", None, "Eb/N0 in dB: 4,5,6 (the default) or start:stop:step, stop included.", values
    )
    flags.DEFINE_string("esn0", None, "The points as Es/N0 instead,", values)
    flags.DEFINE_string("probability", None, "or as the chance of a flip or an erasure.", values)
    flags.DEFINE_float(
        "target_fer", None, "Skip the points after the first with a lower FER.", flag_values=values
    )
    define_rule(values, {name: defaults[name].default for name in RULE})
    flags.DEFINE_enum(
        "estimator", "plain", list(ESTIMATORS), "stratified reaches rarer errors.", values
    )


def define_rule(values: Flags, defaults: dict[str, int | None]) -> None:
    """Adds the stopping rule."""
    for name, text in RULE.items():
        flags.DEFINE(_Count(), name, defaults[name], text, values, flags.ArgumentSerializer())


def options(values: Flags, channel: Channel, rate: float) -> dict[str, Any]:
    """`sweep`'s keywords, checked so that a mistake shows before any long work."""
    rule: dict[str, Any] = {name: values[name].value for name in RULE}
    StoppingRule(**rule)
    check_target(values.target_fer)
    named = [axis for axis in axes.AXES.values() if values[axis.flag].value is not None]
    # A flagfile's points give way to the command line's, and to a channel that has no Eb/N0.
    direct = [axis for axis in named if not values[axis.flag].using_default_value]
    named = direct or [axis for axis in named if not (axis.unit and channel.erases)]
    given = {axis.name: parse_levels(str(values[axis.flag].value), axis.flag) for axis in named}
    axis, levels = axes.chosen(channel, rate, **given)
    points = {axis.name: axes.checked_levels(levels, axis, channel)}
    return (
        rule
        | points
        | {name: values[name].value for name in ("estimator", "target_fer", "accept_changes")}
    )


def parse_levels(text: str, flag: str = "ebn0") -> list[float]:
    """The values of a list whose items are numbers or start:stop[:step] ranges."""
    levels: list[float] = []
    for item in text.split(","):
        try:
            start, *rest = map(float, item.split(":"))
            stop, step = (*rest, 1.0) if len(rest) == 1 else rest or (start, 1.0)
            count = math.floor((stop - start) / step + 1e-9) + 1
        except (ValueError, ArithmeticError):
            count = 0
        if not 0 < count <= axes.MAX_POINTS:
            raise InputError(
                f"--{flag} must look like 4,5,6 or 2:6:0.5 (start:stop:step), not {text!r}"
            )
        levels += [start + index * step for index in range(count)]
    return levels


def run(decoder: Decoder, **keywords: Any) -> Result:
    """Sweeps with progress, and prints the table, even if a signal cuts it short."""
    saved = keywords.get("output")
    advice = (
        f"saved to {saved}; run the same command to resume"
        if saved
        else "pass --output to make a sweep resumable"
    )

    def wanted(result: Result) -> list[Point]:
        return [result.at(level) for level in keywords[result.axis]]

    with stoppable(advice) as should_stop:
        with progress.bar("sweep", logs=True) as show:
            result = ecc_jax.sweep(
                decoder,
                should_stop=should_stop,
                on_progress=lambda result: show(*progress_of(wanted(result))),
                **keywords,
            )
        terminal.say(str(result))
        skipped = len(set(keywords[result.axis]) - {point.level for point in result.points})
        if skipped and not should_stop():
            terminal.say(f"skipped {skipped} of the points, which lie beyond the target FER")
    return result
