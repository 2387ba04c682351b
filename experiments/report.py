"""Turns result files into a table of -ln(BER), and a plot. A folder stands for the results in it.

usage: ecc-jax report bp.json runs/quickstart --plot=ber.pdf [--published] [--ml_gap]
"""

import dataclasses
import functools
import re
import sys
import warnings

from absl import flags

from ecc_jax import model, reporting
from ecc_jax.errors import InputError
from ecc_jax.model import SETTINGS_FILE
from ecc_jax.reporting import published, seeds
from ecc_jax.reporting.markup import FORMATS
from ecc_jax.reporting.plots import checked_suffix
from ecc_jax.runner import variants
from ecc_jax.runner.grids import Grid, GridRun
from ecc_jax.runtime import storage
from ecc_jax.settings import DEFAULTS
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
    paths = [path for source in sources for path in _result_files(source, values.over_seeds)]
    if not paths:
        raise InputError("name at least one result file")
    check_outputs(values, [values.output, values.plot], paths)
    if values.plot:
        checked_suffix(values.plot)
    results = [Result.load(path) for path in paths]
    suffix = storage.resolve(values.output).suffix.lower() if values.output else ""
    form = values.format or _FORMAT_OF_SUFFIX.get(suffix, "terminal")
    if values.over_seeds:
        results = [_with_its_training(*pair) for pair in zip(results, paths, strict=True)]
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
    name = file.name.removesuffix(".json")
    name = re.sub(r"^result(?=$|,\w+=)", lambda _: file.parent.name, name)
    return re.sub(r"[,_]?seed[=_]?\d+", "", name).strip(",").replace(",", ", ") or "all seeds"


def _with_its_training(result: Result, path: str) -> Result:
    """A file from before format 4 says nothing of it, but may lie in the run's workdir."""
    file = storage.resolve(path)
    if result.training or file.name != "result.json" or not model.stored_format(file.parent):
        return result
    return dataclasses.replace(
        result, training=model.read_blueprint(file.parent).settings.summary()
    )


def _as_grid(results: list[Result], labels: list[str]) -> Grid:
    """Runs of one label that were trained otherwise get a row each, which says how."""
    if len(labels) != len(results):
        raise InputError(f"{len(labels)} labels were given for {len(results)} results")
    namesakes: dict[tuple[str, str], list[Result]] = {}
    for label, result in zip(labels, results, strict=True):
        namesakes.setdefault((result.code["name"], label), []).append(result)
    runs = []
    for (_, label), alike in namesakes.items():
        names = seeds.unlike_settings(alike)
        for result in alike:
            settings = DEFAULTS | result.training if result.training else {}
            own = variants.label_of({name: settings[name] for name in names if name in settings})
            runs.append(
                GridRun(", ".join(filter(None, [label, own])), {}, None, None, result, None)
            )
    return Grid(runs)


def _result_files(source: str, may_lack_one: bool) -> list[str]:
    folder = storage.resolve(source)
    if not folder.is_dir():
        return [source]
    found = sorted(
        str(path)
        for path in folder.iterdir()
        if path.suffix == ".json" and path.name != SETTINGS_FILE
    )
    if not found and not (may_lack_one and model.stored_format(folder)):
        raise InputError(f"{source} holds no result file")
    if not found:
        warnings.warn(
            f"{source} has no result, as after a divergence, and is in no mean", stacklevel=2
        )
    return found


main = command(__doc__, define, run, takes_arguments=True)

if __name__ == "__main__":
    sys.exit(main())
