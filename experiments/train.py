"""Trains a decoder and sweeps its error rates. The same command again resumes the run.

usage: ecc-jax train --preset=quickstart --workdir=runs/quickstart [flags]
"""

import sys
from collections.abc import Mapping
from typing import Any

from absl import flags

from ecc_jax import codes, reporting, storage
from ecc_jax.config import options, presets
from ecc_jax.config.run import RunConfig
from ecc_jax.config.settings import DEFAULTS, FIELDS
from ecc_jax.errors import InputError
from ecc_jax.models.model import Model, count_parameters
from ecc_jax.networks.network import weight_shapes
from ecc_jax.runner.expand import expand
from ecc_jax.runtime import processes
from ecc_jax.simulation.sweep import link_of
from ecc_jax.storage import metrics
from ecc_jax.training.train import Hooks, train_alone
from experiments.support import cluster, code_flags, field_flags, forecast, sweeps, terminal
from experiments.support.command import Flags, command, heading, layers
from experiments.support.field_flags import among
from experiments.support.signals import stoppable

_MAX_FRAMES = 1_000_000


def define(values: Flags) -> None:
    """Adds a flag for every setting, and those of the sweep that follows."""
    listed = [
        f"\n    {use}: {', '.join(presets.names(it))}." for it, use in presets.FAMILIES.items()
    ]
    summary = f"A bundled flagfile: quickstart, tiny, any_code, or one of these.{''.join(listed)}"
    flags.DEFINE_string("preset", None, summary, values)
    flags.DEFINE_string("code", None, "A catalogue name or a matrix file.", values)
    flags.DEFINE_string(
        "workdir", None, "The run's folder; runs/CODE_METHOD_BACKBONE unless set.", values
    )
    flags.DEFINE_string(
        "start_from", None, "A workdir or pretrained[:NAME], whose weights a new run takes.", values
    )
    flags.DEFINE_bool(
        "dry_run", False, "Only print the settings and the number of parameters.", values
    )
    field_flags.define_settings(values)
    heading(values, "Codes")
    code_flags.define_trimming(values)
    if "codes" not in values:  # A table's are its rows.
        summary = "In place of --code, several for one set of shared weights to train on."
        flags.DEFINE_list("codes", None, summary, values)
    flags.DEFINE_list("held_out", None, "Codes that such a run is only measured on.", values)
    field_flags.define(values, options.OF_SWEEPS, "The sweep", max_frames=_MAX_FRAMES)
    flags.DEFINE_bool("evaluate", True, "Sweep afterwards, into result.json and ber.png.", values)
    flags.DEFINE_integer(
        "sweep_seed", None, "Of that sweep's frames; --seed unless set.", flag_values=values
    )
    field_flags.define(values, options.OF_MODELS, "Decoding")
    cluster.define(values)


def config_of(filed: Mapping[str, Any], typed: Mapping[str, Any]) -> RunConfig:
    """The run that flagfiles and the command line ask for."""
    every = {**filed, **typed}
    # The command line's --code or --codes replaces a flagfile's of either kind.
    named = among(typed, ["code", "codes"]) or among(filed, ["code", "codes"])
    if not named or typed.keys() >= {"code", "codes"}:
        raise InputError("give --code or --codes, not both" if named else "--code is required")
    trained, unseen = (
        [codes.get(name, **among(every, code_flags.TRIMMING)) for name in names]
        for names in (named.get("codes") or [named["code"]], every.get("held_out", ()))
    )
    is_shipped = str(start := every.get("start_from")).partition(":")[0] == "pretrained"
    what = start if is_shipped else "{method}_{backbone}".format_map(DEFAULTS | every)
    more = f"_and_{len(trained) - 1}_more" if trained[1:] else ""
    seed = {"seed": every["sweep_seed"]} if "sweep_seed" in every else {}
    return RunConfig(
        code=trained,
        preset=among(filed, [*FIELDS, *options.OF_MODELS]),
        settings=among(typed, FIELDS) | field_flags.own_settings(every),
        options=among(typed, options.OF_MODELS),
        workdir=storage.resolve(
            every.get("workdir") or f"runs/{trained[0].name}{more}_{what}".replace(":", ".")
        ),
        start_from=start,
        held_out=unseen,
        accept_changes=every.get("accept_changes", False),
        sweep={"max_frames": _MAX_FRAMES} | field_flags.sweep_keywords(filed, typed) | seed,
        preset_points=field_flags.points(filed),
    )


def run(values: Flags) -> None:
    """Trains, and sweeps."""
    cluster.join(values)
    cases = expand(config_of(*layers(values)), is_alone=not values.compile_for)
    [job], folder = cases[0].jobs, cases[0].folder
    config, workdir = job.network.config, values.workdir or f"runs/{folder.name}"
    settings = config.settings

    for each in config.codes:
        terminal.say(f"code: {each.name} (n = {each.n}, k = {each.k}, {each.m} checks)")
    if values.dry_run:
        for name, value in {"workdir": workdir, **settings.applicable(config.own)}.items():
            terminal.say(f"{name}: {value}")
    terminal.say(f"parameters: {count_parameters(job.network)}")
    if settings.minutes:
        terminal.say(
            f"{settings.minutes:g} minutes are {settings.steps:,} steps of "
            f"{settings.batch_size} frames, at a rate of {settings.learning_rate:g}"
        )
    if values.compile_for:
        decoder = cases[0].decoder(Model(job.network, weight_shapes(job.network), 0))
        forecast.print_costs(
            values.compile_for, decoder, link_of(decoder, cases[0].sweep), job.network
        )
    if values.dry_run or values.compile_for:
        return

    with stoppable(f"saved in {workdir}; run the same command to resume") as should_stop:
        model = train_alone(job, Hooks(should_stop), progress=True)
    is_best = settings.keep_best and model.step == metrics.least_ber(model.metrics)[0]
    best = ", the best in validation" * is_best
    terminal.say(f"{workdir} holds step {model.step:,} of {settings.steps:,}{best}")
    if not values.evaluate:
        return
    results = [
        sweeps.run(
            case.decoder(model), **case.sweep, output=f"{workdir}/{case.output(case.quick).name}"
        )
        for case in cases
    ]
    processes.by_leader(lambda: reporting.plot(results, folder / "ber.png"))
    written = "a result for each code" if cases[1:] else f"{workdir}/result.json"
    terminal.say(f"wrote {written} and {workdir}/ber.png")


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
