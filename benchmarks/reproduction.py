"""Takes the measurements of small reproductions into the docs, and rebuilds what shows them.

usage: python -m benchmarks.reproduction [--reports=FOLDER] [WORKDIR]

Every stored experiment is judged again, by today's declaration. The docs keep a report only where
it has a verdict, or a main table's row at the paper's size. --reports writes them all elsewhere.
"""

import itertools
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from absl import flags

from benchmarks import headline
from benchmarks.pages import DOCS, rewrite
from ecc_jax import storage
from ecc_jax.errors import InputError
from ecc_jax.reporting import markup
from ecc_jax.storage import documents
from experiments.reproduction import declarations, planning, records, reports, verdicts
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import FULL, TOY, Findings
from experiments.support.command import Flags, command

FOLDER, RESULTS = DOCS / "reproduction", DOCS / "results" / "reproduction"


def stored() -> dict[str, dict[str, Any]]:
    """The JSON file of each experiment that has run."""
    paths = {name: RESULTS / f"{name}.json" for name in declarations.names()}
    return {
        name: documents.read_json(path, "reproduction")
        for name, path in paths.items()
        if path.exists()
    }


def findings_of(experiment: Experiment, record: dict[str, Any]) -> Findings:
    """What a file holds, if today's declaration still asks for the runs that it measured."""
    findings = records.findings_in(record)
    cases = planning.cases(experiment, {}, storage.resolve("unused"))
    then = {arm: standing.training for arm, standing in findings.arms.items()}
    if then != {case.key: case.training for case in cases}:
        raise InputError(f"the declaration of {experiment.name} has changed; run it again")
    reports.set_beside_the_paper(experiment, cases, findings)
    return findings


def has_a_report(record: dict[str, Any]) -> bool:
    """Whether the docs keep it."""
    is_a_row = record["scope"] == FULL and record["name"] in headline.MAIN_TABLES.values()
    return is_a_row or record["verdict"] in (verdicts.AGREES, verdicts.DISAGREES)


def table() -> markup.Table:
    """A row for each experiment."""
    rows, found = [], stored()
    for name in declarations.names():
        outcome = "not run"
        if record := found.get(name):
            outcome = "toy" if record["scope"] == TOY else record["verdict"].partition(" at ")[0]
            outcome = f"[{outcome}](reproduction/{name}.md)" if has_a_report(record) else outcome
        rows.append([f"`{name}`", markup.escaped(declarations.read(name, "small").title), outcome])
    return markup.Table(["`--experiment`", "what it shows", "outcome"], rows, [], 0)


def define(values: Flags) -> None:
    """Adds the flag."""
    flags.DEFINE_string(
        "reports", None, "A folder for the reports that the docs leave out.", values
    )


def run(values: Flags, *workdirs: str) -> None:
    """Takes the JSON files of the bundled experiments, and leaves the runs."""
    for workdir, name in itertools.product(workdirs, declarations.names()):
        if (made := Path(workdir, "small", f"{name}.json")).exists():
            shutil.copy(made, RESULTS / f"{name}.json")
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, record in stored().items():
            experiment, stem = (
                declarations.read(name, "small"),
                Path(values.reports or scratch, name),
            )
            found[name] = findings_of(experiment, record)
            reports.write(str(stem), experiment, found[name], None)
            shutil.copy(f"{stem}.json", RESULTS / f"{name}.json")
            if has_a_report(documents.read_json(f"{stem}.json", "reproduction")):
                (kept := (FOLDER / name).parent).mkdir(exist_ok=True)
                for path in stem.parent.glob(f"{stem.name}[._]*"):
                    if path.suffix in (".md", ".png"):
                        shutil.copy(path, kept)
    rewrite(DOCS / "reproduction.md", table())
    headline.write(found)


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True)())
