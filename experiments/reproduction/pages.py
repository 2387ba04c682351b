"""An experiment's tables, verdicts and settings as text."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ecc_jax.reporting import markup, published
from ecc_jax.reporting.comparison import printable
from ecc_jax.reporting.estimates import Estimate
from experiments.reproduction import declarations, planning, verdicts
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import (
    BASELINES,
    DIMENSIONS,
    LEARNING,
    Findings,
    Key,
    caption,
    varying,
)
from experiments.reproduction.verdicts import MISSING, THEIRS, Claim, Judged

PAPERS, RERUNS = "the paper's, not ours", "a third party's rerun, not ours"
_MOST_CELLS_SHOWN = 9


def text(experiment: Experiment, findings: Findings, judged: Sequence[Judged], form: str) -> str:
    """The whole report, for a terminal or as Markdown; only Markdown lists the runs."""
    lines = [
        f"{experiment.name}: {experiment.title}",
        f"Verdict on the paper, at the {experiment.size} size: "
        f"{verdicts.verdict_of(judged, findings)}.",
        *_remarks(experiment, findings),
    ]
    grids = [*[_claims(judged)] * bool(judged), *_tables(experiment, findings)]
    if form != "markdown":
        return "\n".join([*map(printable, lines), "", *map(markup.FORMATS[form], grids)])
    lines = [markup.escaped(printable(line)) for line in lines]
    stem = markup.escaped(experiment.name.rpartition("/")[2])
    lines.append(f"![The picture of this experiment](<{stem}.png>)")
    if any(key.quantity == LEARNING for key in findings.ours):
        lines.append(f"![Its learning curves](<{stem}_learning.png>)")
    grids += [runs] if (runs := _runs(findings)).rows else []
    return "\n".join(["# " + "\n\n".join(lines), "", *map(markup.markdown, grids)])


def _remarks(experiment: Experiment, findings: Findings) -> Iterator[str]:
    counts = {arm.seeds for arm in findings.arms.values()}
    one, several = "covers the frames alone", "covers both the training and the frames"
    if len(counts) > 1:
        yield f"Intervals are 95%. That of a single run {one}, and that of several seeds {several}."
    else:
        seeds = ", ".join(map(str, experiment.seeds))
        yield f"Seeds: {seeds}. Each interval is 95%, and {several if max(counts) > 1 else one}."
    if experiment.counted_under:
        yield f"It repeats what {experiment.counted_under} measures, and is not counted apart."
    yield from experiment.notes
    yield from planning.missing_files(experiment)
    if experiment.name in declarations.names():
        whole = declarations.read(experiment.name, "paper")
        ran = {code for code, _, _ in findings.arms}
        if dropped := [code for code in whole.codes if code not in {*ran, *experiment.codes}]:
            yield f"These codes of the full experiment did not run: {', '.join(dropped)}."
        kinds = {arm.label.split()[0] for arm in experiment.arms}
        if absent := [arm.label for arm in whole.arms if arm.label.split()[0] not in kinds]:
            yield f"These decoders of the full experiment did not run: {', '.join(absent)}."
    if findings.reruns:
        source = published.source_of(f"{str(experiment.published).partition('/')[0]}_rerun")
        yield f"The rerun is {source}. A claim uses it only where we lack the paper's figure."
    yield from findings.notes


def _tables(experiment: Experiment, findings: Findings) -> list[markup.Table]:
    """One for each quantity, with the others' rows under each of ours."""
    grids = []
    for quantity in dict.fromkeys(key.quantity for key in findings.ours):
        if quantity == LEARNING:
            continue
        keys = [key for key in findings.ours if key.quantity == quantity]
        down = experiment.layout.rows
        across = [name for name in DIMENSIONS if name not in (*down, "quantity")]
        header = list(dict.fromkeys(caption(key, across) for key in keys))
        cells: dict[tuple[str, str], dict[str, str]] = {}
        for key in keys:
            found, row, column = findings.mean(key), caption(key, down), caption(key, across)
            cells.setdefault((row, "ours"), {})[column] = found.shown(_form(found))
            for whose, figures in ((PAPERS, findings.theirs), (RERUNS, findings.reruns)):
                others = cells.setdefault((row, whose), {})
                others |= {column: f"{figures[key]:g}"} if key in figures else {}
        rows = [
            [*start, *(row.get(name, "") for name in header)] for start, row in cells.items() if row
        ]
        grids.append(_grid([quantity, "whose", *header], rows))
    return grids


def _claims(judged: Sequence[Judged]) -> markup.Table:
    rows = [
        [each.claim.says, _test(each.claim), _evidence(each), each.scope, each.verdict]
        for each in judged
    ]
    return _grid(["claim", "test", "ours", "what ran", "verdict"], rows)


def _evidence(judged: Judged) -> str:
    """The cells' figures or their tally, and by name all that were missing or left out."""
    dimensions = varying([*judged.cells, *judged.unclaimed, *judged.trivial])

    def named(keys: list[Key]) -> str:
        return "; ".join(caption(key, dimensions or ["code"]) for key in keys)

    shown = [
        ": ".join(filter(None, [caption(key, dimensions), found.shown(_form(found))]))
        for key, (found, _) in judged.cells.items()
        if found
    ]
    parts = ["; ".join(shown) if len(shown) <= _MOST_CELLS_SHOWN else judged.tally]
    if missing := [key for key, (_, verdict) in judged.cells.items() if verdict == MISSING]:
        parts.append(f"Missing: {named(missing)}")
    if judged.unclaimed:
        parts.append(
            f"Left out, since it fails in the paper's own table: {named(judged.unclaimed)}"
        )
    if judged.trivial:
        parts.append(f"Left out, since hard decisions would pass too: {named(judged.trivial)}")
    if any(verdict == verdicts.NO_VERDICT for _, verdict in judged.cells.values()):
        parts.append("The paper timed a GPU, and this did not")
    return ". ".join(filter(None, parts)) or "not measured"


def _test(claim: Claim) -> str:
    def named(selector: Any) -> str:
        if isinstance(selector, str):
            return "the paper's" if selector == THEIRS else selector
        return ", ".join(f"{name} {value}" for name, value in selector.items())

    words = [claim.quantity, f"of {named(claim.of)}" * bool(claim.of)]
    words += [
        f"{name} {named(other)}"
        for name, other in (("minus", claim.minus), ("over", claim.over))
        if other
    ]
    words += [] if claim.level is None else [f"at {claim.level:g} dB"]
    ends = (("above", claim.above), ("below", claim.below))
    limits = " and ".join(f"{name} {end:g}" for name, end in ends if math.isfinite(end))
    return f"{' '.join(filter(None, words))} is {limits}"


def _runs(findings: Findings) -> markup.Table:
    rows = [
        [code, " / ".join(filter(None, label)), arm.scope, str(arm.seeds), arm.differences]
        for (code, *label), arm in findings.arms.items()
        if arm.scope != BASELINES
    ]
    differs = "what differs from the paper's run, whose values are in brackets"
    return _grid(["code", "decoder", "network", "seeds", differs], rows)


def _grid(header: list[str], rows: list[list[str]]) -> markup.Table:
    header, *rows = [list(map(printable, row)) for row in (header, *rows)]
    return markup.Table(header, rows, [], text_columns=len(header))


def _form(found: Estimate) -> str:
    return (
        ",.0f"
        if 1000 <= abs(found.estimate) < math.inf
        else ".3f"
        if abs(found.estimate) < 0.1
        else ".2f"
    )
