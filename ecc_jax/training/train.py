"""Training, from a config to the last checkpoint. A lone run is a group of one."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ecc_jax import storage
from ecc_jax.codes import Code
from ecc_jax.config import presets
from ecc_jax.config.run import Codes, RunConfig
from ecc_jax.errors import EccError
from ecc_jax.methods import building, probing
from ecc_jax.models.model import Model
from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network
from ecc_jax.plugins import Own, Part
from ecc_jax.runtime import devices, isolation, processes, programs
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.runtime.progress import bar
from ecc_jax.storage.metrics import Progress
from ecc_jax.training import step, warm_start
from ecc_jax.training import workdir as workdirs
from ecc_jax.training.plan import Job, plan
from ecc_jax.training.run import Run
from ecc_jax.training.warm_start import Start

_SECONDS_A_FLUSH = 60.0


class Hooks(NamedTuple):
    """The first three are `train`'s arguments of the same names."""

    should_stop: Callable[[], bool] = lambda: False
    on_progress: Callable[[Progress], None] = lambda progress: None
    callback: Callable[[Progress, Model], Any] | None = None
    show: Callable[[float, str], None] = lambda share, detail: None
    wait_for_devices: Callable[[], Any] | None = None
    """If another run is still on them, this is called between compiling and the first step."""


@isolation.usual_settings()
def train(
    code: Codes | None = None,
    workdir: storage.PathLike | None = None,
    *,
    preset: str | None = None,
    start_from: Start | None = None,
    held_out: Sequence[Code | storage.PathLike] = (),
    callback: Callable[[Progress, Model], Any] | None = None,
    accept_changes: bool = False,
    progress: bool | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    should_stop: Callable[[], bool] = lambda: False,
    **settings: Any,
) -> Model:
    """Trains a decoder, or resumes the run that the workdir already holds.

    Args:
        code: A `Code`, a catalogue name or a matrix file; by default the preset's. With
            `embedding="shared"` or FECCT, it may be a list, and each step trains on all of them.
        workdir: Where the settings, H, metrics and checkpoints go; may be gs://. Without one,
            nothing is written.
        preset: The name of a bundled flagfile, whose settings the keywords override. The model
            keeps its way of decoding.
        start_from: What a new run takes its weights from: a model, a workdir, what `pretrained`
            returns, or "pretrained[:NAME]". Without a preset, or a `backbone` other than a
            subclass, the code and the network's settings are taken from it too.
        held_out: Codes that such a run is validated on, and never trains on.
        callback: Called every `log_every` steps with the `step` and mean `loss`, and the model
            as it stands. If it returns True, the run saves and returns early.
        accept_changes: Goes on with a run although a part of your own has been edited since.
        progress: Whether to show progress; by default only in a terminal or notebook.
        on_progress: Called every couple of seconds.
        should_stop: Polled as often; when it is true, the run saves and returns early.
        **settings: Fields of `Settings`, such as `method="ddecc", width=64, minutes=10`.
            `backbone`, `method`, `channel` and `optimizer` also take your own, or their
            `module:name`. The fields that your subclass annotates are settings too.

    Raises:
        DivergedError: The loss stopped being finite. The last good checkpoint is kept.
    """
    folder = None if workdir is None else storage.resolve(workdir)
    run = RunConfig(
        code, presets.read(preset), settings, {}, folder, start_from, held_out, accept_changes
    )
    return train_alone(
        plan(run, is_alone=True), Hooks(should_stop, on_progress, callback), progress
    )


