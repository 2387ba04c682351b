"""Trains a decoder and sweeps its error rates. The same command again resumes the run.

usage: ecc-jax train --preset=quickstart --workdir=runs/quickstart [flags]
"""

import dataclasses
import sys
from typing import Any

from absl import flags

import ecc_jax
from ecc_jax import channels, presets
from ecc_jax.channels import axes
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.methods import METHODS
from ecc_jax.model import Model, count_parameters, weight_shapes
from ecc_jax.networks import BACKBONES
from ecc_jax.networks.network import Network
from ecc_jax.parts import Own
from ecc_jax.result import Result
from ecc_jax.runtime import processes, storage
from ecc_jax.settings import PARTS, SEARCHED_FORMS, Settings, inapplicable
from ecc_jax.simulation.links import checked_link
from ecc_jax.training.workdir import plan, settings_and_parts
from experiments.support import cluster, decoders, revisions, sweeps, terminal
from experiments.support.command import Flags, command, required
from experiments.support.signals import stoppable


def define(values: Flags) -> None:
    """Adds a flag for every setting, and those of the sweep that follows."""
    flags.DEFINE_string(
        "preset", None, f"A bundled flagfile: {', '.join(presets.names())}.", values
    )
    flags.DEFINE_string("code", None, "A catalogue name or a matrix file.", values)
    flags.DEFINE_string(
        "workdir", None, "The run's folder; runs/CODE_METHOD_BACKBONE unless set.", values
    )
    flags.DEFINE_string(
        "start_from", None, "A workdir whose weights a new run starts with.", values
    )
    definers: dict[type, Any] = {
        str: flags.DEFINE_string,
        int: flags.DEFINE_integer,
        float: flags.DEFINE_float,
        bool: flags.DEFINE_bool,
    }
    for field in dataclasses.fields(Settings):
        choices: Any = {"method": METHODS, "backbone": BACKBONES}.get(
            field.name
        ) or field.metadata.get("choices")
        choices = [*choices, "module:name"] if field.name in Own._fields else choices
        summary = (f"<{'|'.join(choices)}>: " if choices else "") + field.metadata["summary"]
        default = (
            ",".join(map(str, field.default)) if isinstance(field.default, tuple) else field.default
        )
        definers[type(default)](field.name, default, summary, flag_values=values)
    flags.DEFINE_bool(
        "dry_run", False, "Only print the settings and the number of parameters.", values
    )
    flags.DEFINE_bool("evaluate", True, "Sweep afterwards, into result.json and ber.png.", values)
    sweeps.define(values)
    values.set_default("max_frames", 1_000_000)
    decoders.define_neural(values)
    cluster.define(values)


def prepare(values: Flags) -> tuple[Code, Network, Decoder, Link]:
    """The code, the network, and its sweep without weights: all that can fail before training."""
    if values.parity_form in SEARCHED_FORMS:
        _prepare(values, searches=False)
    return _prepare(values, searches=True)


def _prepare(values: Flags, searches: bool) -> tuple[Code, Network, Decoder, Link]:
    chosen: dict[str, Any] = {
        field.name: values[field.name].value for field in dataclasses.fields(Settings)
    }
    chosen["train_ebn0"] = axes.checked_levels(sweeps.parse_levels(values.train_ebn0, "train_ebn0"))
    chances = values.train_probability
    chosen["train_probability"] = (
        sweeps.parse_levels(chances, "train_probability") if chances else ()
    )
    if not all(values[part].using_default_value for part in PARTS):
        # Swapping a preset's method or backbone drops the preset's settings for the old one.
        for name in inapplicable(chosen):
            if values[name].using_default_value:
                del chosen[name]
    settings, own = settings_and_parts(chosen)
    code = ecc_jax.codes.get(required(values, "code"))
    channel = channels.get(own.channel or settings.channel, settings.modulation)
    estimator = sweeps.options(values, channel, code.rate)["estimator"]
    network = plan(code, settings, own, searches)
    network = revisions.as_begun(network, code, chosen, values, workdir_of(values, network))
    # Tracing a large network takes seconds, and only compiling needs its shapes.
    shapes = weight_shapes(network) if values.compile_for else None
    untrained = decoders.of_model(Model(network, shapes, 0), values, {}, {})
    link = checked_link(
        untrained.quick, values.channel, estimator=estimator, modulation=settings.modulation
    )
    return code, network, untrained.finish() if searches else untrained.quick, link


def workdir_of(values: Flags, network: Network) -> str:
    """The run's folder."""
    code, settings = network.blueprint.code, network.blueprint.settings
    return values.workdir or f"runs/{code.name}_{settings.method}_{settings.backbone}".replace(
        ":", "."
    )


def run(values: Flags) -> Result | None:
    """Trains, and sweeps."""
    cluster.join(values)
    code, network, untrained, link = prepare(values)
    settings, options = network.blueprint.settings, sweeps.options(values, link.channel, code.rate)
    workdir = workdir_of(values, network)

    terminal.say(
        f"code: {code.name} (n = {code.n}, k = {code.k}, {network.blueprint.code.m} checks)"
    )
    if values.dry_run:
        for name, value in {"workdir": workdir, **settings.applicable()}.items():
            terminal.say(f"{name}: {value}")
    terminal.say(f"parameters: {count_parameters(network)}")
    if values.compile_for:
        cluster.print_costs(values.compile_for, untrained, link, network)
    if values.dry_run or values.compile_for:
        return None

    advice = f"saved in {workdir}; run the same command to resume"
    with stoppable(advice) as should_stop:
        model = ecc_jax.train(
            code,
            workdir,
            start_from=values.start_from,
            should_stop=should_stop,
            progress=True,
            **dataclasses.asdict(settings),
        )
    terminal.say(f"{workdir} holds step {model.step:,} of {settings.steps:,}")
    if not values.evaluate:
        return None
    folder = storage.resolve(workdir)
    decoder = decoders.of_model(model, values, {}, {}).finish()
    result = sweeps.run(
        decoder,
        channel=settings.channel,
        modulation=settings.modulation,
        seed=settings.seed,
        output=folder / "result.json",
        **options,
    )
    processes.by_leader(lambda: ecc_jax.reporting.plot([result], folder / "ber.png"))
    terminal.say(f"wrote {workdir}/result.json and {workdir}/ber.png")
    return result


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
