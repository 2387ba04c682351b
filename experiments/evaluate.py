"""Measures a decoder's error rates. With --output, running again resumes or extends the sweep.

usage: ecc-jax evaluate --decoder=bp --code=ldpc_121_80 --ebn0=2:5:0.5 --output=bp.json
"""

import sys

from absl import flags

from ecc_jax import channels
from ecc_jax.simulation.results import Result
from ecc_jax.simulation.sweep import checked_link
from experiments.support import cluster, decoders, sweeps
from experiments.support.command import Flags, command


def define(values: Flags) -> None:
    """Adds the flags."""
    decoders.define(values)
    flags.DEFINE_enum(
        "channel", None, channels.NAMES, "awgn, or a workdir's own, unless set.", values
    )
    flags.DEFINE_bool("fading_known", False, "Give a classical decoder the Rayleigh gains.", values)
    sweeps.define(values)
    flags.DEFINE_integer("seed", 0, "With the Eb/N0, it fixes every frame.", flag_values=values)
    flags.DEFINE_string("output", None, "The result file, F.json.", values)
    cluster.define(values)


def run(values: Flags) -> Result | None:
    """Builds the decoder and sweeps it."""
    cluster.join(values)
    options = sweeps.options(values)
    decoder, usual_channel = decoders.build(values)
    channel = values.channel or usual_channel
    if values.compile_for:
        link = checked_link(decoder, channel, values.fading_known, values.estimator)
        cluster.print_costs(values.compile_for, decoder, link)
        return None
    return sweeps.run(
        decoder,
        channel=channel,
        fading_known=values.fading_known,
        seed=values.seed,
        output=values.output,
        **options,
    )


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
