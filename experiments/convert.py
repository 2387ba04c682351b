"""Imports a state dict of the ECCT, CrossMPT, AECCT, DDECC or SB-ECC programs into a workdir.

usage: ecc-jax convert --state_dict=model.npz --num_heads=8 --workdir=runs/imported
"""

import sys

from absl import flags

import ecc_jax
from ecc_jax.model import count_parameters
from experiments.support import terminal
from experiments.support.command import Flags, command, required


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("state_dict", None, "An .npz, or a .pt if torch is installed.", values)
    flags.DEFINE_integer(
        "num_heads", 8, "As trained: the weights do not record it.", flag_values=values
    )
    flags.DEFINE_string("workdir", None, "A new folder.", values)


def run(values: Flags) -> None:
    """Converts, and says what it found."""
    model = ecc_jax.convert(
        required(values, "state_dict"), required(values, "workdir"), values.num_heads
    )
    settings = model.settings
    assumed = "" if values["num_heads"].present else " (assumed; see --num_heads)"
    backbone = "ternary " * settings.ternary + settings.backbone
    terminal.say(
        f"wrote {values.workdir}: {settings.method} on {backbone} "
        f"for {model.code.name}, {settings.num_layers} layers of width {settings.width}, "
        f"{count_parameters(model.network)} parameters, {settings.num_heads} heads{assumed}"
    )


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
