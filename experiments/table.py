"""Runs any codes by any decoders, over seeds and settings, skipping what is done.

usage: ecc-jax table --codes=bch_63_45,polar_64_32 --decoders=bp,paper_ddecc --workdir=runs/table
       ecc-jax table --codes=bch_31_16 --decoders=small_ddecc --seeds=0,1,2 \\
           --vary=learning_rate=1e-3,1e-2 --workdir=runs/grid
       ecc-jax table --paper=ddecc --workdir=runs/table [--dry_run]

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

from ecc_jax import reporting
from ecc_jax.errors import InputError
from ecc_jax.reporting import markup
from ecc_jax.runner import cases, grids, variants
from ecc_jax.runtime import processes, storage
from experiments import cells, train
from experiments.cells import Cell
from experiments.reproduction import columns, declarations
from experiments.support import cluster, hours, terminal
from experiments.support.command import Flags, command, required
from experiments.support.signals import stoppable

_NOT_FOR_TABLES = "code", "evaluate", "start_from"


def define(values: Flags) -> None:
    """Adds train's flags, less those that name a single run."""
    flags.DEFINE_enum(
        "paper", None, declarations.PAPERS, "Takes its main table's codes and decoders.", values
    )
    flags.DEFINE_list(
        "codes", None, "Names or matrix files; a+b trains shared weights on both.", values
    )
    flags.DEFINE_list(
        "decoders",
        None,
        f"Presets, flagfiles, module:name, or {', '.join(cells.CLASSICAL)}.",
        values,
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
    root = values.workdir or (f"runs/{values.paper}" if values.paper else None)
    root = root or ("runs/table" if only_estimates else required(values, "workdir"))
    folder = storage.resolve(root)
    planned = cells.planned(values, *_rows_and_columns(values), folder)
    if values.paper and not values.codes:
        terminal.say("MacKay's (96,48) code is left out; to add it, give its file in --codes")
    if only_estimates:
        terminal.say(hours.of_cases([cell.case for cell in planned], values.compile_for))
        return

    with stoppable(f"saved in {root}; run the same command to resume") as should_stop:
        outcomes = cases.run([cell.case for cell in planned], True, should_stop)
    if not any(outcome.result for outcome in outcomes):
        cases.raise_failure(outcomes)
    is_grid = bool(planned[0].varied)
    report = grids.Grid(list(_runs(planned, outcomes)))
    arms = columns.main_table(values.paper).arms if values.paper else ()
    theirs = list(dict.fromkeys(arm.label.partition(" / ")[0] for arm in arms))

    missing = [
        f"{cell.case.name} is missing: {outcome.error}."
        for cell, outcome in zip(planned, outcomes, strict=True)
        if not outcome.result
    ]

    def table(form: str, published: Any) -> str:
        labels, means = report.labels_and_means()
        made = (
            report.table(form, published=published)
            if is_grid
            else reporting.table(means, form, labels=labels, published=published)
        )
        return markup.with_remarks(made, missing, form)

    def write() -> None:
        storage.write_bytes(folder / "table.md", table("markdown", theirs or True).encode())
        report.plot(folder / "table.png", published=theirs or True)

    processes.by_leader(write)
    terminal.say(table("terminal", theirs))
    terminal.say(f"wrote {root}/table.md and {root}/table.png")
    cases.raise_failure(outcomes)
    if not is_grid and (errors := [run.error for run in report.runs if run.error]):
        raise errors[0]


def _rows_and_columns(values: Flags) -> tuple[list[str], list[str]]:
    if not values.paper:
        return required(values, "codes"), required(values, "decoders")
    codes = columns.main_table(values.paper).codes
    has_a_size = any(values[name].present for name in columns.SIZE_FLAGS)
    usual = columns.of_paper(values.paper)
    return (
        values.codes or [code for code in codes if code not in declarations.NEED_FILES],
        values.decoders or [name for name in usual if not (has_a_size and usual[name].is_resized)],
    )


def _runs(planned: list[Cell], outcomes: list[cases.Outcome]) -> Iterator[grids.GridRun]:
    # A code that is in several rows has a run of each, which differ in what they trained on.
    rows = {
        (outcome.result.code["name"], cell.case.network.blueprint.codes)
        for cell, outcome in zip(planned, outcomes, strict=True)
        if outcome.result and cell.case.network
    }
    rows_of = Counter(code for code, _ in rows)
    for cell, outcome in zip(planned, outcomes, strict=True):
        result, network = outcome.result, cell.case.network
        name = result.label if result and not network else PurePath(cell.decoder).stem
        if result and network and rows_of[result.code["name"]] > 1:
            name += f", trained on {'+'.join(code.name for code in network.blueprint.codes)}"
        label = ", ".join(filter(None, [name, variants.label_of(cell.varied)]))
        yield grids.grid_run(label, cell.varied, cell.folder, outcome)
        if result and network and not (cell.varied or network.blueprint.others):
            processes.by_leader(functools.partial(result.plot, cell.folder / "ber.png"))


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
