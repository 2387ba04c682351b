"""Runs any codes by any decoders, over seeds and settings, skipping what is done.

usage: ecc-jax table --codes=bch_63_45,polar_64_32 --decoders=bp,paper_ddecc --workdir=runs/table
       ecc-jax table --codes=bch_31_16 --decoders=small_ddecc --seeds=0,1,2 \\
           --vary=learning_rate=1e-3,1e-2 --workdir=runs/grid

A decoder is a preset, a flagfile or a classical decoder. Any other flag goes to every cell
that has it, so --steps shortens each training and --ebn0 moves each sweep. For a paper's
experiments with verdicts, see `ecc-jax reproduce`.
"""

import functools
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from absl import flags

from ecc_jax import codes, reporting, storage
from ecc_jax.config import flagfiles, networks, options
from ecc_jax.config.run import RunConfig
from ecc_jax.config.settings import FIELDS
from ecc_jax.errors import InputError
from ecc_jax.models import descriptions
from ecc_jax.reporting import markup
from ecc_jax.runner import grids, variants
from ecc_jax.runner.execute import Outcome, execute, raise_failure
from ecc_jax.runner.expand import Case, expand, parts_of
from ecc_jax.runtime import processes
from experiments import train
from experiments.support import cluster, decoders, field_flags, hours, terminal
from experiments.support.command import Flags, command, layers, parse, required
from experiments.support.signals import stoppable

_CLASSICAL = *descriptions.CLASSICAL, "bp5"
_NOT_FOR_TABLES = "code", "evaluate", "start_from"
_READ_BY_CLASSICAL = "channel", "modulation", "seed", "parity_form", "num_checks"


def define(values: Flags) -> None:
    """Adds train's flags, less those that name a single run."""
    flags.DEFINE_list(
        "codes", None, "Names or matrix files; a+b trains shared weights on both.", values
    )
    flags.DEFINE_list(
        "decoders", None, f"Presets, flagfiles, module:name, or {', '.join(_CLASSICAL)}.", values
    )
    flags.DEFINE_list("seeds", None, "Run each cell with each seed, and report means.", values)
    flags.DEFINE_multi_string(
        "vary", None, "A setting or an option, and its values: width=32,64; may repeat.", values
    )
    train.define(values)
    values["dry_run"].help = "Only estimate the hours, here or on the chips of --compile_for."
    for name in (*_NOT_FOR_TABLES, "preset"):
        values[name].help = ""


def run(values: Flags) -> None:
    """Checks every cell, runs them side by side, and reports them all."""
    for name in _NOT_FOR_TABLES:
        if values[name].present:
            raise InputError(f"--{name} does not apply to a table")
    cluster.join(values)
    only_estimates = values.dry_run or values.compile_for
    root = (values.workdir or "runs/table") if only_estimates else required(values, "workdir")
    folder = storage.resolve(root)
    columns = cells(values, folder)
    if only_estimates:
        terminal.say(hours.of_cases(list(columns), values.compile_for))
        return

    with stoppable(f"saved in {root}; run the same command to resume") as should_stop:
        outcomes = dict(zip(columns, execute(list(columns), True, should_stop), strict=True))
    if not any(outcome.result for outcome in outcomes.values()):
        raise_failure(outcomes.values())
    is_grid = any(case.varied for case in columns)
    report = grids.Grid(list(_runs(columns, outcomes)))
    missing = [
        f"{case.name} is missing: {it.error}." for case, it in outcomes.items() if not it.result
    ]

    def table(form: str, published: bool) -> str:
        labels, means = report.labels_and_means()
        made = (
            report.table(form, published=published)
            if is_grid
            else reporting.table(means, form, labels=labels, published=published)
        )
        return markup.with_remarks(made, missing, form)

    def write() -> None:
        storage.write_bytes(folder / "table.md", table("markdown", True).encode())
        report.plot(folder / "table.png", published=True)

    processes.by_leader(write)
    terminal.say(table("terminal", False))
    terminal.say(f"wrote {root}/table.md and {root}/table.png")
    raise_failure(outcomes.values())
    if not is_grid and (errors := [run.error for run in report.runs if run.error]):
        raise errors[0]


