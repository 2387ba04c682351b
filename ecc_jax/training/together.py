"""The training loop: compiled calls of many steps, for all the runs that share them."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ecc_jax.errors import EccError
from ecc_jax.methods import building, probing
from ecc_jax.model import Model
from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network
from ecc_jax.parts import Own, Part
from ecc_jax.releases import documents
from ecc_jax.runtime import devices, processes, programs, storage
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.training import checkpoints, step, warm_start
from ecc_jax.training.metrics import Progress
from ecc_jax.training.run import Run
from ecc_jax.training.warm_start import Start
from ecc_jax.training.workdir import Heritage, check_free, claimed, heritage

_SECONDS_A_FLUSH = 60.0


class Job(NamedTuple):
    """A run to train."""

    network: Network
    folder: storage.Location | None = None
    start_from: Start | None = None
    name: str = ""
    """What messages call it, where there are several."""
    keeps: tuple[int, ...] = ()
    """The steps whose weights stay in the workdir, for a learning curve."""
    options: Mapping[str, Any] = {}
    """Of its decoder, which the model keeps."""
    accept_changes: bool = False


class Hooks(NamedTuple):
    """The first three are `train`'s arguments of the same names."""

    should_stop: Callable[[], bool] = lambda: False
    on_progress: Callable[[Progress], None] = lambda progress: None
    callback: Callable[[Progress, Model], Any] | None = None
    show: Callable[[float, str], None] = lambda share, detail: None
    wait_for_devices: Callable[[], Any] | None = None
    """If another run is still on them, this is called between compiling and the first step."""


def checked(jobs: Sequence[Job]) -> list[Job]:
    """The jobs, ready to share programs. It refuses all that can be seen without training."""
    known: dict[tuple[str, int], Part] = {}
    ready = []
    for job in jobs:
        network = job.network
        # A part equals only itself, so jobs that were each given the same object must share one.
        own = [
            part and known.setdefault((part.name, id(part.value)), part)
            for part in network.blueprint.own
        ]
        network = network.clone(blueprint=dataclasses.replace(network.blueprint, own=Own(*own)))
        if job.folder:
            check_free(job.folder, network, job.accept_changes)
            warm_start.check_unchanged(job.folder, network, job.start_from, job.accept_changes)
        ready.append(job._replace(network=network))
    for shape, job in {job.network.shape(): job for job in ready}.items():
        step.check_loss(shape)
        behaviour.check_apart(job.network)
        if (
            method := building.method_of(job.network.blueprint)
        ).counts_calls and shape.blueprint.own.method:
            probing.check_apart(method, job.network)
    return ready


def train(jobs: Sequence[Job], hooks: Hooks) -> list[Model | EccError | OSError]:
    """Each job's model, or why it has none. The jobs are `checked`, and of one shape."""
    shape = jobs[0].network.shape()
    step.split_work(shape, step.training_mesh(shape.blueprint.settings, len(jobs)), len(jobs))
    with contextlib.ExitStack() as stack:
        opened: list[Run | EccError | OSError] = []
        for job in jobs:
            try:
                opened.append(_opened(job, stack))
            except (EccError, OSError) as error:
                opened.append(error)
        # Finished runs stay in the program, since without them the others would round otherwise.
        runs = [run for run in opened if isinstance(run, Run)]
        if any(run.steps_due() for run in runs):
            _advance(shape, runs, hooks)
    return [run.error or run.outcome() if isinstance(run, Run) else run for run in opened]


def _opened(job: Job, stack: contextlib.ExitStack) -> Run:
    """The run at its newest checkpoint, with its workdir locked until the stack closes."""
    network, folder, state, saver = job.network, job.folder, None, None
    is_begun = folder and processes.from_leader(lambda: checkpoints.saved_steps(folder))
    inherited = warm_start.NOTHING if is_begun else warm_start.inherited(network, job.start_from)
    own = {code.codeword_fingerprint for code in network.blueprint.codes}
    taken = Heritage(inherited.options | dict(job.options), inherited.trained_on | own)
    if folder:
        source = warm_start.record(job.start_from, inherited, folder)
        facts = {"decoder_options": taken.options, "trained_on": sorted(taken.seen or ())}
        saver = stack.enter_context(
            claimed(folder, network, job.accept_changes, job.options, start_from=source, **facts)
        )
        state = processes.from_leader(lambda: checkpoints.restore(folder, network))
        taken = processes.from_leader(lambda: heritage(documents.read_document(folder), folder))
        taken = taken._replace(options=taken.options | dict(job.options))
    state = state or jax.device_get(step.fresh_state(network, inherited.weights))
    return Run(network, state, folder, saver, job.name, job.keeps, taken)


def _advance(shape: Network, runs: list[Run], hooks: Hooks) -> None:
    """Steps the runs until each is finished or has diverged, or a stop comes."""
    programs.make_room()
    mesh = step.training_mesh(shape.blueprint.settings, len(runs))
    take_steps = step.compiled_steps(shape, mesh, len(runs))
    states, numbers = step.placed([(run.state, run.settings.numbers()) for run in runs], mesh)
    no_steps = np.zeros(len(runs), np.int32)
    if hooks.wait_for_devices:
        take_steps = take_steps.lower(states, numbers, no_steps).compile()
        hooks.wait_for_devices()
    # Compiles, outside the clock.
    jax.block_until_ready(take_steps(states, numbers, no_steps))
    pacer = Pacer(1, max(run.settings.steps for run in runs))
    # A run's seconds are the whole machine's, so that they compare whatever its company.
    of_machine = devices.mesh().size / jax.device_count()
    flushed, stop = time.monotonic(), False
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
