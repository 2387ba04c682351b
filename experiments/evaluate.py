"""Measures a decoder's error rates. With --output, running again resumes or extends the sweep.

usage: ecc-jax evaluate --decoder=bp --code=ldpc_121_80 --ebn0=2:5:0.5 --output=bp.json
"""

import math
import sys
from typing import Any

from absl import flags

from ecc_jax import channels, diagnostics
from ecc_jax.channels import axes
from ecc_jax.config import options
from ecc_jax.config.run import RunConfig
from ecc_jax.reporting import markup
from ecc_jax.runner.expand import sweep_of
from ecc_jax.simulation.sweep import link_of
from experiments.support import cluster, decoders, field_flags, forecast, sweeps, terminal
from experiments.support.command import Flags, command, given, heading, layers


def define(values: Flags) -> None:
    """Adds the flags."""
    decoders.define(values)
    field_flags.define(values, ["ebn0"], "Main flags")
    heading(values, "The channel")
    flags.DEFINE_string(
        "channel",
        None,
        f"<{'|'.join(channels.NAMES)}|module:name>: awgn, or a workdir's own, unless set.",
        values,
    )
    flags.DEFINE_enum(
        "modulation",
        None,
        list(channels.MODULATIONS),
        "bpsk, or a workdir's own, unless set.",
        values,
    )
    flags.DEFINE_bool(
        "gaussian_llr", False, "Give the decoder AWGN's LLRs, whatever the channel.", values
    )
    flags.DEFINE_bool("fading_known", False, "Give a classical decoder the Rayleigh gains.", values)
    flags.DEFINE_float(
        "assumed_ebn0_offset",
        0,
        "Tell the decoder an Eb/N0 so many dB too high.",
        flag_values=values,
    )
    field_flags.define(values, list(options.OF_SWEEPS)[1:], "The sweep")
    flags.DEFINE_integer("seed", 0, "With the Eb/N0, it fixes every frame.", flag_values=values)
    heading(values, "Main flags")
    flags.DEFINE_string("output", None, "The result file, F.json.", values)
    flags.DEFINE_bool(
        "timing", False, "Also give the weights, FLOPs, latency and throughput.", values
    )
    cluster.define(values)


def prepare(values: Flags) -> tuple[decoders.Planned, dict[str, Any]]:
    """The decoder and `sweep`'s keywords: all that can fail before any long work."""
    planned, (filed, typed) = decoders.plan(values), layers(values)
    keywords = given(
        values, "fading_known", "gaussian_llr", "assumed_ebn0_offset", "seed", "accept_changes"
    )
    keywords["channel"] = decoders.channel_of(values, planned.channel)
    usual = planned.modulation if keywords["channel"] in channels.MODULATED_NAMES else "bpsk"
    keywords["modulation"] = values.modulation or usual
    keywords |= field_flags.sweep_keywords(filed, typed) | {"count_flops": values.timing}
    return planned, sweep_of(
        RunConfig(sweep=keywords, preset_points=field_flags.points(filed)), planned.quick, {}
    )


def run(values: Flags) -> None:
    """Builds the decoder and sweeps it."""
    cluster.join(values)
    planned, keywords = prepare(values)
    decoder = planned.finish()
    if values.compile_for:
        forecast.print_costs(values.compile_for, decoder, link_of(decoder, keywords))
        return
    result = sweeps.run(decoder, **keywords, output=values.output)
    if values.timing:
        costs = diagnostics.cost(decoder, result, channel=keywords["channel"])
        terminal.say(_costs(costs, axes.AXES[result.axis]))


def _costs(costs: list[diagnostics.Cost], axis: axes.Axis) -> str:
    rows = [
        [
            axis.shown(cost.level),
            f"{cost.weights:,}",
            "-" if math.isnan(cost.flops) else f"{cost.flops:,.0f}",
            f"{cost.latency * 1e6:,.0f}",
            f"{cost.throughput:,.0f}",
        ]
        for cost in costs
    ]
    note = "Latency is the mean for a frame alone; throughput is in bulk, on all devices."
    header = [
        axis.title,
        "weights",
        "FLOPs a frame",
        "latency (microseconds)",
        "throughput (frames/s)",
    ]
    return markup.terminal(markup.Table(header, rows, [note]))


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
