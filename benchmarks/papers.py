"""Measures the shipped decoders of the papers' methods, and rebuilds their table in the docs.

usage: python -m benchmarks.papers

The sweeps are kept in docs/results/papers, so delete those to measure afresh.
"""

import math
import sys

import ecc_jax
from benchmarks.pages import DOCS, rewrite
from ecc_jax import Result, classical
from ecc_jax.models import shipped
from ecc_jax.reporting import markup, published
from ecc_jax.reporting.layouts import negative_log
from experiments.support.command import Flags, command

_CODES = "bch_63_45", "ldpc_49_24", "polar_64_32"
_NAMES = {"ddecc": "DDECC", "sbecc": "SB-ECC", "eccfm": "ECCFM", "eccm": "ECCM"}
_LEVELS = 4, 5
_MOST_FRAMES = {"bch_63_45": 120_000, "ldpc_49_24": 60_000, "polar_64_32": 60_000}


_ITERATIONS, _FACTOR = 20, 0.4


def measure(code: str, name: str, decoder: ecc_jax.Decoder) -> Result:
    """The stored sweep, or else a new one."""
    path = DOCS / "results" / "papers" / code / f"{name}.json"
    if path.exists():
        return Result.load(path)
    result = ecc_jax.sweep(decoder, _LEVELS, max_frames=_MOST_FRAMES[code], output=path)
    print(code, name, [negative_log(point.ber) for point in result.points], flush=True)
    return result


def theirs(result: Result, paper: str) -> list[str]:
    """The size and figures of the best row in the method's own paper, as far as we can read it."""
    name, code = _NAMES[paper], published.benchmark_name(result.code)
    tables = ["table 1", "table 4"] if paper == "eccm" else ["table 1"]
    rows = [row for table in tables for row in published.of_table(paper, table, code)]
    own = [row for row in rows if row.family == name and _LEVELS[0] in row.figures]
    if not own:
        return ["-"] * (1 + len(_LEVELS))
    best = max(own, key=lambda row: row.figures[_LEVELS[0]])
    return [best.decoder.partition(" ")[2], *(f"{best.figures[level]:.2f}" for level in _LEVELS)]


def row_of(code: str, paper: str) -> list[str]:
    """A paper's decoder beside untrained min-sum on the same checks."""
    decoder = ecc_jax.pretrained(code, paper)
    result = measure(code, paper, decoder)
    control = measure(code, f"min_sum_{decoder.code.m}", _min_sum(decoder.code))
    card = shipped.record_of(code, paper)
    facts = decoder.code.m, math.ceil(card["training_seconds"] / 60)
    size, figure, _ = theirs(result, paper)
    printed = f"{figure} ({size})" if size != "-" else size
    return [f"`{paper}`", code, *map(str, facts), _cells(result)[0], _cells(control)[0], printed]


def run(_: Flags) -> None:
    """Measures, and then rewrites the table."""
    header = ["name", "code", "checks", "minutes", "ours", "min-sum", "the paper's (not ours)"]
    rows = [row_of(code, paper) for paper in shipped.PAPERS for code in _CODES]
    rewrite(DOCS / "pretrained.md", markup.Table(header, rows, [], 0), "methods")


def _min_sum(code: ecc_jax.Code) -> ecc_jax.Decoder:
    return classical.bp(code, _ITERATIONS, check_rule="normalized_min_sum", correction=_FACTOR)


def _cells(result: Result) -> list[str]:
    return [negative_log(result.at(level).ber) for level in _LEVELS]


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run)())
