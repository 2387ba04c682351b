"""Writes a decoder as a `jax.export` program, which runs with JAX alone.

usage: ecc-jax export --decoder=WORKDIR --output=decoder.jax
"""

import sys

from absl import flags

import ecc_jax
from experiments.support import decoders, terminal
from experiments.support.command import Flags, check_outputs, command, define_overwrite, required


def define(values: Flags) -> None:
    """Adds the flags."""
    decoders.define(values)
    flags.DEFINE_string("output", None, "The file to write.", values)
    define_overwrite(values)


def run(values: Flags) -> None:
    """Exports."""
    check_outputs(values, [required(values, "output")], [values.code])
    ecc_jax.export(decoders.plan(values).finish(), values.output)
    terminal.say(
        f"wrote {values.output}; use jax.export.deserialize(bytearray(data)).call(signal, sigma)"
    )


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
