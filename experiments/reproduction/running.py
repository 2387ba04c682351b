"""Training an experiment's runs, or finding them trained, and measuring them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import ecc_jax
from ecc_jax import classical
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.runner import cases as runner
from experiments.reproduction import planning, reports
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import TOY, Findings, Key, Standing
from experiments.reproduction.measurements import MEASUREMENTS, Subject
from experiments.reproduction.planning import Case

_CONTROL_FRAMES = 100_000


def check(experiment: Experiment) -> None:
    """Refuses measurements that do not exist, or do not suit the channel."""
    for name in experiment.measure:
        check_choice(f"measurement in {experiment.name}:", name, MEASUREMENTS)
        if MEASUREMENTS[name].awgn_only and experiment.channel != "awgn":
            raise InputError(f"{experiment.name}: {name} is measured only on awgn")


def for_the_runner(experiment: Experiment, case: Case) -> runner.Case:
    """A decoder with a stopping rule of its own is not topped up to the others' frames."""
    sweeps = any(MEASUREMENTS[name].sweeps for name in experiment.measure)
    return runner.Case(
        f"{case.code.name}/{case.arm.label}",
        case.network,
        case.jobs,
        lambda model: case.decoder(model and model.weights),
        planning.sweep_keywords(experiment, case) if sweeps else None,
        functools.partial(case.result_file, channel=experiment.channel),
        (experiment.name, repr(case.arm.stopping)),
    )


def subjects(
    experiment: Experiment, cases: Sequence[Case], outcomes: Sequence[runner.Outcome]
) -> list[Subject]:
    """The cases as they were trained and swept, less those that diverged."""
    return [
        Subject(experiment, case, outcome.decoder, outcome.model, outcome.result, {})
        for case, outcome in zip(cases, outcomes, strict=True)
        if outcome.decoder
    ]


def measured(experiment: Experiment, cases: Sequence[Case], ready: Sequence[Subject]) -> Findings:
    """Every figure of every subject, with the published ones beside them."""
    findings = Findings()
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


def _notes_on(experiment: Experiment, case: Case) -> Iterator[str]:
    """The control of its learned figures, and what could not be measured on it."""
    code = case.code
    if "steps_to_target" in experiment.measure and not planning.entry_for(code, experiment.targets):
        yield f"The experiment has no target loss for {code.name}, so no steps to it are given."
    if {"ber", "ber_by_step"} & set(experiment.measure):
        frames: dict[str, Any] = dict.fromkeys(("min_frames", "max_frames"), _CONTROL_FRAMES)
        keywords = planning.sweep_keywords(experiment, case) | frames
        keywords["seed"] = experiment.seeds[0]
        points = ecc_jax.sweep(classical.hard(code), **keywords).points
        shown = [
            f"{Estimate.of_rate(point.ber).value:.2f} at {point.level:g} dB" for point in points
        ]
        yield f"On {code.name}, the control, which flips nothing, scores {', '.join(shown)}."
