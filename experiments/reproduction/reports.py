"""From an experiment's cases to its findings, and from those to the files of its report."""

import functools
import math
from collections.abc import Iterator, Sequence

from scipy import special

from ecc_jax import channels, classical, storage, sweep
from ecc_jax.codes import Code
from ecc_jax.reporting import published
from experiments.reproduction import pages, pictures, records, scopes, verdicts
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import Findings, Key
from experiments.reproduction.planning import Cell, benchmark_name
from experiments.reproduction.quantities import Subject
from experiments.reproduction.verdicts import Judged

_METRICS = published.BER, published.FER


def set_beside_the_paper(experiment: Experiment, cases: Sequence[Cell], findings: Findings) -> None:
    """Adds how near each decoder comes to the paper's, and the others' figures for our cells."""
    by_arm: dict[tuple[str, str, str], list[Cell]] = {}
    for case in cases:
        by_arm.setdefault(case.key, []).append(case)
    for arm, (case, *others) in by_arm.items():
        has_diverged = arm in findings.arms and findings.arms[arm].has_diverged
        standing = scopes.standing(experiment, case)
        findings.arms[arm] = standing._replace(seeds=1 + len(others), has_diverged=has_diverged)
    for key in findings.ours if experiment.published and experiment.channel == "awgn" else ():
        paper, _, table = str(experiment.published).partition("/")
        case = by_arm[key.arm][0]
        for source, found in ((paper, findings.theirs), (f"{paper}_rerun", findings.reruns)):
            found.update(
                _printed(published.of_table(source, table, benchmark_name(case.code)), case, key)
            )
    for key in (key for key in findings.ours if key.quantity in _METRICS and key.level is not None):
        rates = _of_hard_decisions(by_arm[key.arm][0].code, experiment.channel, key.level)
        findings.undecoded[key] = -math.log(rates[_METRICS.index(key.quantity)])


@functools.lru_cache(maxsize=1024)
def _of_hard_decisions(code: Code, channel: str, level: float) -> tuple[float, float]:
    """Their BER and FER, by the closed form where there is one."""
    if channel == "awgn" and code.transmission.is_whole:
        flips = float(special.ndtr(-1 / channels.noise_sigma(level, code.rate))) + 1e-300
        return flips, -math.expm1(code.n * math.log1p(-flips))
    [point] = sweep(classical.hard(code), level, channel=channel, max_frames=100_000).points
    return point.ber.reported, point.fer.reported


def judged(experiment: Experiment, findings: Findings) -> list[Judged]:
    """Each of its claims."""
    return [verdicts.judge(claim, findings) for claim in experiment.claims]


def write(
    stem: str, experiment: Experiment, findings: Findings, subjects: Sequence[Subject] | None
) -> None:
    """The page, the JSON file and the pictures. Without subjects, only curves can be drawn."""
    claims = judged(experiment, findings)
    page = pages.text(experiment, findings, claims, "markdown")
    storage.write_bytes(f"{stem}.md", page.encode())
    storage.write_json(f"{stem}.json", records.record(experiment, findings, claims))
    if subjects or experiment.layout.picture == "curves":
        pictures.draw(
            stem, experiment, findings, verdicts.verdict_of(claims, findings), subjects or []
        )


def _printed(
    entries: list[published.Published], case: Cell, key: Key
) -> Iterator[tuple[Key, float]]:
    name = str(case.arm.theirs).replace("{step}", f"{key.step or 0:g}")
    for entry in entries:
        if (entry.decoder, entry.quantity) == (name, key.quantity) and key.level in entry.figures:
            yield key, entry.figures[key.level]
