"""The training loop: compiled calls of many steps, with logging and checkpoints between."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ecc_jax import presets
from ecc_jax.codes import Code
from ecc_jax.errors import DivergedError, InputError
from ecc_jax.methods import method_of
from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices, isolation, processes, storage
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.runtime.progress import bar as progress_bar
from ecc_jax.runtime.saving import Saver
from ecc_jax.settings import PARTS, Settings, inapplicable
from ecc_jax.training import checkpoints, plateau, step
from ecc_jax.training.metrics import MetricsLog, Progress
from ecc_jax.training.step import TrainState
from ecc_jax.training.warm_start import inherited_weights
from ecc_jax.training.workdir import as_begun, claimed, model_of, plan, settings_and_parts

_SECONDS_A_FLUSH = 60.0


@isolation.usual_settings()
def train(
    code: Code | storage.PathLike | None = None,
    workdir: storage.PathLike | None = None,
    *,
    preset: str | None = None,
    start_from: Model | storage.PathLike | None = None,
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
        preset: The name of a bundled flagfile, whose settings the keywords override.
        start_from: A model or workdir whose weights a new run starts with, such as AECCT's
            float phase for its ternary one.
        callback: Called every `log_every` steps with the `step` and mean `loss`, and the model
            as it stands. If it returns True, the run saves and returns early.
        progress: Whether to show progress; by default only in a terminal or notebook.
        on_progress: Called every couple of seconds.
        should_stop: Polled as often; when it is true, the run saves and returns early.
        **settings: Fields of `Settings`, such as `method="ddecc", width=64, steps=20_000`.
            `backbone`, `method` and `channel` also take your own, or their `module:name`.

    Raises:
        DivergedError: The loss stopped being finite. The last good checkpoint is kept.
    """
    usual = {} if preset is None else presets.read(preset)
    code = usual.get("code") if code is None else code
    if code is None:
        raise InputError("train needs a code, or a preset that names one")
    network = plan(code, *settings_and_parts(_overridden(usual, settings)))
    steps, folder = (
        network.blueprint.settings.steps,
        None if workdir is None else storage.resolve(workdir),
    )
    network = as_begun(folder, network) if folder else network
    mesh = step.training_mesh(network.blueprint.settings)
    step.check_loss(network)
    take_steps = step.compiled_steps(network, mesh)
    is_begun = folder and processes.from_leader(lambda: checkpoints.saved_steps(folder))
    inherited = None if is_begun else inherited_weights(network, start_from)
    with contextlib.ExitStack() as stack:
        state = saver = None
        if folder:
            saver = stack.enter_context(claimed(folder, network.blueprint))
            state = processes.from_leader(lambda: checkpoints.restore(folder, network))
        state = state or step.fresh_state(network, inherited)
        if state.step < steps:
            bar = (
                contextlib.nullcontext(None)
                if progress is False
                else progress_bar("train", bool(progress))
            )
            show = stack.enter_context(bar)

            def report(now: Progress) -> None:
                if show:
                    show(now.step / steps, f"step {now.step:,}, loss {now.loss:.4g}")
                on_progress(now)

            hooks = _Hooks(report, should_stop, callback)
            state = _run(network, folder, saver, take_steps, devices.replicate(state, mesh), hooks)
    return model_of(network, jax.device_get(state))


class _Hooks(NamedTuple):
    on_progress: Callable[[Progress], None]
    should_stop: Callable[[], bool]
    callback: Callable[[Progress, Model], Any] | None


def _overridden(preset: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Swapping a preset's method or backbone drops the preset's settings for the old one."""
    chosen = vars(Settings()) | preset | given
    names = {name: chosen[name] if isinstance(chosen[name], str) else "own:part" for name in PARTS}
    dropped = {"code", *inapplicable(names)}
    return {name: value for name, value in preset.items() if name not in dropped} | given


def _run(
    network: Network,
    folder: storage.Path | None,
    saver: Saver | None,
    take_steps: Callable[..., Any],
    state: TrainState,
    hooks: _Hooks,
) -> TrainState:
    settings, done = network.blueprint.settings, int(state.step)
    log = processes.by_leader(lambda: MetricsLog(folder, done)) or MetricsLog(None, done)
    seconds = log.rows[-1]["seconds"] if log.rows else 0.0
    jax.block_until_ready(take_steps(state, np.int32(0)))  # compiles, outside the clock
    parts = [f"loss_{name}" for name in method_of(network.blueprint).parts(network)]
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
            time.monotonic() - began, hooks.should_stop(), began - flushed > _SECONDS_A_FLUSH
        )
        done, total, seconds = done + count, total + losses, seconds + float(took)
        pacer.record(count, took)
        if processes.is_leader():
            watch.record(done, count, losses.sum())

        rate = float(step.schedule(settings)(done - 1))
        means = total / (done - logged)
        progress = Progress(done, float(means.sum()), rate, seconds)
        if hooks.callback and (done % settings.log_every == 0 or done == settings.steps):
            verdict = hooks.callback(progress, model_of(network, jax.device_get(state)))
            # Only a plain yes: a callback may well end by returning a figure or a number.
            is_yes = verdict is True or (getattr(verdict, "dtype", "") == "bool" and bool(verdict))
            [stop] = processes.largest_of_all(stop or is_yes)
        saving = stop or done == settings.steps or done % settings.checkpoint_every == 0
        if saving or done % settings.log_every == 0:
            log.rows.append(progress._asdict() | dict(zip(parts, means, strict=False)))
            logged, total = done, np.zeros(1)
        if saver and (saving or overdue):
            saver.save("metrics", log.flush)
            flushed = time.monotonic()
        if folder and saver and saving:
            saver.save("state", functools.partial(checkpoints.save, folder, jax.device_get(state)))
            saved = done
        hooks.on_progress(progress)
    return state
