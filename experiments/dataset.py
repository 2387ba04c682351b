"""Writes received frames y and their error patterns e, for `train --data`.

usage: ecc-jax dataset --code=bch_31_16 --ebn0=3 --frames=100000 --labels=ml --output=frames.npz
"""

import sys

from absl import flags

from ecc_jax import channels
from ecc_jax.channels import axes
from ecc_jax.channels.link import Link
from ecc_jax.errors import InputError
from ecc_jax.runtime import progress
from ecc_jax.training import dataset_files
from experiments.support import code_flags, field_flags, terminal
from experiments.support.command import (
    Flags,
    check_outputs,
    command,
    define_overwrite,
    given,
    required,
)


def define(values: Flags) -> None:
    """Adds the flags."""
    code_flags.define(values)
    field_flags.define(values, ["ebn0", "esn0", "probability"], "Main flags", ebn0=None)
    flags.DEFINE(
        field_flags.Parser("min_frames"), "frames", None, "How many; the points take turns.", values
    )
    flags.DEFINE_enum(
        "labels",
        "sent",
        ["sent", "ml"],
        "e leads to the word that was sent, or to near_ml's.",
        values,
    )
    flags.DEFINE_string("channel", "awgn", f"<{'|'.join(channels.NAMES)}|module:name>", values)
    flags.DEFINE_enum("modulation", "bpsk", list(channels.MODULATIONS), "Of that channel.", values)
    flags.DEFINE_integer(
        "seed", 0, "It fixes the frames, which no sweep ever meets.", flag_values=values
    )
    flags.DEFINE_string("output", None, "The file to write, F.npz.", values)
    define_overwrite(values)


def run(values: Flags) -> None:
    """Draws, labels and writes."""
    if not required(values, "output").lower().endswith(".npz"):
        raise InputError(f"the output {values.output} must end in .npz")
    check_outputs(values, [values.output], [values.code])
    code, channel = code_flags.read(values), channels.get(values.channel, values.modulation)
    if not (points := field_flags.points(given(values, *values))):
        raise InputError("--ebn0, --esn0 or --probability is required")
    axis, levels = axes.chosen(channel, code.rate, **points)
    ebn0_db = [
        float(axis.ebn0(it, code.rate, channel.name, values.modulation))
        for it in axes.checked_levels(levels, axis, channel)
    ]
    with progress.bar("dataset", True) as show:
        dataset_files.write(
            values.output,
            code,
            Link(channel),
            values.modulation,
            ebn0_db,
            required(values, "frames"),
            is_ml=values.labels == "ml",
            seed=values.seed,
            show=show,
        )
    terminal.say(f"wrote {values.frames:,} frames; train on them with --data={values.output}")


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
