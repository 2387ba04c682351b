"""The cells of `ecc-jax table`. Each gets the flags of `train` or `evaluate`, and is a case."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from ecc_jax.errors import InputError
from ecc_jax.recipes import descriptions, presets
from ecc_jax.runner import grids, variants
from ecc_jax.runner.cases import Case
from ecc_jax.runtime import storage
from experiments import evaluate, train
from experiments.reproduction import columns, planning
from experiments.reproduction.columns import Column
from experiments.support import code_flags, decoders, settings_flags
from experiments.support.command import Flags, given, parse

CLASSICAL = {name: [f"--decoder={name}"] for name in descriptions.CLASSICAL} | {
    "bp5": ["--decoder=bp", "--iterations=5"]
}
_OF_THE_TABLE = "codes", "decoders", "workdir", "paper", "seeds", "vary", "dry_run", "compile_for"
_ONLY_FOR_NETWORKS = "compute_dtype", "backbone", "method"
"""`evaluate` has these flags too, but they mean nothing to a classical decoder."""
_OF_THE_MATRIX = "parity_form", "num_checks"


class Cell(NamedTuple):
    """One run of a decoder on a code."""

    decoder: str
    varied: dict[str, Any]
    """Its seed and varied values; empty unless the table is a grid."""
    folder: storage.Location
    case: Case


def trains(decoder: str) -> bool:
    """Whether it is a preset or a flagfile."""
    return decoder not in CLASSICAL and not decoders.is_own(decoder)


def planned(
    values: Flags, rows: Sequence[str], names: Sequence[str], root: storage.Location
) -> list[Cell]:
    """Every cell, with all that is wrong in any of them refused."""
    known = columns.named() | (columns.of_paper(values.paper) if values.paper else {})
    runs, own = _runs(values), settings_flags.read_own(values)
    if values.vary and not any(map(trains, names)):
        raise InputError("--vary changes a network, but none of the decoders is trained")
    _check_all_taken(values, names)
    chosen = {
        name: [_parts(values, name, known) | varied for varied in runs]
        for name in filter(trains, names)
    }
    every = [whole for wholes in chosen.values() for whole in wholes]
    variants.check_names("field to --set", own, every)
    variants.check_names("setting to vary", runs[0], every)

    def of_column(name: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Its runs' varied values, and the fields that --set gives them."""
        if not trains(name):
            # It has nothing to vary, but meets the frames of each seed.
            seeds = [each.get("seed") for each in runs]
            seeds = seeds if values.sweep_seed is None else [values.sweep_seed]
            yield from (({"seed": seed} if runs[0] else {}, {}) for seed in dict.fromkeys(seeds))
            return
        taken = [
            (variants.taken_by(whole, varied), variants.taken_by(whole, own))
            for whole, varied in zip(chosen[name], runs, strict=True)
        ]
        yield from {(variants.label_of(it[0]), it[0].get("seed")): it for it in taken}.values()

    homes = [
        root / "+".join(code_flags.read(values, code).name for code in _joined(row)) for row in rows
    ]
    if len(set(map(str, homes))) < len(rows) or len(set(map(_stem, names))) < len(names):
        raise InputError("two of the codes or decoders have the same name")
    cells = [
        cell
        for code, home in zip(rows, homes, strict=True)
        for name in names
        if _is_in_the_table(values, code, known.get(name))
        for varied, fixed in of_column(name)
        for cell in _cells(values, code, name, varied, fixed, home, known.get(name))
    ]
    # Rows that share a code share its classical cells.
    return list({str(cell.case.output): cell for cell in cells}.values())


def _joined(row: str) -> list[str]:
    """A row such as a+b+c trains one set of weights on all of its codes."""
    return row.split("+") if "+" in row and not storage.resolve(row).exists() else [row]


def _runs(values: Flags) -> list[dict[str, Any]]:
    """The seed and varied values of each of a cell's runs."""
    if values.seeds is None and not values.vary:
        return [{}]
    vary: dict[str, list[Any]] = {}
    for text in values.vary or ():
        name, _, listed = text.partition("=")
        if name in vary or not listed:
            raise InputError(f"write --vary={name}=A,B,... once, with all of its values")
        vary[name] = settings_flags.read_values(name, listed.split(","))
    fixed = {*_direct(values), *settings_flags.read_own(values)}
    if values.seeds is None:
        return variants.combinations([values.seed], vary, fixed - {"seed"})
    return variants.combinations(settings_flags.read_values("seed", values.seeds), vary, fixed)


def _direct(values: Flags) -> list[str]:
    return [name for name in values if not values[name].using_default_value]


def _check_all_taken(values: Flags, names: Sequence[str]) -> None:
    """Every flag of a table is one of `train`, so only classical decoders can leave one over."""
    if any(map(trains, names)):
        return
    taken, _ = parse(evaluate.define, [])
    for name in given(values, *values):
        is_taken = name in taken and name not in _ONLY_FOR_NETWORKS
        if not is_taken and name not in (*_OF_THE_TABLE, "sweep_seed", "preset"):
            raise InputError(f"--{name} changes a network, but none of the decoders is trained")


