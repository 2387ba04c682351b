"""The training loop: compiled calls of many steps, for all the runs that can share them."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ecc_jax import codes
from ecc_jax.codes import Code
from ecc_jax.errors import DivergedError, InputError
from ecc_jax.model import Model
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.network import Network
from ecc_jax.parts import Own, Part
from ecc_jax.recipes import choices, presets
from ecc_jax.releases.workdirs import code_as_begun, preset_as_begun
from ecc_jax.runtime import isolation, processes, programs, storage
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.runtime.progress import bar as progress_bar
from ecc_jax.settings import OF_THE_NETWORK
from ecc_jax.training import checkpoints, identity, optimizers, step, warm_start
from ecc_jax.training.metrics import Progress
from ecc_jax.training.run import Run
from ecc_jax.training.warm_start import Start
from ecc_jax.training.workdir import check_free, claimed, plan

_SECONDS_A_FLUSH = 60.0
_MOST_RUNS, _MOST_VALUES = 64, 2**28
"""In one program. Each run holds a lock open, and every device a copy of all their states."""


class Job(NamedTuple):
    """A run to train."""

    network: Network
    folder: storage.Location | None = None
    start_from: Start | None = None
    name: str = ""
    """What messages call it, where there are several."""
    keeps: tuple[int, ...] = ()
    """The steps whose weights stay in the workdir, for a learning curve."""


class Hooks(NamedTuple):
    """`train`'s arguments of the same names."""

    progress: bool | None = None
    should_stop: Callable[[], bool] = lambda: False
    on_progress: Callable[[Progress], None] = lambda progress: None
    callback: Callable[[Progress, Model], Any] | None = None


@isolation.usual_settings()
def train(
    code: Code | storage.PathLike | None = None,
    workdir: storage.PathLike | None = None,
    *,
    preset: str | None = None,
    start_from: Start | None = None,
    callback: Callable[[Progress, Model], Any] | None = None,
    progress: bool | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    should_stop: Callable[[], bool] = lambda: False,
    **settings: Any,
) -> Model:
    """Trains a decoder, or resumes the run that the workdir already holds.

    Args:
        code: A `Code`, a catalogue name or a matrix file; by default the preset's.
        workdir: Where the settings, H, metrics and checkpoints go; may be gs://. Without one,
            nothing is written.
        preset: The name of a bundled flagfile, whose settings the keywords override. For its
            way of decoding too, pass it to `make_decoder` with the model.
        start_from: What a new run takes its weights from: a model, a workdir, what `pretrained`
            returns, or "pretrained[:NAME]". Without a preset, or a `backbone` other than a
            subclass, the code and the network's settings are taken from it too.
        callback: Called every `log_every` steps with the `step` and mean `loss`, and the model
            as it stands. If it returns True, the run saves and returns early.
        progress: Whether to show progress; by default only in a terminal or notebook.
        on_progress: Called every couple of seconds.
        should_stop: Polled as often; when it is true, the run saves and returns early.
        **settings: Fields of `Settings`, such as `method="ddecc", width=64, steps=20_000`.
            `backbone`, `method`, `channel` and `optimizer` also take your own, or their
            `module:name`. The fields that your subclass annotates are settings too.

    Raises:
        DivergedError: The loss stopped being finite. The last good checkpoint is kept.
    """
    folder = None if workdir is None else storage.resolve(workdir)
    job = Job(planned(code, preset, settings, folder, start_from=start_from), folder, start_from)
    return train_one(job, Hooks(progress, should_stop, on_progress, callback))


def train_one(job: Job, hooks: Hooks) -> Model:
    """The job's model; raises if it diverges."""
    [outcome] = train_all([job], hooks)
    if isinstance(outcome, DivergedError):
        raise outcome
    assert outcome
    return outcome


def planned(
    code: Code | storage.PathLike | None,
    preset: str | dict[str, Any] | None,
    given: dict[str, Any],
    folder: storage.Location | None = None,
    searches: bool = True,
    start_from: Start | None = None,
) -> Network:
    """The network of a preset with some settings changed, as the folder's run began it.

    The preset is a name, or the settings that a command's flagfiles gave. If neither it nor the
    changes describe a network, that of `start_from` is taken.
    """
    usual = presets.read(preset) if isinstance(preset, str) else preset or {}
    code = usual.get("code") if code is None else code
    source, given = None, choices.with_parts(given)
    backbone = given.get("backbone")
    is_described = backbone and not (isinstance(backbone, Part) and backbone.extends(Backbone))
    if start_from is not None and not is_described and OF_THE_NETWORK.isdisjoint(usual):
        source = warm_start.blueprint_of(start_from, code, folder)
        usual, code = warm_start.settings_of(source, given) | usual, code or source.code
    if code is None:
        raise InputError("train needs a code, or a preset that names one")

    def build(chosen: dict[str, Any]) -> Network:
        if source and not given.keys() & {"parity_form", "num_checks"}:
            network = plan(code, *choices.settings_and_parts(chosen), searches=False)
            return warm_start.on_its_graph(network, codes.get(code), source)
        return plan(code, *choices.settings_and_parts(chosen), searches)

    chosen = choices.overridden(usual, given)
    network = preset_as_begun(build, chosen, usual.keys() - given.keys(), folder)
    unused = given.keys() & set(optimizers.SCHEDULE)
    if unused and searches and not optimizers.follows_schedule(network.blueprint):
        warnings.warn(
            f"{', '.join(sorted(unused))} has no effect on a finished Optax transformation; for "
            "our schedule, pass a function that takes it, such as optax.lion",
            stacklevel=4,
        )
    return network


