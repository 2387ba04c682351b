"""Imports a PyTorch model from the authors' code of ECCT, CrossMPT, AECCT, DDECC or SB-ECC.

usage: ecc-jax convert --state_dict=best_model --workdir=runs/imported
"""

import sys

from absl import flags

import ecc_jax
from ecc_jax.models.model import count_parameters
from experiments.support import terminal
from experiments.support.command import Flags, command, given, required


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string(
        "state_dict", None, "What torch.save wrote, or an .npz. Nothing in it is run.", values
    )
    flags.DEFINE_string("workdir", None, "A new folder.", values)
    flags.DEFINE_integer(
        "num_heads", None, "Needed unless a whole model tells it.", flag_values=values
    )
    flags.DEFINE_float("variance_step", None, "DDECC's, likewise.", flag_values=values)
    flags.DEFINE_string("code", None, "The H of a model that was trained without a mask.", values)
    flags.DEFINE_string("key", None, "Which model to take from a dict of several.", values)


def run(values: Flags) -> None:
    """Converts, and says what it found."""
    options = given(values, "num_heads", "variance_step", "code", "key")
    model = ecc_jax.convert(required(values, "state_dict"), required(values, "workdir"), **options)
    settings = model.settings
    backbone = "ternary " * settings.ternary + settings.backbone
    terminal.say(
        f"wrote {values.workdir}: {settings.method} on {backbone} "
        f"for {model.code.name}, {settings.num_layers} layers of width {settings.width}, "
        f"{count_parameters(model.network)} parameters, {settings.num_heads} heads"
    )


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
