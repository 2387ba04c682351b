"""Training an experiment's runs, or finding them trained, and measuring them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

import ecc_jax
from ecc_jax import classical
from ecc_jax.errors import DivergedError, InputError, check_choice
from ecc_jax.model import Model
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.runner import grids
from ecc_jax.sweeps.result import Result
from ecc_jax.training import loop, step
from experiments.reproduction import planning, reports
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import TOY, Findings, Key, Standing
from experiments.reproduction.measurements import MEASUREMENTS, Subject
from experiments.reproduction.planning import Case
from experiments.support import sweeps
from experiments.support.signals import stoppable

_CONTROL_FRAMES = 100_000


def check(experiment: Experiment) -> None:
    """Refuses measurements that do not exist, or do not suit the channel."""
    for name in experiment.measure:
        check_choice(f"measurement in {experiment.name}:", name, MEASUREMENTS)
        if MEASUREMENTS[name].awgn_only and experiment.channel != "awgn":
            raise InputError(f"{experiment.name}: {name} is measured only on awgn")


def subjects(experiment: Experiment, cases: Sequence[Case]) -> list[Subject]:
    """The cases trained and swept, less those that diverged."""
    models, ready = _trained(cases), []
    for case in cases:
        model = models.get(str(case.folder)) if case.jobs else _untrained(case)
        if model or not case.network:
            decoder = case.decoder(model and model.weights)
            ready.append(Subject(experiment, case, decoder, model, None, {}))
    if not any(MEASUREMENTS[name].sweeps for name in experiment.measure):
        return ready
    # Decoders with a stopping rule of their own are not topped up to the others' frames.
    by_rule: dict[str, dict[int, Callable[..., Result]]] = {}
    for index, subject in enumerate(ready):
        sweeps_alike = by_rule.setdefault(repr(subject.case.arm.stopping), {})
        sweeps_alike[index] = functools.partial(_sweep, subject)
    results: dict[int, Result] = {}
    for group in by_rule.values():
        results |= dict(zip(group, grids.on_equal_frames(list(group.values())), strict=True))
    return [subject._replace(result=results[index]) for index, subject in enumerate(ready)]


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


def _trained(cases: Sequence[Case]) -> dict[str, Model]:
    """By folder. A run that starts from another's weights waits for it."""
    models: dict[str, Model] = {}
    for stage in range(max((len(case.jobs) for case in cases), default=0)):
        jobs = {
            str(job.folder): job
            for case in cases
            for job in case.jobs[stage : stage + 1]
            if job.start_from is None or str(job.start_from) in models
        }
        with stoppable("saved; run the same command to resume") as should_stop:
            outcomes = grids.train_all(list(jobs.values()), loop.Hooks(True, should_stop))
        pairs = zip(jobs, outcomes, strict=True)
        models |= {
            name: each for name, each in pairs if each and not isinstance(each, DivergedError)
        }
    return models


def _untrained(case: Case) -> Model | None:
    if case.network is None:
        return None
    return Model(case.network, jax.device_get(step.fresh_state(case.network).weights), 0)


def _sweep(subject: Subject, **changes: Any) -> Result:
    """The sweep at this experiment's levels; its file may hold other experiments' too."""
    experiment, case = subject.experiment, subject.case
    output = case.result_file(subject.decoder, experiment.channel)
    keywords = planning.sweep_keywords(experiment, case) | changes
    result = sweeps.run(subject.decoder, quiet=True, output=output, **keywords)
    result.points = [result.at(level) for level in keywords["ebn0_db"]]
    return result