@isolation.usual_settings()
def train_alone(job: Job, hooks: Hooks, progress: bool | None = None) -> Model:
    """The job's model; raises if it diverges."""
    jobs = checked([job])
    with bar("train", progress) as show:
        [outcome] = train_together(jobs, hooks._replace(show=show))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def checked(jobs: Sequence[Job]) -> list[Job]:
    """The jobs, ready to share programs. It refuses all that can be seen without training."""
    known: dict[tuple[str, int], Part] = {}
    ready = []
    for job in jobs:
        network = job.network
        # A part equals only itself, so jobs that were each given the same object must share one.
        own = [
            part and known.setdefault((part.name, id(part.value)), part)
            for part in network.config.own
        ]
        network = network.clone(config=dataclasses.replace(network.config, own=Own(*own)))
        if job.folder:
            workdirs.check_free(job.folder, network, job.accept_changes)
            warm_start.check_unchanged(job.folder, network, job.start_from, job.accept_changes)
        ready.append(job._replace(network=network))
    for shape, job in {job.network.shape(): job for job in ready}.items():
        step.check_loss(shape)
        behaviour.check_apart(job.network)
        method = building.method_of(job.network.config)
        if method.counts_calls and shape.config.own.method:
            probing.check_apart(method, job.network)
    return ready


def train_together(jobs: Sequence[Job], hooks: Hooks) -> list[Model | EccError | OSError]:
    """Each job's model, or why it has none. The jobs are `checked`, and of one shape."""
    shape = jobs[0].network.shape()
    step.split_work(shape, step.training_mesh(shape.config.settings, len(jobs)), len(jobs))
    with contextlib.ExitStack() as stack:
        opened: list[Run | EccError | OSError] = []
        for job in jobs:
            try:
                opened.append(Run(job, stack))
            except (EccError, OSError) as error:
                opened.append(error)
        # Finished runs stay in the program, since without them the others would round otherwise.
        runs = [run for run in opened if isinstance(run, Run)]
        if any(run.steps_due() for run in runs):
            _advance(shape, runs, hooks)
    return [run.error or run.outcome() if isinstance(run, Run) else run for run in opened]


def _advance(shape: Network, runs: list[Run], hooks: Hooks) -> None:
    """Steps the runs until each is finished or has diverged, or a stop comes."""
    programs.make_room()
    mesh = step.training_mesh(shape.config.settings, len(runs))
    take_steps = step.compiled_steps(shape, mesh, len(runs))
    states, hyperparameters = step.placed(
        [(run.state, run.settings.hyperparameters()) for run in runs], mesh
    )
    no_steps = np.zeros(len(runs), np.int32)
    stored = step.stacked([step.blank_frames(shape)] * len(runs))
    if hooks.wait_for_devices:
        take_steps = take_steps.lower(states, hyperparameters, no_steps, *stored).compile()
        hooks.wait_for_devices()
    # Compiles, outside the clock.
    jax.block_until_ready(take_steps(states, hyperparameters, no_steps, *stored))
    pacer = Pacer(
        1, stored[0].sigma.shape[1] if stored else max(run.settings.steps for run in runs)
    )
    # A run's seconds are the whole machine's, so that they compare however many runs share it.
    of_machine = devices.mesh().size / jax.device_count()
    flushed, stop = time.monotonic(), False
    while not stop and any(counts := [min(run.steps_due(), pacer.size) for run in runs]):
        began = time.monotonic()
        for index, (run, count) in enumerate(zip(runs, counts, strict=True)):
            for room, frames in zip(jax.tree.leaves(stored), run.next_frames(count), strict=True):
                room[index, :count] = frames
        states, losses = take_steps(states, hyperparameters, np.array(counts, np.int32), *stored)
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
            now = run.record(state, losses[index], float(took) * of_machine * count / sum(counts))
            if now is None:
                continue
            if hooks.callback and run.is_at_a_row():
                [stop] = processes.largest_of_all(_is_yes(hooks.callback(now, run.model())) or stop)
            run.write(now, checkpoint=bool(stop), flush=bool(overdue))
            # By steps, since a short run that ends early says little of the time that is left.
            share = sum(each.done for each in runs) / sum(each.settings.steps for each in runs)
            hooks.show(share, f"step {now.step:,}, loss {now.loss:.4g}")
            hooks.on_progress(now)


def _is_yes(verdict: Any) -> bool:
    """Only a plain yes: a callback may well end by returning a figure or a number."""
    return verdict is True or (getattr(verdict, "dtype", "") == "bool" and bool(verdict))
