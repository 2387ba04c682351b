"""Runs a paper's whole table, codes by decoders, skipping what is done.

usage: ecc-jax table --codes=bch_63_45,polar_64_32 --decoders=bp,paper_ddecc --workdir=runs/table

A decoder is a preset, a flagfile or a classical decoder. Any other flag goes to every cell
that has it, so --steps shortens each training and --ebn0 moves each sweep.
"""

import sys
from pathlib import PurePath
from types import ModuleType

from absl import flags

from ecc_jax import codes, processes, reporting, storage
from ecc_jax.errors import InputError
from experiments import evaluate, train
from experiments.support import cluster, decoders, flagfiles, terminal
from experiments.support.command import Flags, command, parse, required

_NOT_FOR_CELLS = "codes", "decoders", "workdir"
# A classical cell has these flags too, but the table's are meant for the networks.
_FOR_NETWORKS = "parity_form", "num_checks", "compute_dtype"


def define(values: Flags) -> None:
    """Adds train's flags, less those that name a single run."""
    flags.DEFINE_list("codes", None, "Catalogue names or matrix files.", values)
    flags.DEFINE_list(
        "decoders", None, f"Presets, flagfiles, or {', '.join(decoders.CLASSICAL)}.", values
    )
    train.define(values)
    for name in ("code", "preset", "evaluate", "dry_run", "compile_for"):
        values[name].help = "Does not apply to a table."


def run(values: Flags) -> None:
    """Checks every cell, runs each in turn, and reports them together."""
    for name in ("code", "evaluate", "dry_run", "compile_for"):
        if values[name].present:
            raise InputError(f"--{name} does not apply to a table")
    cluster.join(values)
    root = storage.resolve(required(values, "workdir"))
    pairs = [
        (code, decoder)
        for code in required(values, "codes")
        for decoder in required(values, "decoders")
    ]
    folders = [str(root / codes.get(code).name / PurePath(decoder).stem) for code, decoder in pairs]
    if len(set(folders)) < len(folders):
        raise InputError("two of the codes or decoders have the same name")
    cells = [_cell(values, *pair, folder) for pair, folder in zip(pairs, folders, strict=True)]
    for module, cell in cells:
        (train.prepare if module is train else decoders.build)(cell)

    results = [module.run(cell) for module, cell in cells]
    labels = [
        result.label if name in decoders.CLASSICAL else PurePath(name).stem
        for (_, name), result in zip(pairs, results, strict=True)
    ]

    def write() -> None:
        text = reporting.table(results, "markdown", labels=labels, published=True)
        storage.write_bytes(root / "table.md", text.encode())
        reporting.plot(results, root / "table.png", labels=labels, published=True)

    processes.by_leader(write)
    terminal.say(reporting.table(results, labels=labels))
    terminal.say(f"wrote {values.workdir}/table.md and {values.workdir}/table.png")


def _cell(values: Flags, code: str, decoder: str, folder: str) -> tuple[ModuleType, Flags]:
    """The command that fills one cell, and its flags."""
    module: ModuleType = train
    if decoder in decoders.CLASSICAL:
        module, arguments = evaluate, [f"--decoder={decoder}", f"--output={folder}/result.json"]
    else:
        is_file = decoder not in flagfiles.presets() and storage.resolve(decoder).exists()
        arguments = [f"--{'flagfile' if is_file else 'preset'}={decoder}", f"--workdir={folder}"]
    cell, _ = parse(module.define, [*arguments, f"--code={code}"])
    skipped = _NOT_FOR_CELLS + (() if module is train else _FOR_NETWORKS)
    for name in values:
        if values[name].present and name in cell and name not in skipped:
            cell[name].parse(values[name].value)
    return module, cell


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
