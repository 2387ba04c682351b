"""Runs a paper's main table, or any codes by any decoders, skipping what is done.

usage: ecc-jax table --paper=ddecc --workdir=runs/table [--dry_run]
       ecc-jax table --codes=bch_63_45,polar_64_32 --decoders=bp,paper_ddecc --workdir=runs/table

A decoder is a preset, a flagfile or a classical decoder. Any other flag goes to every cell
that has it, so --steps shortens each training and --ebn0 moves each sweep.
"""

import sys
from pathlib import PurePath
from typing import NamedTuple

from absl import flags

from ecc_jax import codes, presets, reporting
from ecc_jax.errors import InputError
from ecc_jax.networks.network import Network
from ecc_jax.reporting import markup
from ecc_jax.reporting.comparison import printable
from ecc_jax.runtime import processes, storage
from ecc_jax.training.estimate import training_seconds
from experiments import evaluate, train
from experiments.support import cluster, decoders, papers, terminal
from experiments.support.command import Flags, command, parse, required

_NOT_FOR_TABLES = "code", "evaluate", "compile_for", "start_from"
_NOT_FOR_CELLS = "codes", "decoders", "workdir"
# A classical cell has these flags too, but the table's are meant for the networks.
_FOR_NETWORKS = "parity_form", "num_checks", "compute_dtype", "backbone", "method"
_CLASSICAL = {name: [f"--decoder={name}"] for name in decoders.CLASSICAL} | {
    "bp5": ["--decoder=bp", "--iterations=5"]
}


class Cell(NamedTuple):
    """One decoder on one code."""

    code: str
    decoder: str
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
    train.define(values)
    values["dry_run"].help = "Only estimate how long the training takes on this machine."
    for name in (*_NOT_FOR_TABLES, "preset"):
        values[name].help = "Does not apply to a table."


def run(values: Flags) -> None:
    """Checks every cell, runs each in turn, and reports them together."""
    for name in _NOT_FOR_TABLES:
        if values[name].present:
            raise InputError(f"--{name} does not apply to a table")
    cluster.join(values)
    usual = papers.TABLES[values.paper]._asdict() if values.paper else {}
    rows, columns = (
        values[name].value or usual.get(name) or required(values, name)
        for name in ("codes", "decoders")
    )
    root = values.workdir or (f"runs/{values.paper}" if values.paper else None)
    root = root or ("runs/table" if values.dry_run else required(values, "workdir"))
    pairs = [(code, decoder) for code in rows for decoder in columns]
    folder = storage.resolve(root)
    homes = [str(folder / codes.get(code).name / _folder_name(name)) for code, name in pairs]
    if len(set(homes)) < len(homes):
        raise InputError("two of the codes or decoders have the same name")
    cells = [_cell(values, *pair, home) for pair, home in zip(pairs, homes, strict=True)]
    if values.paper and not values.codes:
        terminal.say("MacKay's (96,48) code is left out; to add it, give its file in --codes")
    if values.dry_run:
        terminal.say(_estimates(cells))
        return

    results = [(train if cell.network else evaluate).run(cell.values) for cell in cells]
    labels = [
        PurePath(cell.decoder).stem if cell.network else result.label
        for cell, result in zip(cells, results, strict=True)
        if result
    ]
    measured = list(filter(None, results))
    theirs = [papers.PUBLISHED_AS[name] for name in usual.get("decoders", ())]

    def write() -> None:
        text = reporting.table(measured, "markdown", labels=labels, published=theirs or True)
        storage.write_bytes(folder / "table.md", text.encode())
        reporting.plot(measured, folder / "table.png", labels=labels, published=theirs or True)

    processes.by_leader(write)
    terminal.say(reporting.table(measured, labels=labels, published=theirs))
    terminal.say(f"wrote {root}/table.md and {root}/table.png")


def _folder_name(decoder: str) -> str:
    return decoder.replace(":", ".") if decoders.is_own(decoder) else PurePath(decoder).stem


def _cell(values: Flags, code: str, decoder: str, folder: str) -> Cell:
    """A cell with its command's flags, all of them checked."""
    trains = decoder not in _CLASSICAL and not decoders.is_own(decoder)
    if trains:
        is_file = decoder not in presets.names() and storage.resolve(decoder).exists()
        arguments = [f"--{'flagfile' if is_file else 'preset'}={decoder}", f"--workdir={folder}"]
    else:
        arguments = [
            *_CLASSICAL.get(decoder, [f"--decoder={decoder}"]),
            f"--output={folder}/result.json",
        ]
        arguments += papers.STOPPING_RULE if values.paper else ()
    cell, _ = parse(train.define if trains else evaluate.define, [*arguments, f"--code={code}"])
    skipped = _NOT_FOR_CELLS + (() if trains else _FOR_NETWORKS)
    for name in values:
        if values[name].present and name in cell and name not in skipped:
            cell[name].parse(values[name].value)
            cell[name].using_default_value = values[name].using_default_value
    if not trains:
        decoders.plan(cell)
    return Cell(code, decoder, cell, train.prepare(cell)[1] if trains else None)


def _estimates(cells: list[Cell]) -> str:
    probes: dict[str, Network] = {}
    rows, total = [], 0.0
    for cell in cells:
        if cell.network:
            seconds = training_seconds(cell.network, probes.setdefault(cell.decoder, cell.network))
            steps = f"{cell.network.blueprint.settings.steps:,}"
            rows.append([printable(cell.code), printable(cell.decoder), steps, _duration(seconds)])
            total += seconds
    notes = [
        f"Estimated training time on this machine, from scratch: {_duration(total)} in all.",
        "Each decoder was timed on the first code, and scaled by size to the others.",
        "Sweeps come on top, with up to --max_frames frames a point.",
    ]
    return markup.terminal(markup.Grid(["code", "decoder", "steps", "training"], rows, notes))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.0f} seconds"


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
