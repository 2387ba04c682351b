"""Puts finished `fast_CODE` or `fast_PAPER_CODE` runs into the package as pretrained decoders.

usage: python -m benchmarks.ship --hardware="one core of ..." [--paper=NAME] WORKDIR ...
"""

import sys

from absl import flags

import ecc_jax
from ecc_jax import shipped
from ecc_jax.runtime import storage
from ecc_jax.training import metrics
from experiments import train
from experiments.support.command import Flags, command, given, parse, required
from experiments.support.decoders import NEURAL_OPTIONS, RETRY_OPTIONS


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("hardware", None, "What the runs trained on, for their cards.", values)
    flags.DEFINE_enum("paper", None, shipped.PAPERS, "The paper whose method they use.", values)


def run(values: Flags, *workdirs: str) -> None:
    """Ships each model, if its code's preset really is what made it."""
    for workdir in workdirs:
        model = ecc_jax.load(workdir)
        preset = "_".join(filter(None, ["fast", values.paper, model.code.name]))
        recipe, _ = parse(train.define, [f"--preset={preset}"])
        settings = train.prepare(recipe)[1].blueprint.settings
        if settings.differences(model.settings) or model.step < settings.steps:
            raise ecc_jax.InputError(f"{workdir} is not a finished run of {preset}")
        shipped.write(
            shipped.Shipped(model, given(recipe, *RETRY_OPTIONS), given(recipe, *NEURAL_OPTIONS)),
            values.paper,
            preset=preset,
            training_seconds=round(metrics.read(storage.resolve(workdir))[-1].seconds),
            hardware=required(values, "hardware"),
        )


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True)())
