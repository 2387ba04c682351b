"""The tables and the picture of the long runs of the four papers' main tables."""

from benchmarks.pages import DOCS, rewrite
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
    """The manual's table has every run. The README's, and the picture, have each paper's first."""
    rows, firsts, drawn = [], [], Findings()
    for findings in (found[name] for name in MAIN_TABLES.values() if name in found):
        learned = (key.arm for key in findings.ours if key.quantity == LEARNING)
        arms = [arm for arm in dict.fromkeys(learned) if findings.arms[arm].is_subject]
        rows += [_row(findings, Key(*arm, BER, _LEVEL, None)) for arm in arms]
        firsts.append(rows[-len(arms)])
        for key in (key for key in findings.ours if key.quantity == BER and key.arm == arms[0]):
            shown = Key(f"{key.decoder} on {key.code}", "ours, at width 32", "", *key[3:])
            drawn.ours[shown], drawn.theirs[shown] = findings.ours[key], findings.theirs[key]
            drawn.ours[shown._replace(decoder="BP-50")] = findings.ours[_of_bp(key)]
    header = ["decoder", "code", "minutes", "ours", "BP-50", "the paper's (not ours)"]
    rewrite(DOCS / "pretrained.md", markup.Table(header, rows, [], 2), "reruns")
    rewrite(DOCS.parent / "README.md", markup.Table(header, firsts, [], 2))
    with pictures.figure_in(str(DOCS / "papers.png")) as figure:
        pictures.curves(figure, Layout(), drawn)


def _row(findings: Findings, key: Key) -> list[str]:
    minutes = findings.mean(key._replace(quantity="minutes of training", level=None)).estimate
    measured = [findings.mean(each).shown() for each in (key, _of_bp(key))]
    return [key.decoder, key.code, f"{minutes:.0f}", *measured, f"{findings.theirs[key]:.2f}"]


def _of_bp(key: Key) -> Key:
    return key._replace(decoder="BP-50", variant="")
