"""Reruns the papers' experiments, and sets our figures beside theirs with a verdict.

usage: ecc-jax reproduce --list
       ecc-jax reproduce --experiment=eccfm/table_7 --size=small --workdir=runs/papers
       ecc-jax reproduce --experiment=ddecc --size=paper --dry_run [--compile_for=h100]
       ecc-jax reproduce --experiment=eccm/table_1 --size=full --decoders=ECCM --codes=bch_31_16
       ecc-jax reproduce --experiment=eccfm/table_7 --copy_to=mine.toml

The same command again resumes, and a run that several experiments share is trained once. A
setting such as --steps or --learning_rate goes to every run that reads it.
"""

import dataclasses
import sys
from typing import Any

from absl import flags

from ecc_jax import storage
from ecc_jax.config import options
from ecc_jax.config.settings import FIELDS
from ecc_jax.errors import DivergedError, InputError, check_choice
from ecc_jax.reporting import markup
from ecc_jax.reporting.comparison import printable
from ecc_jax.runner import variants
from ecc_jax.runner.execute import execute, raise_failure
from ecc_jax.runtime import processes
from ecc_jax.training import estimate
from experiments.reproduction import declarations, pages, planning, reports, running
from experiments.reproduction.declarations import Arm, Experiment
from experiments.reproduction.planning import Cell
from experiments.reproduction.quantities import Subject
from experiments.support import (
    cluster,
    code_flags,
    field_flags,
    hours,
    terminal,
)
from experiments.support.command import Flags, command, given, required
from experiments.support.signals import stoppable

Planned = list[tuple[Experiment, list[Cell]]]

_NOT_SETTINGS_HERE = {
    "seed": "--seeds",
    "channel": "a copy of the experiment",
    "modulation": "table",
}


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_bool("list", False, "Only list the experiments.", values)
    flags.DEFINE_list(
        "experiment",
        None,
        "Names such as ddecc/table_3, a paper's name, all, or a .toml file.",
        values,
    )
    flags.DEFINE_enum(
        "size",
        "small",
        (*declarations.SIZES, declarations.FULL),
        "What 2 cores can do; the paper's own settings; or its networks with our training.",
        values,
    )
    flags.DEFINE_list("codes", None, "Names or matrix files, in place of the experiment's.", values)
    flags.DEFINE_list("decoders", None, "Only these of its decoders, by their labels.", values)
    code_flags.define_trimming(values)
    flags.DEFINE_list("seeds", None, "In place of the experiment's.", values)
    flags.DEFINE_string("workdir", "runs/reproduction", "Holds the runs and the reports.", values)
    flags.DEFINE_bool("dry_run", False, "Only check the experiments and give their cost.", values)
    flags.DEFINE_string("copy_to", None, "Only copy the experiment to this .toml file.", values)
    flags.DEFINE_list("allow", [], "Each module:name that a declaration may import.", values)
    names = "ebn0", *options.RULE
    field_flags.define(values, names, "In place of the experiment's sweep", **dict.fromkeys(names))
    field_flags.define_settings(values)
    for name in _NOT_SETTINGS_HERE:
        values[name].help = ""
    cluster.define(values)


def run(values: Flags) -> None:
    """Checks every experiment before it runs the first."""
    if values.list:
        terminal.say(_listing())
        return
    for name, instead in _NOT_SETTINGS_HERE.items():
        if values[name].present:
            raise InputError(f"--{name} does not apply to reproduce; use {instead}")
    names = declarations.chosen(required(values, "experiment"))
    if values.copy_to:
        _copy(names, values.copy_to)
        return
    cluster.join(values)
    changes = given(values, *FIELDS)
    allowed = [*values.allow, *map(str, changes.values())]
    changes |= field_flags.own_settings(given(values, "set"))
    declared = [declarations.read(name, values.size, allowed) for name in names]
    if len({experiment.name for experiment in declared}) < len(declared):
        raise InputError("two of the experiments have the same name")
    labels = {name: None for each in declared for arm in each.arms for name in _names_of(arm)}
    for name in values.decoders or ():
        check_choice("decoder", name.strip().casefold(), labels)
    root, trimming = storage.resolve(values.workdir), given(values, *code_flags.TRIMMING)
    planned: Planned = []
    for each in declared:
        experiment = _changed(each, values, changes)
        planned.append((experiment, planning.cases(experiment, changes, root, **trimming)))
        running.check(*planned[-1], each.levels)
    planning.check_all_taken(changes, [case for _, cases in planned for case in cases])
    if values.dry_run or values.compile_for:
        terminal.say(_costs(planned, values.compile_for))
        return
    with stoppable("saved; run the same command to resume") as should_stop:
        outcomes = execute(_for_the_runner(planned), True, should_stop)
    remaining, lost = iter(outcomes), []
    for experiment, cases in planned:
        own = [next(remaining) for _ in cases]
        if not cases:
            terminal.say(f"{experiment.name} was not run. {' '.join(_left_out(experiment))}")
        elif not (subjects := running.subjects(experiment, cases, own)):
            lost.append(experiment.name)
        elif not any(outcome.has_failed for outcome in own):
            _report(experiment, cases, subjects, root)
    raise_failure(outcomes)
    if lost:
        raise DivergedError(f"every run of {', '.join(lost)} diverged")


