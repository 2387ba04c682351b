"""The README's table and picture: the long runs of the four papers' main tables."""

import math

from scipy import stats

from benchmarks.pages import DOCS, rewrite
from ecc_jax import channels, codes
from ecc_jax.reporting import markup
from ecc_jax.reporting.published import BER
from experiments.reproduction import pictures
from experiments.reproduction.declarations import Layout
from experiments.reproduction.findings import LEARNING, Findings, Key

MAIN_TABLES = {
    "ddecc": "ddecc/table_1",
    "eccfm": "eccfm/table_1",
    "sbecc": "sbecc/table",
    "eccm": "eccm/table_1",
}
_LEVEL = 4


def write(found: dict[str, Findings]) -> None:
    """The table has every run, and the picture each paper's first code."""
    rows, drawn = [], Findings()
    for findings in (found[name] for name in MAIN_TABLES.values() if name in found):
        learned = (key.arm for key in findings.ours if key.quantity == LEARNING)
        arms = [arm for arm in dict.fromkeys(learned) if findings.arms[arm].is_subject]
        rows += [_row(findings, Key(*arm, BER, _LEVEL, None)) for arm in arms]
        for key in (key for key in findings.ours if key.quantity == BER and key.arm == arms[0]):
            shown = Key(f"{key.decoder} on {key.code}", "ours, at width 32", "", *key[3:])
            drawn.ours[shown], drawn.theirs[shown] = findings.ours[key], findings.theirs[key]
            drawn.ours[shown._replace(decoder="BP-50")] = findings.ours[_of_bp(key)]
    header = [
        "decoder",
        "code",
        "minutes",
        "ours",
        "BP-50",
        "no decoding (a formula)",
        "the paper's (not ours)",
    ]
    rewrite(DOCS.parent / "README.md", markup.Table(header, rows, [], 2))
    with pictures.figure_in(str(DOCS / "papers.png")) as figure:
        pictures.curves(figure, Layout(), drawn)


def _row(findings: Findings, key: Key) -> list[str]:
    minutes = findings.mean(key._replace(quantity="minutes of training", level=None)).estimate
    flips = stats.norm.sf(1 / channels.noise_sigma(_LEVEL, codes.get(key.code).rate))
    measured = [findings.mean(each).shown() for each in (key, _of_bp(key))]
    others = [f"{figure:.2f}" for figure in (-math.log(flips), findings.theirs[key])]
    return [key.decoder, key.code, f"{minutes:.0f}", *measured, *others]


def _of_bp(key: Key) -> Key:
    return key._replace(decoder="BP-50", variant="")
