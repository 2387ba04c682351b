"""Measures a decoder's error rates. With --output, running again resumes or extends the sweep.

usage: ecc-jax evaluate --decoder=bp --code=ldpc_121_80 --ebn0=2:5:0.5 --output=bp.json
"""

import math
import sys
from typing import Any

from absl import flags

from ecc_jax import channels, diagnostics
from ecc_jax.channels import axes
from ecc_jax.channels.link import Link
from ecc_jax.errors import check_count
from ecc_jax.reporting import markup
from ecc_jax.simulation.links import checked_link
from experiments.support import cluster, decoders, forecast, sweeps, terminal
from experiments.support.command import Flags, command, heading


def define(values: Flags) -> None:
    """Adds the flags."""
    decoders.define(values)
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
    sweeps.define(values)
    flags.DEFINE_integer("seed", 0, "With the Eb/N0, it fixes every frame.", flag_values=values)
    heading(values, "Main flags")
    flags.DEFINE_string("output", None, "The result file, F.json.", values)
    flags.DEFINE_bool(
        "timing", False, "Also give the weights, FLOPs, latency and throughput.", values
    )
    cluster.define(values)


def prepare(values: Flags) -> tuple[decoders.Planned, Link, dict[str, Any]]:
    """The decoder, its link and `sweep`'s keywords: all that can fail before any long work."""
    planned = decoders.plan(values)
    receiver: dict[str, Any] = {
        name: values[name].value for name in ("fading_known", "gaussian_llr", "assumed_ebn0_offset")
    }
    receiver["channel"] = decoders.channel_of(values, planned.channel)
    usual = planned.modulation if receiver["channel"] in channels.MODULATED_NAMES else "bpsk"
    receiver["modulation"] = values.modulation or usual
    link = checked_link(planned.quick, estimator=values.estimator, **receiver)
    options = sweeps.options(values, link.channel, planned.quick.code.rate)
    check_count("seed", values.seed, 0, 2**32 - 1)
    return planned, link, receiver | options | {"seed": values.seed, "output": values.output}


def run(values: Flags) -> None:
    """Builds the decoder and sweeps it."""
    cluster.join(values)
    planned, link, keywords = prepare(values)
    decoder = planned.finish()
    if values.compile_for:
        forecast.print_costs(values.compile_for, decoder, link)
        return
    result = sweeps.run(decoder, **keywords, count_flops=values.timing)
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
