"""Training an experiment's runs, or finding them trained, and measuring them."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax

import ecc_jax
from ecc_jax import classical
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.runner.execute import Outcome
from experiments.reproduction import pictures, planning, reports
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import TOY, Findings, Key, Standing
from experiments.reproduction.planning import Cell
from experiments.reproduction.quantities import MEASUREMENTS, Subject

_CONTROL_FRAMES = 100_000


def check(experiment: Experiment, cases: Sequence[Cell], levels: Collection[float]) -> None:
    """Refuses what would go unmeasured, or fail after the training. `levels` are the file's own."""
    name, picture = experiment.name, experiment.layout.picture
    check_choice(f"picture in {name}:", picture, pictures.PICTURES)
    needs = {f"the picture {picture}": pictures.NEEDS.get(picture, ())}
    quantities: dict[str, None] = {}
    curves = ["learning_curve"] * any(arm.learning_curve for arm in experiment.arms)
    for kind in (*experiment.measure, *curves):
        check_choice(f"measurement in {name}:", kind, MEASUREMENTS)
        needs[kind] = MEASUREMENTS[kind].needs
        quantities |= dict.fromkeys(MEASUREMENTS[kind].quantities)
    named = [pair for claim in experiment.claims if experiment.codes for pair in claim.named()]
    for dimension, value in (
        *named,
        *(("quantity", it) for it in experiment.layout.quantities or ()),
    ):
        if dimension == "quantity":
            check_choice(f"quantity in {name}:", value, quantities)
        if dimension == "level" and value not in (*levels, *experiment.levels):
            raise InputError(f"{name}: a claim speaks of {value:g} dB, which is not measured")
    for case, (what, wanted) in itertools.product(cases, needs.items()):
        for need in (need for need in wanted if not need.is_met(experiment, case)):
            raise InputError(
                f"{name}, {case.arm.label} on {case.code.name}: {what} needs {need.words}"
            )


def to_execute(experiment: Experiment, cells: Sequence[Cell]) -> list[Cell]:
    """The cells, unswept unless one of the measurements reads a sweep."""
    sweeps = any(MEASUREMENTS[name].sweeps for name in experiment.measure)
    return [cell if sweeps else dataclasses.replace(cell, sweep={}) for cell in cells]


def subjects(
    experiment: Experiment, cases: Sequence[Cell], outcomes: Sequence[Outcome]
) -> list[Subject]:
    """The cases as they were trained and swept, less those that diverged."""
    return [
        Subject(experiment, case, outcome.decoder, outcome.model, outcome.result, {})
        for case, outcome in zip(cases, outcomes, strict=True)
        if outcome.decoder
    ]


def measured(experiment: Experiment, cases: Sequence[Cell], ready: Sequence[Subject]) -> Findings:
    """Every figure of every subject, with the published ones beside them."""
    findings = Findings(platform=jax.default_backend())
    for subject in ready:
        case = subject.case
        for name in [*experiment.measure, *["learning_curve"] * case.arm.learning_curve]:
            for quantity, estimate, level, place in MEASUREMENTS[name].figures(subject):
                key = Key(*case.key, quantity, level, place)
                findings.ours.setdefault(key, {})[case.seed] = estimate
    kept = {id(subject.case) for subject in ready}
    for case in (case for case in cases if id(case) not in kept):
        findings.arms[case.key] = Standing(TOY, has_diverged=True)
        findings.notes.append(
            f"{case.arm.label} diverged on {case.code.name} with seed {case.seed}. That run is in "
            "no figure, and no claim that needs it can pass."
        )
    for case in {case.code.name: case for case in cases if case.jobs}.values():
        findings.notes.extend(_notes_on(experiment, case))
    reports.set_beside_the_paper(experiment, cases, findings)
    return findings


def _notes_on(experiment: Experiment, case: Cell) -> Iterator[str]:
    """The control of its learned figures, and what could not be measured on it."""
    code = case.code
    if "steps_to_target" in experiment.measure and not planning.entry_for(code, experiment.targets):
        yield f"The experiment has no target loss for {code.name}, so no steps to it are given."
    if {"ber", "ber_by_step"} & set(experiment.measure):
        frames: dict[str, Any] = dict.fromkeys(("min_frames", "max_frames"), _CONTROL_FRAMES)
        keywords = {**case.sweep, **frames}
        keywords["seed"] = experiment.seeds[0]
        points = ecc_jax.sweep(classical.hard(code), **keywords).points
        shown = [
            f"{Estimate.of_rate(point.ber).estimate:.2f} at {point.level:g} dB" for point in points
        ]
        yield f"On {code.name}, the control, which flips nothing, scores {', '.join(shown)}."
