"""The training loop: compiled calls of many steps, with logging and checkpoints between."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from etils import epath

from ecc_jax.codes import Code
from ecc_jax.errors import DivergedError
from ecc_jax.methods import METHODS
from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices, processes, storage
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.settings import Settings
from ecc_jax.training import checkpoints, plateau, step
from ecc_jax.training.metrics import MetricsLog, Progress
from ecc_jax.training.step import TrainState
from ecc_jax.training.warm_start import inherited_weights
from ecc_jax.training.workdir import claimed, model_of, plan

_SECONDS_A_FLUSH = 60.0


def train(
    code: Code | storage.PathLike,
    workdir: storage.PathLike,
    *,
    start_from: Model | storage.PathLike | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    should_stop: Callable[[], bool] = lambda: False,
    **settings: Any,
) -> Model:
    """Trains a decoder, or resumes the run that the workdir already holds.

    Args:
        code: A `Code`, a catalogue name or a matrix file.
        workdir: Where the settings, H, metrics and checkpoints go; may be gs://.
        start_from: A model or workdir whose weights a new run starts with, such as AECCT's
            float phase for its ternary one.
        on_progress: Called every couple of seconds.
        should_stop: Polled as often; when it is true, the run saves and returns early.
        **settings: Fields of `Settings`, such as `method="ddecc", width=64, steps=20_000`.

    Raises:
        DivergedError: The loss stopped being finite. The last good checkpoint is kept.
    """
    network = plan(code, Settings.from_dict(settings))
    folder = storage.resolve(workdir)
    mesh = step.training_mesh(network.blueprint.settings)
    take_steps = step.compiled_steps(network, mesh)
    inherited = None if checkpoints.saved_steps(folder) else inherited_weights(network, start_from)
    with claimed(folder, network.blueprint):
        state = checkpoints.restore(folder, network) or step.fresh_state(network, inherited)
        if state.step < network.blueprint.settings.steps:
            state = devices.replicate(state, mesh)
            state = _run(network, folder, take_steps, state, on_progress, should_stop)
    return model_of(network, jax.device_get(state))


def _run(
    network: Network,
    folder: epath.Path,
    take_steps: Callable[..., Any],
    state: TrainState,
    on_progress: Callable[[Progress], None],
    should_stop: Callable[[], bool],
) -> TrainState:
    settings, done = network.blueprint.settings, int(state.step)
    log = MetricsLog(folder, done)
    seconds = log.rows[-1]["seconds"] if log.rows else 0.0
    jax.block_until_ready(take_steps(state, np.int32(0)))  # compiles, outside the clock
    parts = [f"loss_{name}" for name in METHODS[settings.method].parts(network)]
    logged, saved, total, flushed, stop = done, done, np.zeros(1), time.monotonic(), False
    pacer, watch = Pacer(1, settings.steps), plateau.Watch(network)
    while done < settings.steps and not stop:
        periods = settings.checkpoint_every, settings.log_every
        count = min(
            pacer.size, settings.steps - done, *(period - done % period for period in periods)
        )
        began = time.monotonic()
        state, losses = take_steps(state, np.int32(count))
        losses = np.asarray(losses, float)
        if not np.isfinite(losses).all():
            kept = f"the checkpoint of step {saved} is kept" if saved else "nothing was saved yet"
            raise DivergedError(
                f"the loss was not finite by step {done + count}; {kept}. "
                "Try a lower learning_rate, or gradient_clip"
            )
        took, stop, overdue = processes.largest_of_all(
            time.monotonic() - began, should_stop(), began - flushed > _SECONDS_A_FLUSH
        )
        done, total, seconds = done + count, total + losses, seconds + float(took)
        pacer.record(count, took)
        if processes.is_leader():
            watch.record(done, count, losses.sum())

        saving = stop or done == settings.steps or done % settings.checkpoint_every == 0
        rate = float(step.schedule(settings)(done - 1))
        means = total / (done - logged)
        progress = Progress(done, float(means.sum()), rate, seconds)
        if saving or done % settings.log_every == 0:
            log.rows.append(progress._asdict() | dict(zip(parts, means, strict=False)))
            logged, total = done, np.zeros(1)
        if saving or overdue:
            processes.by_leader(log.flush)
            flushed = time.monotonic()
        if saving:
            processes.by_leader(functools.partial(checkpoints.save, folder, state))
            saved = done
        on_progress(progress)
    return state
