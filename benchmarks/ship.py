"""Puts a finished run into the package as a pretrained decoder.

usage: python -m benchmarks.ship --preset=NAME --hardware="one core of ..." [--paper=KIND] WORKDIR
"""

import sys
from typing import Any

import numpy as np
from absl import flags

import ecc_jax
from ecc_jax import storage
from ecc_jax.models import shipped, stored
from experiments.support.command import Flags, command, required


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("preset", None, "The one that it was trained with.", values)
    flags.DEFINE_string("hardware", None, "What it trained on.", values)
    flags.DEFINE_integer(
        "cores", 1, "How many it had; its seconds count for each.", 1, None, values
    )
    flags.DEFINE_enum(
        "paper", None, (*shipped.KINDS, shipped.ANY_CODE), "The name that it ships under.", values
    )
    flags.DEFINE_bool(
        "continues", False, "Whether it started from the shipped run that it replaces.", values
    )


def continued(earlier: dict[str, Any], facts: dict[str, Any], batch_size: int) -> dict[str, Any]:
    """A later stage's facts, with the steps, seconds and curve of the earlier card added."""
    if earlier["preset"] == facts["preset"]:
        raise ecc_jax.InputError(f"{facts['preset']} is shipped already, and would count twice")
    if earlier["settings"]["batch_size"] != batch_size:
        raise ecc_jax.InputError("the stages' batches differ, so their steps do not add up")
    steps = earlier.get("earlier_steps", 0) + earlier["step"]
    later = [[steps + step, rate] for step, rate in facts["validation"]]
    return facts | {
        "earlier_steps": steps,
        "training_seconds": earlier["training_seconds"] + facts["training_seconds"],
        "validation": earlier.get("validation", []) + later,
    }


def run(values: Flags, workdir: str) -> None:
    """Writes it as a saved model, in float16, with what made it."""
    model = ecc_jax.load(workdir)
    if model.step < model.settings.steps:
        raise ecc_jax.InputError(f"{workdir} is not a finished run")
    facts = {name: required(values, name) for name in ("preset", "hardware")} | model.facts()
    facts["training_seconds"] = round(values.cores * model.metrics[-1]["seconds"])
    validated = [row for row in model.metrics if row.get("validation_ber", 0) > 0]
    facts["validation"] = [[row["step"], row["validation_ber"]] for row in validated]
    name = "model" if values.paper == shipped.ANY_CODE else model.code.name
    if values.continues:
        facts = continued(shipped.record_of(name, values.paper), facts, model.settings.batch_size)
    whole = stored.described(model.network.config, model.weights, step=model.step, **facts)
    halved = {
        f"weights/{name}": it.astype(np.float16) for name, it in whole.below("weights").items()
    }
    storage.write_bytes(
        shipped.path_of(name, values.paper), whole._replace(arrays=whole.arrays | halved).as_file()
    )


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True, reads_flagfiles=False)())
