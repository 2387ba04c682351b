"""Trains a decoder and sweeps its error rates. The same command again resumes the run.

usage: ecc-jax train --preset=quickstart --workdir=runs/quickstart [flags]
"""

import sys
from typing import Any

from absl import flags

from ecc_jax import reporting
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError, check_count
from ecc_jax.model import Model, count_parameters
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.recipes import presets
from ecc_jax.runner.grids import on_each_code, usual_link
from ecc_jax.runtime import processes, storage
from ecc_jax.settings import SEARCHED_FORMS
from ecc_jax.simulation.links import checked_link
from ecc_jax.training import loop, validation
from ecc_jax.training.together import Hooks, Job
from experiments.support import (
    cluster,
    code_flags,
    decoders,
    forecast,
    settings_flags,
    sweeps,
    terminal,
)
from experiments.support.command import Flags, command
from experiments.support.signals import stoppable


def define(values: Flags) -> None:
    """Adds a flag for every setting, and those of the sweep that follows."""
    listed = [f"\n    {use}: {', '.join(names)}." for use, names in presets.families().items()]
    flags.DEFINE_string("preset", None, f"A bundled flagfile.{''.join(listed)}", values)
    code_flags.define(values)
    if "codes" not in values:  # A table's are its rows.
        summary = "In place of --code, several for one set of shared weights to train on."
        flags.DEFINE_list("codes", None, summary, values)
    flags.DEFINE_list("held_out", None, "Codes that such a run is only measured on.", values)
    flags.DEFINE_string(
        "workdir", None, "The run's folder; runs/CODE_METHOD_BACKBONE unless set.", values
    )
    flags.DEFINE_string(
        "start_from", None, "A workdir or pretrained[:NAME], whose weights a new run takes.", values
    )
    settings_flags.define(values)
    flags.DEFINE_bool(
        "dry_run", False, "Only print the settings and the number of parameters.", values
    )
    flags.DEFINE_bool("evaluate", True, "Sweep afterwards, into result.json and ber.png.", values)
    flags.DEFINE_integer(
        "sweep_seed", None, "Of that sweep's frames; --seed unless set.", flag_values=values
    )
    sweeps.define(values)
    values.set_default("max_frames", 1_000_000)
    decoders.define_neural(values)
    cluster.define(values)


def prepare(values: Flags, is_alone: bool = False) -> tuple[Code, Network, Decoder, Link]:
    """The code, the network, and its sweep without weights: all that can fail before training."""
    if values.parity_form in SEARCHED_FORMS:
        _prepare(values, False, is_alone)
    return _prepare(values, True, is_alone)


def _prepare(values: Flags, searches: bool, is_alone: bool) -> tuple[Code, Network, Decoder, Link]:
    chosen = {
        name: value for name, value in settings_flags.read(values).items() if values[name].present
    }
    direct = {name: value for name, value in chosen.items() if not values[name].using_default_value}
    filed = {name: chosen[name] for name in chosen.keys() - direct.keys()}
    direct |= settings_flags.read_own(values)
    code, *others = _codes(values)
    folder = storage.resolve(workdir_of(values, code))
    unseen = [code_flags.read(values, name) for name in values.held_out or ()]
    network = loop.planned(
        [code, *others], filed, direct, folder, searches, values.start_from, unseen, is_alone
    )
    settings = network.blueprint.settings
    estimator = sweeps.options(values, network.blueprint.channel, code.rate)["estimator"]
    check_count("sweep_seed", values.sweep_seed or 0, 0, 2**32 - 1)
    # Tracing a large network takes seconds, and only compiling needs its shapes.
    shapes = weight_shapes(network) if values.compile_for else None
    untrained = decoders.of_model(Model(network, shapes, 0), values)
    link = checked_link(
        untrained.quick, values.channel, estimator=estimator, modulation=settings.modulation
    )
    return code, network, untrained.finish() if searches else untrained.quick, link


def _codes(values: Flags) -> list[Code]:
    """The command line's --code or --codes replaces a flagfile's of either kind."""
    named = [name for name in ("code", "codes") if values[name].value]
    named = [name for name in named if not values[name].using_default_value] or named
    if named[1:] and not values["codes"].using_default_value:
        raise InputError("give --code or --codes, not both")
    return [
        code_flags.read(values, name) for name in (values.codes if "codes" in named else [None])
    ]


def workdir_of(values: Flags, code: Code) -> str:
    """The run's folder."""
    is_shipped = str(values.start_from).partition(":")[0] == "pretrained"
    what = values.start_from if is_shipped else f"{values.method}_{values.backbone}"
    more = f"_and_{len(others)}_more" if values.codes and (others := _codes(values)[1:]) else ""
    return values.workdir or f"runs/{code.name}{more}_{what}".replace(":", ".")


def job_of(values: Flags, network: Network, folder: storage.Location, name: str = "") -> Job:
    """The training that the flags ask for."""
    options = decoders.options_for(network.blueprint, values)
    return Job(network, folder, values.start_from, name, (), options, values.accept_changes)


def closing_sweep(values: Flags, network: Network) -> dict[str, Any]:
    """The keywords of the sweep that ends a run."""
    options = sweeps.options(values, network.blueprint.channel, network.blueprint.code.rate)
    seed = {} if values.sweep_seed is None else {"seed": values.sweep_seed}
    return usual_link(network) | options | seed


def run(values: Flags) -> None:
    """Trains, and sweeps."""
    cluster.join(values)
    code, network, untrained, link = prepare(values, is_alone=not values.compile_for)
    settings, workdir = network.blueprint.settings, workdir_of(values, code)

    for each in network.blueprint.codes:
        terminal.say(f"code: {each.name} (n = {each.n}, k = {each.k}, {each.m} checks)")
    if values.dry_run:
        for name, value in {
            "workdir": workdir,
            **settings.applicable(network.blueprint.own),
        }.items():
            terminal.say(f"{name}: {value}")
    terminal.say(f"parameters: {count_parameters(network)}")
    if settings.minutes:
        terminal.say(
            f"{settings.minutes:g} minutes are {settings.steps:,} steps of "
            f"{settings.batch_size} frames, at a rate of {settings.learning_rate:g}"
        )
    if values.compile_for:
        forecast.print_costs(values.compile_for, untrained, link, network)
    if values.dry_run or values.compile_for:
        return

    advice = f"saved in {workdir}; run the same command to resume"
    with stoppable(advice) as should_stop:
        model = loop.train_one(
            job_of(values, network, storage.resolve(workdir)), Hooks(should_stop), progress=True
        )
    best = ", the best in validation" * validation.is_the_best(model)
    terminal.say(f"{workdir} holds step {model.step:,} of {settings.steps:,}{best}")
    if not values.evaluate:
        return
    every = list(on_each_code(model.network, lambda it: decoders.of_model(it, values).finish(), {}))
    results = [
        sweeps.run(
            made(model), **closing_sweep(values, model.network.on(each)), output=f"{workdir}/{file}"
        )
        for each, made, file in every
    ]
    processes.by_leader(lambda: reporting.plot(results, storage.resolve(workdir) / "ber.png"))
    written = "a result for each code" if every[1:] else f"{workdir}/result.json"
    terminal.say(f"wrote {written} and {workdir}/ber.png")


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
