"""Puts finished runs into the package as pretrained decoders.

usage: python -m benchmarks.ship --hardware="one core of ..." [--paper=NAME] WORKDIR ...

A workdir is a run of `fast_CODE`, `fast_NAME_CODE` or `any_code`. For rerun_PAPER, it is that of
`reproduce`.
"""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

from absl import flags

import ecc_jax
from benchmarks.headline import MAIN_TABLES
from ecc_jax.recipes import presets, shipped
from ecc_jax.runtime import storage
from ecc_jax.training import loop, metrics
from experiments import train
from experiments.reproduction import declarations, planning, scopes
from experiments.support.command import Flags, command, given, parse, required
from experiments.support.decoders import NEURAL_OPTIONS, RETRY_OPTIONS

_Recipe = tuple[storage.Location, str, ecc_jax.Settings, dict[str, Any], dict[str, Any]]
"""A run's folder, its preset and settings, and its decoder's retries and options."""


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("hardware", None, "What the runs trained on, for their cards.", values)
    flags.DEFINE_enum(
        "paper", None, (*shipped.KINDS, shipped.ANY_CODE), "The name that they ship under.", values
    )
    flags.DEFINE_integer(
        "first_stage_seconds", 0, "For a `_stage_2` preset: what came before.", flag_values=values
    )


def run(values: Flags, *workdirs: str) -> None:
    """Ships each model, if its recipe really is what made it."""
    for workdir in workdirs:
        if values.paper == shipped.ANY_CODE:
            _for_any_code(workdir)
            continue
        find = _reruns if values.paper in shipped.RERUNS else _of_its_preset
        for folder, preset, settings, retries, options in find(values, workdir):
            model = _finished(folder, preset, settings)
            shipped.write(
                shipped.Shipped(model, retries, options),
                values.paper,
                preset=preset,
                training_seconds=round(
                    metrics.read(folder)[-1].seconds + values.first_stage_seconds
                ),
                hardware=required(values, "hardware"),
            )


def _finished(folder: storage.PathLike, preset: str, settings: ecc_jax.Settings) -> ecc_jax.Model:
    model = ecc_jax.load(folder)
    if settings.differences(model.settings) or model.step < settings.steps:
        raise ecc_jax.InputError(f"{folder} is not a finished run of {preset}")
    return model


def _for_any_code(workdir: str) -> None:
    """It has several codes and no card, so it ships as a saved model."""
    preset = shipped.ANY_CODE
    model = _finished(workdir, preset, loop.planned(None, preset, {}).blueprint.settings)
    dataclasses.replace(model, options=presets.decoding(preset)).save(shipped.ANY_CODE_FILE)


def _of_its_preset(values: Flags, workdir: str) -> Iterator[_Recipe]:
    stage = "stage_2" if values.first_stage_seconds else None
    preset = "_".join(filter(None, ["fast", values.paper, ecc_jax.load(workdir).code.name, stage]))
    recipe, _ = parse(train.define, [f"--preset={preset}"])
    settings = train.prepare(recipe)[1].blueprint.settings
    decoding = given(recipe, *RETRY_OPTIONS), given(recipe, *NEURAL_OPTIONS)
    yield storage.resolve(workdir), preset, settings, *decoding


def _reruns(values: Flags, workdir: str) -> Iterator[_Recipe]:
    """The long runs of the paper's own decoder in its main table."""
    experiment = declarations.read(MAIN_TABLES[values.paper.removeprefix("rerun_")], "small")
    for case in planning.cases(experiment, {}, storage.resolve(workdir)):
        if (
            case.network
            and case.arm.learning_curve
            and scopes.standing(experiment, case).is_subject
        ):
            yield case.folder, values.paper, case.network.blueprint.settings, {}, case.arm.options


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True)())