def _is_in_the_table(values: Flags, code: str, column: Column | None) -> bool:
    """A paper gives some of its baselines for some of its codes alone."""
    if values.decoders or not column or code not in columns.main_table(values.paper).codes:
        return True
    return planning.is_among(code_flags.read(values, code), column.arm.codes or ["*"])


def _stem(decoder: str) -> str:
    return decoder.replace(":", ".") if decoders.is_own(decoder) else PurePath(decoder).stem


def _parts(values: Flags, decoder: str, known: Mapping[str, Column]) -> dict[str, Any]:
    cell = _flags(values, decoder, known.get(decoder))
    return {"backbone": cell.backbone, "method": cell.method}


def _flags(values: Flags, decoder: str, column: Column | None) -> Flags:
    """The column's own flags, under those of the table."""
    skipped = [*_OF_THE_TABLE, "set"]
    if trains(decoder):
        name = str(column.arm.preset) if column else decoder
        is_file = name not in presets.names() and storage.resolve(presets.moved(name)).exists()
        cell, _ = parse(train.define, [f"--{'flagfile' if is_file else 'preset'}={name}"])
        _give(cell, column.arm.settings | column.arm.options if column else {}, is_direct=False)
        # In a paper's table, ARBP's layers are iterations, and the sizes are the transformers'.
        skipped += columns.SIZE_FLAGS if values.paper and name == "paper_arbp" else ()
    else:
        cell, _ = parse(evaluate.define, CLASSICAL.get(decoder, [f"--decoder={decoder}"]))
        _give(cell, columns.main_table(values.paper).stopping if values.paper else {})
        skipped += _ONLY_FOR_NETWORKS
    for name, value in given(values, *values).items():
        if name in cell and name not in skipped:
            _give(cell, {name: value}, not values[name].using_default_value)
    return cell


def _give(cell: Flags, given: Mapping[str, Any], is_direct: bool = True) -> None:
    for name, value in given.items():
        cell[name].parse(value)
        cell[name].using_default_value = not is_direct


def _cells(
    values: Flags,
    row: str,
    decoder: str,
    varied: dict[str, Any],
    fixed: dict[str, Any],
    home: storage.Location,
    column: Column | None,
) -> Iterator[Cell]:
    """One for each code that the run is measured on."""
    if not trains(decoder):
        for code in (*_joined(row), *(values.held_out or ())):
            yield _classical(values, code, decoder, varied, home.parent)
        return
    cell, folder = (
        _flags(values, decoder, column),
        home / variants.folder_name(varied, _stem(decoder)),
    )
    flagged = {name: value for name, value in varied.items() if name in settings_flags.FLAGGED}
    own = fixed | {name: varied[name] for name in varied.keys() - flagged.keys()}
    _give(cell, flagged | {"codes": _joined(row), "workdir": str(folder)})
    _give(cell, {"set": [f"{name}={_typed(value)}" for name, value in own.items()]})
    if column and column.after:
        _give(cell, {"start_from": str(home / variants.folder_name(varied, column.after))})
    network, title = train.prepare(cell)[1], _title(folder)
    job = train.job_of(cell, network, folder, title)
    # Runs that differ only in a decoder's options share the workdir, which keeps none of those.
    job = job._replace(options={it: job.options[it] for it in job.options.keys() - varied.keys()})
    jobs, pairing = [job], () if varied else None
    every = grids.on_each_code(network, lambda it: decoders.of_model(it, cell).finish(), varied)
    for each, made, file in every:
        sweep = train.closing_sweep(cell, network.on(each))
        case = Case(title, network, jobs, made, sweep, folder / file, pairing)
        yield Cell(decoder, varied, folder, case)


def _classical(
    values: Flags, code: str, decoder: str, varied: dict[str, Any], root: storage.Location
) -> Cell:
    cell = _flags(values, decoder, None)
    _give(cell, varied | {"code": code})
    _give(cell, {} if values.sweep_seed is None else {"seed": values.sweep_seed})
    # The name tells it from the same decoder on the native H, in a workdir that has both.
    name = variants.folder_name(given(cell, *_OF_THE_MATRIX) | varied, _stem(decoder))
    folder = root / code_flags.read(cell).name / name
    plan, _, sweep = evaluate.prepare(cell)
    finish, output = functools.cache(plan.finish), folder / "result.json"
    del sweep["output"]
    case = Case(_title(folder), None, [], lambda _: finish(), sweep, output, () if varied else None)
    return Cell(decoder, varied, folder, case)


def _typed(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _title(folder: storage.Location) -> str:
    return f"{folder.parent.name}/{folder.name}"
