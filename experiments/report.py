"""Turns result files into a table and a plot. Of a folder, it takes the results in it.

usage: ecc-jax report bp.json runs/quickstart theirs.csv --plot=ber.pdf [--published] [--ml_gap]
       ecc-jax report runs/table/*/* --layout=paper --output=table.tex
       ecc-jax report bp.json runs/quickstart --gain_at=fer=1e-3

Others' curves may be CSV, AFF3CT's output or the authors' logs. Each stands beside the result
that is named before it.
"""

import dataclasses
import re
import sys
from typing import Any

from absl import flags

from ecc_jax import reporting, storage
from ecc_jax.config.settings import DEFAULTS
from ecc_jax.errors import InputError
from ecc_jax.models import stored
from ecc_jax.reporting import drawing, markup, published, seeds
from ecc_jax.reporting.layouts import LAYOUTS
from ecc_jax.reporting.markup import FORMATS
from ecc_jax.reporting.outside import Curve
from ecc_jax.results.measurements import METRICS
from ecc_jax.runner import variants
from ecc_jax.runner.grids import Grid, GridRun
from ecc_jax.simulation.result import Result
from ecc_jax.storage import documents
from experiments.support import code_flags, terminal
from experiments.support.command import (
    Flags,
    check_outputs,
    command,
    define_overwrite,
    given,
    heading,
)

_FORMAT_OF_SUFFIX = {".md": "markdown", ".csv": "csv", ".tex": "latex", ".html": "html"}
_OF_THE_TABLE = "ml_gap", "layout", "intervals", "rates", "costs"


class _SwitchOrNames(flags.BooleanParser):
    def parse(self, argument: Any) -> Any:
        try:
            return super().parse(argument)
        except ValueError:
            return [name.strip() for name in argument.split(",")]


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_enum("metric", "ber", METRICS, "What the table, and a plot, shows.", values)
    flags.DEFINE_list("labels", None, "A name for each result, comma-separated.", values)
    flags.DEFINE_bool("math_labels", False, "Typeset $...$ in them; otherwise it is text.", values)
    summary = "Add published figures, marked as not ours: all, or --published=ECCT,BP-50."
    switch = flags.Flag(
        _SwitchOrNames(), flags.ArgumentSerializer(), "published", False, summary, boolean=True
    )
    flags.DEFINE_flag(switch, values)
    summary = "Average the runs whose folders differ only in seed=N, or that have the same label."
    flags.DEFINE_bool("over_seeds", False, summary, values)
    flags.DEFINE_enum("curve_axis", None, ["ebn0", "esn0"], "What a curve's SNR is.", values)
    define_overwrite(values)
    heading(values, "The table")
    flags.DEFINE_string("output", None, "Write the table here instead of printing it.", values)
    summary = "By the output's name, or terminal, unless set."
    flags.DEFINE_enum("format", None, list(FORMATS), summary, values)
    flags.DEFINE_enum("layout", "long", list(LAYOUTS), "paper has a row for each code.", values)
    flags.DEFINE_bool("intervals", True, "Show the 95% intervals.", values)
    flags.DEFINE_bool("rates", False, "Show the error rates, and not -ln of them.", values)
    flags.DEFINE_bool(
        "costs", False, "Add the weights, and the FLOPs that --timing counted.", values
    )
    flags.DEFINE_bool("ml_gap", False, "Add the gap in dB to the maximum-likelihood curve.", values)
    summary = "Give the Eb/N0 for a target such as fer=1e-3, and the gains, in place of the rates."
    flags.DEFINE_string("gain_at", None, summary, values)
    heading(values, "The plot")
    flags.DEFINE_string("plot", None, "Write a plot: .png, .pdf or .svg.", values)
    flags.DEFINE_enum("columns", None, ["1", "2"], "Its width in IEEEtran's columns.", values)
    summary = "Plot the rates against this cost, and not against the noise."
    flags.DEFINE_enum("against", None, ["flops", "weights"], summary, values)
    flags.DEFINE_list("bounds", None, "normal, union or both, beside the FER.", values)
    code_flags.define(values, "For the union bound, a code that is not in the catalogue.")


def run(values: Flags, *sources: str) -> None:
    """Makes the table and the plot before it writes either."""
    files = [(source, _result_files(source, values.over_seeds)) for source in sources]
    paths = [path for _, found in files for path in found]
    if not paths:
        raise InputError(
            "name at least one result file; `ecc-jax evaluate --output=F.json` makes one"
        )
    _check_flags(values)
    check_outputs(values, [values.output, values.plot], paths)
    found = [(path, each) for path in paths for each in _read(path, values.curve_axis)]
    shown, labels = [each for _, each in found], values.labels
    if values.curve_axis and not any(isinstance(each, Curve) for each in shown):
        raise InputError("--curve_axis applies only to others' curves")
    if values.over_seeds:
        shown, labels = _averaged(found, labels)
    text = _table(values, shown, labels)
    lacking = [
        f"{source} has no result, and is in no mean." for source, found in files if not found
    ]
    text = markup.with_remarks(text, lacking, _format(values))
    figure = _plot(values, shown, labels) if values.plot else None
    if values.output:
        storage.write_bytes(values.output, text.encode())
    else:
        terminal.say(text)
    if figure:
        drawing.save(figure, values.plot)


def _check_flags(values: Flags) -> None:
    def refuse(names: Any, why: str) -> None:
        for name in given(values, *names):
            raise InputError(f"--{name} {why}")

    if values.plot:
        drawing.checked_suffix(values.plot)
    refuse(() if values.plot else ("columns", "against", "bounds"), "needs --plot")
    refuse(() if values.bounds else ("code", *code_flags.TRIMMING), "serves only --bounds=union")
    refuse(("bounds", "published") if values.against else (), "does not go with --against")
    refuse(_OF_THE_TABLE if values.gain_at else (), "does not go with --gain_at")
    refuse(["published"] * bool(values.gain_at and not values.plot), "does not go with --gain_at")


