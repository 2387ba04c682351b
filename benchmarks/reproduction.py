"""Copies the small reproductions from a workdir into the docs, and rebuilds what shows them.

usage: python -m benchmarks.reproduction [WORKDIR]

Every report in the docs is then judged again, by today's declaration, from its JSON file.
"""

import json
import shutil
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks import headline
from benchmarks.pages import DOCS, rewrite
from ecc_jax import storage
from ecc_jax.errors import InputError
from ecc_jax.reporting import markup
from experiments.reproduction import declarations, planning, records, reports, verdicts
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import SCOPES, Findings
from experiments.support.command import Flags, command

FOLDER = DOCS / "reproduction"
_VERDICTS = (
    verdicts.AGREES,
    verdicts.DISAGREES,
    verdicts.UNRESOLVED,
    verdicts.TOO_SHORT,
    verdicts.NO_VERDICT,
)


def stored() -> dict[str, dict[str, Any]]:
    """The JSON file of each experiment that has run."""
    paths = {name: FOLDER / f"{name}.json" for name in declarations.names()}
    return {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}


def findings_of(experiment: Experiment, record: dict[str, Any]) -> Findings:
    """What a file holds, if today's declaration still asks for the runs that it measured."""
    findings = records.findings_in(record)
    cases = planning.cases(experiment, {}, storage.resolve("unused"))
    then = {arm: standing.training for arm, standing in findings.arms.items()}
    if then != {case.key: case.training for case in cases}:
        raise InputError(f"the declaration of {experiment.name} has changed; run it again")
    reports.set_beside_the_paper(experiment, cases, findings)
    return findings


def counts() -> markup.Table:
    """The experiments by what ran and by their verdict."""
    counted = [record for record in stored().values() if not record["counted_under"]]
    found = Counter((record["scope"], record["verdict"]) for record in counted)
    rows = [[scope, *(str(found[scope, verdict]) for verdict in _VERDICTS)] for scope in SCOPES]
    total = len(declarations.names())
    others = f"{total - len(stored())} have not run, and {len(stored()) - len(counted)}"
    note = f"Of the {total} experiments, {others} would count another's measurements again."
    return markup.Table(["what ran", *_VERDICTS], rows, [note], 1)


def table() -> markup.Table:
    """A row for each experiment."""
    rows, found = [], stored()
    for name in declarations.names():
        experiment = declarations.read(name, "small")
        shown = [f"`{name}`", markup.escaped(experiment.title)]
        if record := found.get(name):
            verdict = f"[{record['verdict']}](reproduction/{name}.md)"
            picture = f'<img src="reproduction/{name}.png" width="160" alt="Its picture">'
            rows.append([*shown, record["scope"], verdict, picture])
        else:
            why = "not yet run" if experiment.codes else "nothing: it needs the paper size"
            rows.append([*shown, why, "", ""])
    header = ["`--experiment`", "what it shows", "what ran", "verdict on the paper", "picture"]
    return markup.Table(header, rows, [], 0)


def run(values: Flags, *workdirs: str) -> None:
    """Takes the reports of the bundled experiments, and leaves the runs."""
    for workdir in workdirs:
        for paper in declarations.PAPERS:
            if (made := Path(workdir) / "small" / paper).exists():
                shutil.copytree(made, FOLDER / paper, dirs_exist_ok=True)
    found = {}
    for name, record in stored().items():
        experiment = declarations.read(name, "small")
        found[name] = findings_of(experiment, record)
        reports.write(str(FOLDER / name), experiment, found[name], None)
    for drawn in FOLDER.rglob("*.pdf"):  # The pages show the PNG files alone.
        drawn.unlink()
    rewrite(DOCS / "reproduction.md", counts(), "counts")
    rewrite(DOCS / "reproduction.md", table())
    if found.keys() & set(headline.MAIN_TABLES.values()):
        headline.write(found)


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
