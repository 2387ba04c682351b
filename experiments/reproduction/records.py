"""An experiment's JSON file. It holds all that was measured, so it can be judged again."""

import math
from collections.abc import Sequence
from typing import Any

from ecc_jax.reporting.estimates import Estimate
from ecc_jax.results.measurements import package_versions
from ecc_jax.storage import documents
from experiments.reproduction import verdicts
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import Findings, Key, Standing
from experiments.reproduction.verdicts import Judged


def record(experiment: Experiment, findings: Findings, judged: Sequence[Judged]) -> dict[str, Any]:
    """What the file holds. In `ours`, a figure that is not finite is null."""

    def cell(key: Key) -> dict[str, Any]:
        mean = [_rounded(part) if math.isfinite(part) else None for part in findings.mean(key)]
        by_seed = {
            str(seed): [_rounded(part) if math.isfinite(part) else str(part) for part in found]
            for seed, found in findings.ours[key].items()
        }
        others = {"theirs": findings.theirs.get(key), "rerun": findings.reruns.get(key)}
        return key._asdict() | {"ours": mean, **others, "by_seed": by_seed}

    verdict = verdicts.verdict_of(judged, findings)
    return {
        **documents.heading("reproduction"),
        **{name: getattr(experiment, name) for name in ("name", "title", "size", "seeds")},
        "verdict": verdict.on_the_paper,
        "scope": verdict.scope,
        "counted_under": experiment.counted_under,
        "claims": [
            {"says": each.claim.says, "verdict": each.verdict, "scope": each.scope}
            for each in judged
        ],
        "notes": findings.notes,
        "versions": findings.versions or package_versions(),
        "platform": findings.platform,
        "decoders": [
            dict(zip(Key._fields, arm, strict=False)) | standing._asdict()
            for arm, standing in findings.arms.items()
        ],
        "cells": [cell(key) for key in findings.ours],
    }


def findings_in(document: dict[str, Any]) -> Findings:
    """What a file holds."""
    findings = Findings(**{name: document[name] for name in ("notes", "versions", "platform")})
    for cell in document["cells"]:
        key = Key(*(cell[name] for name in Key._fields))
        findings.ours[key] = {
            int(seed): Estimate(*map(float, found)) for seed, found in cell["by_seed"].items()
        }
        for name, table in (("theirs", findings.theirs), ("rerun", findings.reruns)):
            table.update({} if cell.get(name) is None else {key: cell[name]})
    for row in document["decoders"]:
        standing = Standing(*(row[name] for name in Standing._fields))
        findings.arms[row["code"], row["decoder"], row["variant"]] = standing
    return findings


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")
