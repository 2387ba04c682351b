"""Turns result files into a table of -ln(BER), and a plot. A folder stands for the results in it.

usage: ecc-jax report bp.json runs/quickstart --plot=ber.pdf [--published] [--ml_gap]
"""

import sys

from absl import flags

from ecc_jax import reporting
from ecc_jax.errors import InputError
from ecc_jax.model import SETTINGS_FILE
from ecc_jax.reporting.markup import FORMATS
from ecc_jax.reporting.plots import checked_suffix
from ecc_jax.reporting.tables import METRICS
from ecc_jax.result import Result
from ecc_jax.runtime import storage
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
    flags.DEFINE_bool("published", False, "Add the papers' figures, marked as not ours.", values)
    flags.DEFINE_bool("ml_gap", False, "Add the gap in dB to the maximum-likelihood curve.", values)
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
    shared = {"labels": values.labels, "published": values.published}
    text = reporting.table(
        results,
        values.format or _FORMAT_OF_SUFFIX.get(suffix, "terminal"),
        metric=values.metric,
        ml_gap=values.ml_gap,
        **shared,
    )
    if values.output:
        storage.write_bytes(values.output, text.encode())
    else:
        terminal.say(text)
    if values.plot:
        reporting.plot(results, values.plot, **shared)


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