def cells(values: Flags, root: storage.Location) -> dict[Case, str]:
    """Every case and its column's name, with all that is wrong in any of them refused."""
    rows, names, (filed, typed) = (
        required(values, "codes"),
        required(values, "decoders"),
        layers(values),
    )
    stems = [
        name.replace(":", ".") if decoders.is_own(name) else PurePath(name).stem for name in names
    ]
    own, combinations = field_flags.own_settings(filed | typed), _combinations(values)
    # A row such as a+b+c trains one set of weights on all of its codes.
    joined = [[row] if storage.resolve(row).exists() else row.split("+") for row in rows]
    table = [[_config(name, filed, typed | {"codes": row}) for name in names] for row in joined]
    if not (trained := [run for run in table[0] if not run.decoder]):
        unused = [name for name in filed | typed if name in (*FIELDS, "vary", "set")]
        for name in (name for name in unused if name not in _READ_BY_CLASSICAL):
            raise InputError(f"--{name} changes a network, but none of the decoders is trained")
    chosen = [parts_of(run, varied) for run in trained for varied in combinations]
    variants.check_names("field to --set", own, chosen)
    variants.check_names("setting to vary", combinations[0], chosen)
    homes = ["+".join(code.name for code in networks.listed(runs[0].code)) for runs in table]
    if len(set(homes)) < len(rows) or len(set(stems)) < len(names):
        raise InputError("two of the codes or decoders have the same name")
    found: dict[str, tuple[Case, str]] = {}
    for home, runs in zip(homes, table, strict=True):
        for name, stem, run in zip(names, stems, runs, strict=True):
            # A classical decoder takes each code alone, and rows that share a code share it.
            alone = [
                run.changed(code=it, workdir=root / it.name)
                for it in (*networks.listed(run.code), *map(codes.get, run.held_out))
            ]
            for each in alone if run.decoder else [run.changed(workdir=root / home)]:
                for case in expand(each, combinations, stem=stem):
                    found[str(case.output(case.quick))] = case, name
    return dict(found.values())


def _config(name: str, filed: dict[str, Any], typed: dict[str, Any]) -> RunConfig:
    """A column's own flags, under those of the table."""
    if name in _CLASSICAL or decoders.is_own(name):
        usual = {"max_frames": options.OF_SWEEPS["max_frames"].default}
        usual |= {"iterations": 5} if name == "bp5" else {}
        return train.config_of(usual | filed, typed).changed(
            decoder="bp" if name == "bp5" else name
        )
    is_file = name not in flagfiles.presets() and storage.resolve(name).exists()
    own, _ = layers(parse(train.define, [f"--{'flagfile' if is_file else 'preset'}={name}"])[0])
    return train.config_of(own | filed, typed)


def _combinations(values: Flags) -> list[dict[str, Any]]:
    """The seed and varied values of each of a cell's runs."""
    if values.seeds is None and not values.vary:
        return [{}]
    vary: dict[str, list[Any]] = {}
    for text in values.vary or ():
        name, _, listed = text.partition("=")
        if name in vary or not listed:
            raise InputError(f"write --vary={name}=A,B,... once, with all of its values")
        vary[name] = field_flags.values_of(name, listed.split(","))
    filed, typed = layers(values)
    fixed = {*typed, *field_flags.own_settings(filed | typed)}
    if values.seeds is None:
        return variants.combinations([values.seed or 0], vary, fixed - {"seed"})
    return variants.combinations(field_flags.values_of("seed", values.seeds), vary, fixed)


def _runs(columns: dict[Case, str], outcomes: dict[Case, Outcome]) -> Iterator[grids.GridRun]:
    # A code that is in several rows has a run of each, which differ in what they trained on.
    rows = {
        (case.code.name, case.network.config.codes)
        for case, it in outcomes.items()
        if it.result and case.network
    }
    rows_of = Counter(code for code, _ in rows)
    for case, outcome in outcomes.items():
        result, network = outcome.result, case.network
        name = result.label if result and not network else PurePath(columns[case]).stem
        if result and network and rows_of[case.code.name] > 1:
            name += f", trained on {'+'.join(code.name for code in network.config.codes)}"
        yield grids.grid_run(
            ", ".join(filter(None, [name, variants.label_of(case.varied)])), case, outcome
        )
        if result and network and not (case.varied or network.config.others):
            processes.by_leader(functools.partial(result.plot, case.folder / "ber.png"))


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
