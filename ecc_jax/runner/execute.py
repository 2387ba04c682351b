"""The one runner under `grid`, `table` and `reproduce`: it trains and sweeps a list of cases."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax

from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import DivergedError
from ecc_jax.models.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.results.measurements import Point
from ecc_jax.runner import dispatch, schedule
from ecc_jax.runner.dispatch import Task
from ecc_jax.runner.expand import Case
from ecc_jax.runtime import isolation, processes
from ecc_jax.runtime.progress import Bars
from ecc_jax.simulation.result import Result
from ecc_jax.simulation.sweep import progress_of, sweep
from ecc_jax.training import step
from ecc_jax.training.plan import Job
from ecc_jax.training.train import Hooks, checked, train_together


@dataclasses.dataclass
class Outcome:
    """What became of a case. After a stop, it may have neither a result nor an error."""

    model: Model | None = None
    decoder: Decoder | None = None
    result: Result | None = None
    error: Exception | None = None

    @property
    def has_failed(self) -> bool:
        """Whether it met an error other than a divergence, which is a result of a kind."""
        return self.error is not None and not isinstance(self.error, DivergedError)


def jobs_of(cases: Sequence[Case]) -> list[Job]:
    """Every training, once."""
    return list({_key(job): job for case in cases for job in case.jobs}.values())


@isolation.usual_settings()
def execute(
    cases: Sequence[Case],
    progress: bool | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> list[Outcome]:
    """Keeps all devices busy until each case has its outcome.

    A case that fails spoils no other. One that diverges draws a warning; for any other failure,
    call `raise_failure` once the rest has been reported.
    """
    jobs = checked(jobs_of(cases))
    trained: dict[str, Model | Exception] = {}
    trainings = _trainings(jobs, trained)
    outcomes = [Outcome() for _ in cases]

    def measure(index: int, hooks: Hooks) -> None:
        case, outcome = cases[index], outcomes[index]
        if outcome.decoder is None:
            found = trained[_key(case.jobs[-1])] if case.jobs else _untrained(case.network)
            if isinstance(found, Exception):
                raise found
            outcome.model, outcome.decoder = found, case.decoder(found)
        if case.sweep:
            outcome.result = _swept(case, outcome.decoder, hooks)

    families = _families(cases, jobs)
    sweeps = [
        Task(
            _title([cases[index].name for index in family]),
            _each(family, measure, outcomes),
            after=[trainings[_key(job)] for index in family for job in cases[index].jobs],
        )
        for family in families
    ]
    with Bars(progress) as bars:
        dispatch.add_bars(bars, "training", tasks := list(dict.fromkeys(trainings.values())))
        dispatch.add_bars(bars, "sweeps", sweeps)
        dispatch.run([*tasks, *sweeps], should_stop)
        if not processes.largest_of_all(should_stop())[0]:
            top_up = functools.partial(_top_up, cases, outcomes, _most_frames(cases, outcomes))
            # On the devices that it had, a family finds its program compiled.
            again = [
                Task(task.title, _each(family, top_up, outcomes), block=task.block, show=task.show)
                for task, family in zip(sweeps, families, strict=True)
            ]
            dispatch.run(again, should_stop)
    for error in dict.fromkeys(outcome.error for outcome in outcomes):
        if isinstance(error, DivergedError):
            warnings.warn(str(error), stacklevel=4)
    return outcomes


def raise_failure(outcomes: Iterable[Outcome]) -> None:
    """Raises the first error that is no divergence."""
    for outcome in outcomes:
        if outcome.error and outcome.has_failed:
            raise outcome.error


def _trainings(jobs: Sequence[Job], trained: dict[str, Model | Exception]) -> dict[str, Task]:
    """Each job's task, in the order of the schedule. The tasks fill in `trained`."""
    before, planned = schedule.sources(jobs), schedule.for_this_machine(jobs)

    def train(group: schedule.RunGroup, task: Task) -> None:
        ready = []
        for index in group.members:
            source = before[index]
            start = None if source is None else trained[_key(jobs[source])]
            if isinstance(start, Exception):
                trained[_key(jobs[index])] = start
            else:
                ready.append(jobs[index])
        hooks = Hooks(task.should_stop, show=task.show, wait_for_devices=task.wait_for_devices)
        try:
            found: Sequence[Any] = train_together(ready, hooks) if ready else []
        except Exception as error:
            found = [error] * len(ready)
        trained.update(zip(map(_key, ready), found, strict=True))

    tasks = {}
    for group, seconds in zip(planned.groups, planned.seconds, strict=True):
        members = [jobs[index] for index in group.members]
        if seconds == float("inf"):  # No size of block divides its batch, and this says so.
            network = members[0].network
            step.split_work(network, step.training_mesh(network.config.settings), len(members))
        title, work = _title([job.name for job in members]), functools.partial(train, group)
        tasks[group] = Task(title, work, group.width, weight=seconds * group.width)
    for group, task in tasks.items():
        task.after = [tasks[each] for each in schedule.waited_for(group, planned.groups, before)]
    return {_key(jobs[index]): task for group, task in tasks.items() for index in group.members}


