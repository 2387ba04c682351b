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
from collections.abc import Callable
from pathlib import PurePath
from typing import Any, NamedTuple

from absl import flags

from ecc_jax import reporting
from ecc_jax.errors import InputError, check_choice
from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.recipes import descriptions, presets
from ecc_jax.reporting import markup
from ecc_jax.reporting.comparison import printable
from ecc_jax.runner import grids
from ecc_jax.runtime import processes, storage
from ecc_jax.sweeps.result import Result
from ecc_jax.training import loop
from ecc_jax.training.estimate import training_seconds
from experiments import evaluate, train
from experiments.support import (
    cluster,
    code_flags,
    decoders,
    papers,
    settings_flags,
    sweeps,
    terminal,
)
from experiments.support.command import Flags, command, parse, required
from experiments.support.signals import stoppable

_NOT_FOR_TABLES = "code", "evaluate", "compile_for", "start_from"
_NOT_FOR_CELLS = "codes", "decoders", "workdir"
# A classical cell has these flags too, but the table's are meant for the networks.
_FOR_NETWORKS = "parity_form", "num_checks", "compute_dtype", "backbone", "method"
_CLASSICAL = {name: [f"--decoder={name}"] for name in descriptions.CLASSICAL} | {
    "bp5": ["--decoder=bp", "--iterations=5"]
}


class Cell(NamedTuple):
    """One run of a decoder on a code."""

    code: str
    decoder: str
    varied: dict[str, Any]
    """Its seed and varied settings; empty unless the table is a grid."""
    folder: storage.Location
    values: Flags
    network: Network | None
    """What it trains, unless it is classical."""


def define(values: Flags) -> None:
    """Adds train's flags, less those that name a single run."""
    flags.DEFINE_enum(
        "paper", None, list(papers.TABLES), "Takes its main table's codes and decoders.", values
    )
    flags.DEFINE_list("codes", None, "Catalogue names or matrix files.", values)
    flags.DEFINE_list(
        "decoders", None, f"Presets, flagfiles, module:name, or {', '.join(_CLASSICAL)}.", values
    )
    flags.DEFINE_list("seeds", None, "Run each cell with each seed, and report means.", values)
    flags.DEFINE_multi_string(
        "vary", None, "A setting and its values, as in learning_rate=1e-3,1e-2; may repeat.", values
    )
    train.define(values)
    values["dry_run"].help = "Only estimate how long the training takes on this machine."
    for name in (*_NOT_FOR_TABLES, "preset"):
        values[name].help = ""


def run(values: Flags) -> None:
    """Checks every cell, trains those of one shape together, and reports them all."""
    for name in _NOT_FOR_TABLES:
        if values[name].present:
            raise InputError(f"--{name} does not apply to a table")
    cluster.join(values)
    usual = papers.TABLES[values.paper]._asdict() if values.paper else {}
    rows, columns = (
        values[name].value or usual.get(name) or required(values, name)
        for name in ("codes", "decoders")
    )
    if not values.decoders and any(values[name].present for name in papers.SIZE_FLAGS):
        columns = [name for name in columns if name not in papers.SMALLER]
    root = values.workdir or (f"runs/{values.paper}" if values.paper else None)
    root = root or ("runs/table" if values.dry_run else required(values, "workdir"))
    folder = storage.resolve(root)
    cells = _cells(values, rows, columns, folder)
    if values.paper and not values.codes:
        terminal.say("MacKay's (96,48) code is left out; to add it, give its file in --codes")
    if values.dry_run:
        terminal.say(_estimates(cells))
        return

    is_grid = bool(cells[0].varied)
    report = grids.Grid(_measured(cells, is_grid, root))
    theirs = [papers.PUBLISHED_AS.get(name, name) for name in usual.get("decoders", ())]

    def table(form: str, published: Any) -> str:
        if is_grid:
            return report.table(form, published=published)
        labels, means = report.labels_and_means()
        return reporting.table(means, form, labels=labels, published=published)

    def write() -> None:
        storage.write_bytes(folder / "table.md", table("markdown", theirs or True).encode())
        report.plot(folder / "table.png", published=theirs or True)

    processes.by_leader(write)
    terminal.say(table("terminal", theirs))
    terminal.say(f"wrote {root}/table.md and {root}/table.png")
    if not is_grid and (errors := [run.error for run in report.runs if run.error]):
        raise errors[0]


def _cells(
    values: Flags, rows: list[str], columns: list[str], root: storage.Location
) -> list[Cell]:
    variants = _variants(values)
    if values.vary and not any(map(_trains, columns)):
        raise InputError("--vary changes the training, but none of the decoders is trained")
    # A classical decoder has no settings to vary, but meets the frames of each seed.
    met = (
        [each.get("seed") for each in variants]
        if values.sweep_seed is None
        else [values.sweep_seed]
    )
    seeds = [{"seed": seed} for seed in dict.fromkeys(met)]
    places = [
        (
            code,
            decoder,
            varied,
            root / code_flags.read(values, code).name / _folder_name(decoder, varied),
        )
        for code in rows
        for decoder in columns
        for varied in (variants if _trains(decoder) or variants == [{}] else seeds)
    ]
    if len({str(place[-1]) for place in places}) < len(places):
        raise InputError("two of the codes or decoders have the same name")
    return [_cell(values, *place) for place in places]