def _read(path: str, axis: str | None) -> list[Any]:
    try:
        with storage.resolve(path).open("rb") as stream:
            is_ours = path.endswith(".json") or stream.read(64).lstrip().startswith(b"{")
    except OSError:
        is_ours = True  # Its reader says what is wrong.
    return [Result.load(path)] if is_ours else reporting.read_curves(path, axis and f"{axis}_db")


def _format(values: Flags) -> str:
    suffix = storage.resolve(values.output).suffix.lower() if values.output else ""
    return str(values.format or _FORMAT_OF_SUFFIX.get(suffix, "terminal"))


def _table(values: Flags, shown: list[Any], labels: list[str] | None) -> str:
    form = _format(values)
    math = given(values, "math_labels")
    if values.gain_at:
        return reporting.gains(shown, form, labels=labels, **_target(values), **math)
    options = given(values, *_OF_THE_TABLE, "published") | math
    options["labels"] = labels
    parts = [reporting.table(shown, form, metric=values.metric, **options)]
    ours = [(each, place) for place, each in enumerate(shown) if not isinstance(each, Curve)]
    if form == "csv" or values.layout != "long":
        return parts[0]
    named = [labels[place] for _, place in ours] if labels else []
    if values.over_seeds and len({*named}) > 1:
        parts.append(
            reporting.differences(
                [each for each, _ in ours], form, metric=values.metric, labels=named, **math
            )
        )
    is_recent = any(each.link == "awgn" and published.recent(each.code) for each, _ in ours)
    if values.published is True and is_recent and values.metric == "ber":
        parts.append(
            reporting.table(shown, form, metric="fer", labels=labels, published=True, **math)
        )
    return "\n".join(parts)


def _target(values: Flags) -> dict[str, Any]:
    match = re.fullmatch(r"(?:(ber|fer)[=:])?([\d.]+(?:e-\d+)?)", values.gain_at.lower())
    metric = (match and match[1]) or values.metric
    try:
        if match and metric != "message_ber":
            return {metric: float(match[2])}
    except ValueError:
        pass
    raise InputError(f"write --gain_at=fer=1e-3 or --gain_at=ber=1e-4, not {values.gain_at!r}")


def _plot(values: Flags, shown: list[Any], labels: list[str] | None) -> Any:
    options: dict[str, Any] = given(values, "metric", "math_labels") | {
        "labels": labels,
        "columns": int(values.columns or 0) or None,
    }
    if values.against:
        if any(isinstance(each, Curve) for each in shown):
            raise InputError("others' curves have no costs to plot them against")
        return reporting.plot_costs(shown, cost=values.against, **options)
    code = code_flags.read(values) if values.code else None
    return reporting.plot(
        shown, published=values.published, bounds=values.bounds or (), code=code, **options
    )


def _averaged(
    found: list[tuple[str, Any]], labels: list[str] | None
) -> tuple[list[Any], list[str]]:
    """The means over seeds, each curve after the last of those on its code, and their labels."""
    labels = labels or [it.name if isinstance(it, Curve) else _without_seed(at) for at, it in found]
    if len(labels) != len(found):
        raise InputError(f"{len(labels)} labels were given for {len(found)} results")
    ours, curves, code = [], [], None
    for (path, each), label in zip(found, labels, strict=True):
        if isinstance(each, Curve):
            curves.append((code, each, label))
        else:
            code = each.code["name"]
            ours.append((_with_its_training(each, path), label))
    if not ours:
        raise InputError("--over_seeds needs results of ours")
    names, means = _as_grid(ours).labels_and_means()
    shown: list[Any] = list(means)
    for code, curve, label in curves[::-1]:
        places = (
            at + 1 for at, it in enumerate(shown) if getattr(it, "code", {}).get("name") == code
        )
        shown.insert(place := max(places, default=0), curve)
        names.insert(place, label)
    return shown, names


def _without_seed(path: str) -> str:
    """The name of a result's folder, or of the file if it has one of its own."""
    file = storage.resolve(path)
    name = file.name.removesuffix(".json")
    name = re.sub(r"(?<=^result)(.*),code=\w+", r"\1", name)
    name = re.sub(r"^result(?=$|,\w+=)", lambda _: file.parent.name, name)
    return re.sub(r"[,_]?seed[=_]?\d+", "", name).strip(",").replace(",", ", ") or "all seeds"


def _with_its_training(result: Result, path: str) -> Result:
    """A file from before format 4 says nothing of it, but may lie in the run's workdir."""
    file = storage.resolve(path)
    if result.training or file.name != "result.json" or not documents.is_workdir(file.parent):
        return result
    return dataclasses.replace(result, training=stored.read_config(file.parent).settings.summary())


def _as_grid(labelled: list[tuple[Result, str]]) -> Grid:
    """Runs of one label that were trained otherwise get a row each, which says how."""
    namesakes: dict[tuple[str, str], list[Result]] = {}
    for result, label in labelled:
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
        if path.suffix == ".json"
        and path.name != documents.SETTINGS_FILE
        and not path.name.startswith(".")
    )
    if not found and not (may_lack_one and documents.is_workdir(folder)):
        sweeping = (
            f"sweep it with `ecc-jax evaluate --decoder={source} --output={source}/result.json`"
        )
        advice = (
            sweeping
            if documents.is_workdir(folder)
            else "name result files, or the folders that hold them"
        )
        raise InputError(f"{source} holds no result file; {advice}")
    return found


main = command(__doc__, define, run, takes_arguments=True)

if __name__ == "__main__":
    sys.exit(main())