def _families(cases: Sequence[Case], jobs: Sequence[Job]) -> list[list[int]]:
    """Cases that are likely to share a compiled sweep, or a file, go one after another."""
    checked = {_key(job): job.network for job in jobs}
    families: dict[Hashable, list[int]] = {}
    for index, case in enumerate(cases):
        if network := checked[_key(case.jobs[-1])] if case.jobs else case.network:
            key: Hashable = network.shape()
        else:
            key = case.code.codeword_fingerprint, case.quick.record()["name"]
        families.setdefault(key, []).append(index)
    return list(families.values())


def _each(
    family: Sequence[int], action: Callable[[int, Hooks], None], outcomes: Sequence[Outcome]
) -> Callable[[Task], None]:
    """The work of a task: the action for each case in turn, from where it was last stopped."""
    waiting = list(family)

    def show(task: Task, done: int, share: float, detail: str) -> None:
        task.show((done + share) / len(family), detail)

    def work(task: Task) -> None:
        while waiting:
            index, done = waiting[0], len(family) - len(waiting)
            try:
                action(index, Hooks(task.should_stop, show=functools.partial(show, task, done)))
            except Exception as error:
                outcomes[index].error = error
            if processes.largest_of_all(task.should_stop())[0]:
                return
            waiting.pop(0)

    return work


def _swept(case: Case, decoder: Decoder, hooks: Hooks, **changes: Any) -> Result:
    keywords = {**case.sweep, **changes}
    return sweep(
        decoder,
        **keywords,
        output=case.output(decoder),
        should_stop=hooks.should_stop,
        on_progress=lambda result: hooks.show(*progress_of(_asked_for(keywords, result))),
    )


def _asked_for(keywords: Mapping[str, Any], result: Result) -> list[Point]:
    """Its file may hold the points of other sweeps too."""
    return [point for point in result.points if point.level in keywords[result.axis]]


def _most_frames(cases: Sequence[Case], outcomes: Sequence[Outcome]) -> dict[Hashable, int]:
    """Only networks set the number: a classical decoder may well afford a thousand times more."""
    most: dict[Hashable, int] = {}
    for case, outcome in zip(cases, outcomes, strict=True):
        if (result := outcome.result) and case.network and case.pairing is not None:
            for point in _asked_for(case.sweep, result):
                place = _place(case, result, point)
                most[place] = max(most.get(place, 0), point.frames)
    return most


def _top_up(
    cases: Sequence[Case],
    outcomes: Sequence[Outcome],
    most: Mapping[Hashable, int],
    index: int,
    hooks: Hooks,
) -> None:
    """Frame i depends on the seed alone, but a better decoder needs more to meet its rule."""
    case, outcome = cases[index], outcomes[index]
    result, decoder = outcome.result, outcome.decoder
    if not (result and decoder and result.estimator == "plain"):
        return
    points = _asked_for(case.sweep, result)
    wanted = {point.level: most.get(_place(case, result, point), 0) for point in points}
    short = [point.level for point in points if point.frames < wanted[point.level]]
    for level in short:
        rule = dict.fromkeys(("min_frames", "max_frames"), wanted[level])
        _swept(case, decoder, hooks, **{result.axis: [level]}, **rule, target_fer=None)
    if short:  # This puts the sweep's own rule back into its file.
        outcome.result = _swept(case, decoder, hooks)


def _place(case: Case, result: Result, point: Point) -> Hashable:
    code = result.code["codeword_fingerprint"]
    return case.pairing, code, result.link, result.seed, result.axis, point.level


def _untrained(network: Network | None) -> Model | None:
    if network is None:
        return None
    return Model(network, jax.device_get(step.fresh_state(network).weights), 0)


def _key(job: Job) -> str:
    return str(job.folder or job.name)


def _title(names: Sequence[str]) -> str:
    return names[0] + f" and {len(names) - 1} more" * (len(names) > 1)