def _variants(values: Flags) -> list[dict[str, Any]]:
    """The seed and varied settings of each of a cell's runs."""
    if values.seeds is None and not values.vary:
        return [{}]
    vary: dict[str, list[Any]] = {}
    for text in values.vary or ():
        name, _, listed = text.partition("=")
        check_choice("setting to vary", name, settings_flags.NAMES)
        if name in vary or not listed:
            raise InputError(f"write --vary={name}=A,B,... once, with all of its values")
        vary[name] = settings_flags.read_values(name, listed.split(","))
    fixed = {name for name in settings_flags.NAMES if not values[name].using_default_value}
    if values.seeds is None:
        return grids.combinations([values.seed], vary, fixed - {"seed"})
    return grids.combinations(settings_flags.read_values("seed", values.seeds), vary, fixed)


def _trains(decoder: str) -> bool:
    return decoder not in _CLASSICAL and not decoders.is_own(decoder)


def _folder_name(decoder: str, varied: dict[str, Any]) -> str:
    name = decoder.replace(":", ".") if decoders.is_own(decoder) else PurePath(decoder).stem
    return f"{name},{grids.folder_name(varied)}" if varied else name


def _cell(
    values: Flags, code: str, decoder: str, varied: dict[str, Any], folder: storage.Location
) -> Cell:
    """A cell with its command's flags, all of them checked."""
    trains = _trains(decoder)
    if column := papers.COLUMNS.get(decoder):
        arguments = [f"--preset={column.preset}", *column.flags, f"--workdir={folder}"]
        if column.after:
            arguments.append(f"--start_from={folder.parent / _folder_name(column.after, varied)}")
    elif trains:
        is_file = (
            decoder not in presets.names() and storage.resolve(presets.moved(decoder)).exists()
        )
        arguments = [f"--{'flagfile' if is_file else 'preset'}={decoder}", f"--workdir={folder}"]
    else:
        arguments = [
            *_CLASSICAL.get(decoder, [f"--decoder={decoder}"]),
            f"--output={folder}/result.json",
        ]
        arguments += papers.STOPPING_RULE if values.paper else ()
    cell, _ = parse(train.define if trains else evaluate.define, [*arguments, f"--code={code}"])
    skipped: tuple[str, ...] = _NOT_FOR_CELLS + (() if trains else _FOR_NETWORKS)
    # In a paper's table, ARBP's layers are iterations, and the sizes are the transformers'.
    skipped += papers.SIZE_FLAGS if values.paper and decoder.startswith("paper_arbp") else ()
    for name in values:
        if values[name].present and name in cell and name not in skipped:
            cell[name].parse(values[name].value)
            cell[name].using_default_value = values[name].using_default_value
    if not trains and values.sweep_seed is not None:
        cell["seed"].parse(values.sweep_seed)
    for name, value in varied.items():
        cell[name].parse(value)
        cell[name].using_default_value = False
    if not trains:
        evaluate.prepare(cell)
    return Cell(code, decoder, varied, folder, cell, train.prepare(cell)[1] if trains else None)


def _measured(cells: list[Cell], is_grid: bool, root: str) -> list[grids.GridRun]:
    """Trains and sweeps every cell."""
    jobs = {
        index: loop.Job(
            cell.network, cell.folder, cell.values.start_from, f"{cell.code}/{cell.folder.name}"
        )
        for index, cell in enumerate(cells)
        if cell.network
    }
    with stoppable(f"saved in {root}; run the same command to resume") as should_stop:
        trained = grids.train_all(list(jobs.values()), loop.Hooks(True, should_stop))
    outcomes = dict(zip(jobs, trained, strict=True))
    models = {index: each for index, each in outcomes.items() if isinstance(each, Model)}
    planned = {
        index: _sweep(cell, models.get(index))
        for index, cell in enumerate(cells)
        if index in models or not cell.network
    }
    found = (
        grids.on_equal_frames([*planned.values()])
        if is_grid
        else [run() for run in planned.values()]
    )
    results, runs = dict(zip(planned, found, strict=True)), []
    for index, cell in enumerate(cells):
        result, outcome = results.get(index), outcomes.get(index)
        name = result.label if result and not cell.network else PurePath(cell.decoder).stem
        label = ", ".join(filter(None, [name, grids.label_of(cell.varied)]))
        runs.append(grids.GridRun.of(label, cell.varied, cell.folder, outcome, result))
        if result and cell.network and not is_grid:
            processes.by_leader(functools.partial(result.plot, cell.folder / "ber.png"))
    return runs


def _sweep(cell: Cell, model: Model | None) -> Callable[..., Result]:
    if model:
        decoder, keywords = train.closing_sweep(cell.values, model)
    else:
        planned, _, keywords = evaluate.prepare(cell.values)
        decoder = planned.finish()
    return functools.partial(sweeps.run, decoder, quiet=True, **keywords)


def _estimates(cells: list[Cell]) -> str:
    probes: dict[tuple[str, str], Network] = {}
    rows, total = [], 0.0
    for cell in cells:
        if cell.network:
            probe = probes.setdefault((cell.decoder, grids.label_of(cell.varied)), cell.network)
            seconds = training_seconds(cell.network, probe)
            steps = f"{cell.network.blueprint.settings.steps:,}"
            name = cell.folder.name if cell.varied else cell.decoder
            rows.append([printable(cell.code), printable(name), steps, terminal.duration(seconds)])
            total += seconds
    notes = [
        f"Estimated training time here, from scratch: {terminal.duration(total)} in all.",
        "Each decoder was timed on the first code, and scaled by size to the others.",
        "Sweeps come on top, with up to --max_frames frames a point.",
    ]
    return markup.terminal(markup.Table(["code", "decoder", "steps", "training"], rows, notes))


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