@isolation.usual_settings()
def train_all(jobs: Sequence[Job], hooks: Hooks) -> list[Model | DivergedError | None]:
    """Each job's model, or how it diverged; None for one that a stop kept from beginning.

    Jobs of one shape train as one program, and the shapes in turn.
    """
    shapes: dict[Network, dict[int, Job]] = {}
    known: dict[tuple[str, int], Part] = {}
    for index, job in enumerate(jobs):
        network = code_as_begun(job.folder, job.network) if job.folder else job.network
        # A part equals only itself, so jobs that were each given the same object must share one.
        own = [
            part and known.setdefault((part.name, id(part.value)), part)
            for part in network.blueprint.own
        ]
        network = network.clone(blueprint=dataclasses.replace(network.blueprint, own=Own(*own)))
        if job.folder:
            check_free(job.folder, network)
        shapes.setdefault(network.shape(), {})[index] = job._replace(network=network)
    for shape, members in shapes.items():
        step.check_loss(shape)
        identity.record(next(iter(members.values())).network)

    outcomes: list[Model | DivergedError | None] = [None] * len(jobs)
    for shape, members in shapes.items():
        values = sum(leaf.size for leaf in jax.tree.leaves(step.state_shapes(shape)))
        size, indices = int(np.clip(_MOST_VALUES // values, 1, _MOST_RUNS)), list(members)
        for turn in (indices[first : first + size] for first in range(0, len(indices), size)):
            runs, stopped = _train_together(shape, [members[index] for index in turn], hooks)
            for index, run in zip(turn, runs, strict=True):
                outcomes[index] = run.error or run.outcome()
            if stopped:
                return outcomes
    return outcomes


def _train_together(shape: Network, jobs: list[Job], hooks: Hooks) -> tuple[list[Run], bool]:
    """The runs at their end, and whether they were asked to stop."""
    step.split_work(shape, step.training_mesh(shape.blueprint.settings, len(jobs)), len(jobs))
    with contextlib.ExitStack() as stack:
        runs = [_opened(job, stack) for job in jobs]
        unfinished = [run for run in runs if run.steps_due()]
        if not unfinished:
            return runs, False
        title = "train" if len(unfinished) == 1 else f"train {len(unfinished)} runs"
        show = hooks.progress is not False and stack.enter_context(
            progress_bar(title, bool(hooks.progress))
        )

        def report(now: Progress) -> None:
            if show:
                share = np.mean([run.done / run.settings.steps for run in unfinished])
                show(float(share), f"step {now.step:,}, loss {now.loss:.4g}")
            hooks.on_progress(now)

        return runs, _advance(shape, unfinished, hooks._replace(on_progress=report))


def _opened(job: Job, stack: contextlib.ExitStack) -> Run:
    """The run at its newest checkpoint, with its workdir locked until the stack closes."""
    network, folder, state, saver = job.network, job.folder, None, None
    is_begun = folder and processes.from_leader(lambda: checkpoints.saved_steps(folder))
    inherited = None if is_begun else warm_start.inherited_weights(network, job.start_from)
    if folder:
        saver = stack.enter_context(claimed(folder, network))
        state = processes.from_leader(lambda: checkpoints.restore(folder, network))
    state = state or jax.device_get(step.fresh_state(network, inherited))
    return Run(network, state, folder, saver, job.name, job.keeps)


def _advance(shape: Network, runs: list[Run], hooks: Hooks) -> bool:
    """Steps the runs until each is finished or has diverged; True if a stop came first."""
    programs.make_room()
    mesh = step.training_mesh(shape.blueprint.settings, len(runs))
    take_steps = step.compiled_steps(shape, mesh, len(runs))
    states, numbers = step.placed([(run.state, run.settings.numbers()) for run in runs], mesh)
    # Compiles, outside the clock.
    jax.block_until_ready(take_steps(states, numbers, np.zeros(len(runs), np.int32)))
    pacer, flushed, stop = (
        Pacer(1, max(run.settings.steps for run in runs)),
        time.monotonic(),
        False,
    )
    while not stop and any(counts := [min(run.steps_due(), pacer.size) for run in runs]):
        began = time.monotonic()
        states, losses = take_steps(states, numbers, np.array(counts, np.int32))
        losses = np.asarray(losses, float)
        took, stop, overdue = processes.largest_of_all(
            time.monotonic() - began, hooks.should_stop(), began - flushed > _SECONDS_A_FLUSH
        )
        pacer.record(max(counts), took)
        flushed = began if overdue else flushed
        on_host = jax.device_get(states)
        for index, (run, count) in enumerate(zip(runs, counts, strict=True)):
            if not count:
                continue
            state = jax.tree.map(lambda leaf, index=index: leaf[index, ...], on_host)
            now = run.record(state, losses[index], float(took) * count / sum(counts))
            if now is None:
                continue
            if hooks.callback and run.is_at_a_row():
                [stop] = processes.largest_of_all(_is_yes(hooks.callback(now, run.model())) or stop)
            run.write(now, checkpoint=bool(stop), flush=bool(overdue))
            hooks.on_progress(now)
    return bool(stop)


def _is_yes(verdict: Any) -> bool:
    """Only a plain yes: a callback may well end by returning a figure or a number."""
    return verdict is True or (getattr(verdict, "dtype", "") == "bool" and bool(verdict))