def _for_the_runner(planned: Planned) -> list[Cell]:
    return [cell for each, cells in planned for cell in running.to_execute(each, cells)]


def _changed(experiment: Experiment, values: Flags, settings: dict[str, Any]) -> Experiment:
    """The experiment as the command line changes it, with a note that says so."""
    changes: dict[str, Any] = given(values, "codes") if experiment.arms else {}
    if values.seeds is not None:
        changes["seeds"] = field_flags.values_of("seed", values.seeds)
    if values.ebn0 is not None:
        changes["levels"] = [round(float(level), 6) for level in values.ebn0]
    rule = given(values, *options.RULE)
    others = changes | rule | settings | given(values, "decoders", *code_flags.TRIMMING)
    wanted = {name.strip().casefold() for name in values.decoders or ()}
    said = ", ".join(f"{name}={value}" for name, value in others.items())
    notes = [*experiment.notes, *[f"The command line changed {said}."] * bool(said)]
    arms = [
        arm._replace(
            seeds=None if "seeds" in changes else arm.seeds,
            stopping={name: arm.stopping[name] for name in arm.stopping.keys() - rule.keys()},
        )
        for arm in experiment.arms
        if not wanted or wanted.intersection(_names_of(arm))
    ]
    stopping = experiment.stopping | rule
    changed = dataclasses.replace(
        experiment,
        **changes,
        arms=arms,
        stopping=stopping,
        notes=notes,
        accept_changes=values.accept_changes,
    )
    for seeds in (changed.seeds, *(arm.seeds for arm in arms if arm.seeds is not None)):
        variants.combinations(seeds, {})
    return changed


def _names_of(arm: Arm) -> list[str]:
    """Its whole label, and that without its variant."""
    return [arm.label.casefold(), arm.label.partition(" / ")[0].casefold()]


def _report(
    experiment: Experiment, cases: list[Cell], subjects: list[Subject], root: storage.Location
) -> None:
    findings = running.measured(experiment, cases, subjects)
    stem = f"{root}/{experiment.size}/{experiment.name}"
    processes.by_leader(lambda: reports.write(stem, experiment, findings, subjects))
    terminal.say(pages.text(experiment, findings, reports.judged(experiment, findings), "terminal"))
    terminal.say(f"wrote {stem}.md, .json, .png and .pdf\n ")


def _listing() -> str:
    rows = []
    for name in declarations.names():
        small = declarations.read(name, "small")
        rows.append([name, "small, " * bool(small.codes) + "full, paper", small.title])
    return markup.terminal(markup.Table(["experiment", "sizes", "what it shows"], rows, []))


def _copy(names: list[str], target: str) -> None:
    if len(names) > 1 or not target.endswith(".toml"):
        raise InputError("--copy_to takes one experiment, and a name that ends in .toml")
    if storage.resolve(target).exists():
        raise InputError(f"{target} exists; choose another name")
    storage.write_bytes(target, declarations.copy_of(names[0]).encode())
    terminal.say(f"wrote {target}; run it with --experiment={target}")


def _left_out(experiment: Experiment) -> list[str]:
    too_large = [f"The {experiment.size} size cannot show it."] * (not experiment.codes)
    too_large += ["It has none of those decoders."] * bool(experiment.codes and not experiment.arms)
    return too_large + planning.missing_files(experiment)


def _costs(planned: Planned, topology: str | None) -> str:
    """What is still to do. A shared run counts for the first experiment that needs it."""
    everything = _for_the_runner(planned)
    times = hours.of(everything, hours.clock(topology, is_timed=False))
    probe_of, of_sweeps = hours.probes(everything), iter(times.of_sweeps)
    seen: set[str] = set()
    rows, notes = [], []
    for experiment, cases in planned:
        jobs = {job.name: job for case in cases for job in case.jobs}
        left = {name: hours.steps_left(job) for name, job in jobs.items() if name not in seen}
        networks = {name: jobs[name].network for name in left if left[name]}
        flops = sum(
            left[name] * estimate.flops_a_step(network, probe_of(network))
            for name, network in networks.items()
        )
        seconds = sum(times.of_jobs[name] for name in left), sum(next(of_sweeps) for _ in cases)
        counts = len(cases), len(jobs), len(networks), sum(left.values())
        title = printable(experiment.name)
        rows.append(
            [title, *map("{:,}".format, counts), f"{flops:.1e}", *map(terminal.duration, seconds)]
        )
        notes += [f"{title}: {line}" for line in _left_out(experiment)]
        seen.update(jobs)
    header = ["experiment", "measured", "runs", "to train", "steps", "FLOPs", "training", "sweeps"]
    return markup.terminal(markup.Table(header, rows, notes + times.notes))


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
