"""Turns result files into a table of -ln(BER), and a plot. A folder stands for the results in it.

usage: ecc-jax report bp.json runs/quickstart --plot=ber.pdf [--published] [--ml_gap]
"""

import functools
import re
import sys

from absl import flags

from ecc_jax import reporting
from ecc_jax.errors import InputError
from ecc_jax.model import SETTINGS_FILE
from ecc_jax.reporting import published
from ecc_jax.reporting.markup import FORMATS
from ecc_jax.reporting.plots import checked_suffix
from ecc_jax.runner.grids import Grid, GridRun
from ecc_jax.runtime import storage
from ecc_jax.simulation.measurements import METRICS
from ecc_jax.sweeps.result import Result
from experiments.support import terminal
from experiments.support.command import Flags, check_outputs, command, define_overwrite

_FORMAT_OF_SUFFIX = {".md": "markdown", ".csv": "csv", ".tex": "latex"}


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_enum(
        "format", None, list(FORMATS), "By the output's name, or terminal, unless set.", values
    )
    flags.DEFINE_enum("metric", "ber", METRICS, "What the table shows.", values)
    flags.DEFINE_string("output", None, "Write the table here instead of printing it.", values)
    flags.DEFINE_string("plot", None, "Write a BER and FER plot: .png, .pdf or .svg.", values)
    flags.DEFINE_list("labels", None, "A name for each result, comma-separated.", values)
    flags.DEFINE_bool("published", False, "Add others' figures, marked as not ours.", values)
    flags.DEFINE_bool("ml_gap", False, "Add the gap in dB to the maximum-likelihood curve.", values)
    flags.DEFINE_bool(
        "over_seeds",
        False,
        "Average the runs whose folders differ only in seed=N, or that have the same label.",
        values,
    )
    define_overwrite(values)


def run(values: Flags, *sources: str) -> None:
    """Reads every result before it writes anything."""
    paths = [path for source in sources for path in _result_files(source)]
    if not paths:
        raise InputError("name at least one result file")
    check_outputs(values, [values.output, values.plot], paths)
    if values.plot:
        checked_suffix(values.plot)
    results = [Result.load(path) for path in paths]
    suffix = storage.resolve(values.output).suffix.lower() if values.output else ""
    form = values.format or _FORMAT_OF_SUFFIX.get(suffix, "terminal")
    if values.over_seeds:
        grid = _as_grid(results, values.labels or list(map(_without_seed, paths)))
        table, plot = grid.table, grid.plot
    else:
        table = functools.partial(reporting.table, results, labels=values.labels)
        plot = functools.partial(reporting.plot, results, labels=values.labels)
    text = table(form, metric=values.metric, ml_gap=values.ml_gap, published=values.published)
    is_recent = any(result.link == "awgn" and published.recent(result.code) for result in results)
    if values.published and is_recent and values.metric == "ber" and form != "csv":
        text += "\n" + table(form, metric="fer", published=True)
    if values.output:
        storage.write_bytes(values.output, text.encode())
    else:
        terminal.say(text)
    if values.plot:
        plot(values.plot, published=values.published)


def _without_seed(path: str) -> str:
    """The name of a result's folder, or of the file if it has one of its own."""
    file = storage.resolve(path)
    name = file.parent.name if file.name == "result.json" else file.name.removesuffix(".json")
    return re.sub(r"[,_]?seed[=_]?\d+", "", name).replace(",", ", ") or "all seeds"


def _as_grid(results: list[Result], labels: list[str]) -> Grid:
    if len(labels) != len(results):
        raise InputError(f"{len(labels)} labels were given for {len(results)} results")
    pairs = zip(labels, results, strict=True)
    return Grid([GridRun(label, {}, None, None, result, None) for label, result in pairs])


def _result_files(source: str) -> list[str]:
    folder = storage.resolve(source)
    if not folder.is_dir():
        return [source]
    found = sorted(
        str(path)
        for path in folder.iterdir()
        if path.suffix == ".json" and path.name != SETTINGS_FILE
    )
    if not found:
        raise InputError(f"{source} holds no result file")
    return found


main = command(__doc__, define, run, takes_arguments=True)

if __name__ == "__main__":
    sys.exit(main())
