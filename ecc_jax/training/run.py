"""One run while it trains: its state, its metrics, and when each is saved."""

import contextlib
import dataclasses
import functools
import io
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ecc_jax import storage
from ecc_jax.errors import DivergedError, InputError
from ecc_jax.methods.method import Method
from ecc_jax.models import loading, stored
from ecc_jax.models.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runtime import processes
from ecc_jax.storage import checkpoints, documents
from ecc_jax.storage.metrics import MetricsLog, Progress
from ecc_jax.training import optimizers, plateau, step, validation, warm_start, workdir
from ecc_jax.training.plan import Job
from ecc_jax.training.step import TrainState, term_names


def snapshot_of(folder: storage.Location, step: int) -> storage.Location:
    """The saved model of a step that a job `keeps`."""
    return folder / "snapshots" / f"{step}.npz"


class Run:
    """A job at its newest checkpoint, with any workdir locked until the stack closes."""

    def __init__(self, job: Job, stack: contextlib.ExitStack) -> None:
        network, folder = job.network, job.folder
        self.settings, self._network, self._folder = network.config.settings, network, folder
        self._whose, self._keeps = f"{job.name}: " if job.name else "", job.keeps
        self._dataset = job.dataset
        self.error: DivergedError | None = None
        saved, self._saver = None, None
        is_begun = folder and processes.from_leader(lambda: checkpoints.saved_steps(folder))
        first, digest = (
            (Model(network, None, 0), "")
            if is_begun
            else warm_start.first_model(network, job.start_from)
        )
        weights, first = (
            first.weights,
            dataclasses.replace(first, options={**first.options, **job.options}),
        )
        if folder:
            source = job.start_from and {
                "name": warm_start.name_of(job.start_from, folder),
                "weights": digest,
            }
            self._saver = stack.enter_context(
                workdir.claimed(
                    folder,
                    network,
                    job.accept_changes,
                    job.options,
                    start_from=source,
                    **first.facts(),
                )
            )
            saved = processes.from_leader(lambda: loading.last_checkpoint(folder, network))
            document = processes.from_leader(lambda: documents.read_model(folder).document)
            first = loading.without_weights(network, document, folder)
        self._first = dataclasses.replace(first, options={**first.options, **job.options})
        self.state = (
            _resumed(network, saved, folder)
            if saved and folder
            else jax.device_get(step.fresh_state(network, weights))
        )
        self._logged = self._saved = self.done
        self._log = processes.by_leader(lambda: MetricsLog(folder, self.done)) or MetricsLog(
            None, 0
        )
        self._seconds = self._log.rows[-1]["seconds"] if self._log.rows else 0.0
        self._best = processes.from_leader(
            lambda: loading.best_weights(folder, self.model()) if folder else None
        )
        self._losses, self._watch = np.zeros(1), plateau.Watch(network, self._whose, job.dataset)

    @property
    def done(self) -> int:
        """The steps taken."""
        return int(self.state.step)

    def model(self) -> Model:
        """The model as it stands. It decodes with the moving average, if one is kept."""
        weights = self.state.weights if self.state.average is None else self.state.average
        return dataclasses.replace(
            self._first, weights=weights, step=self.done, metrics=tuple(self._log.rows)
        )

    def outcome(self) -> Model:
        """What the run ends with: that model, or the best one if it keeps that."""
        if not self._best:
            return self.model()
        return dataclasses.replace(self.model(), weights=self._best[0], step=self._best[1])

    def steps_due(self) -> int:
        """The steps to the next row, checkpoint or the end; 0 once it is over."""
        settings = self.settings
        periods = filter(
            None, [settings.checkpoint_every, settings.log_every, settings.validate_every]
        )
        left = 0 if self.error else self.settings.steps - self.done
        ahead = [kept - self.done for kept in self._keeps if kept > self.done]
        return min(left, *ahead, *(period - self.done % period for period in periods))

    def next_frames(self, count: int) -> tuple[Any, ...]:
        """The arrays of its dataset for so many steps; none if it draws fresh frames."""
        return self._dataset.of_steps(self.settings, self.done, count) if self._dataset else ()

    def is_at_a_row(self) -> bool:
        """Whether a row of metrics falls on this step."""
        return self.done % self.settings.log_every == 0 or self.done == self.settings.steps

    def record(
        self, state: TrainState, losses: Float[np.ndarray, "parts"], seconds: float
    ) -> Progress | None:
        """Takes the state after some steps, and their summed loss. None if it has diverged."""
        if not np.isfinite(losses).all():
            saved = self._saved
            kept = f"the checkpoint of step {saved} is kept" if saved else "nothing was saved yet"
            self.error = DivergedError(
                f"{self._whose}the loss was not finite by step {int(state.step)}; {kept}. "
                "Try a lower learning_rate, or gradient_clip"
            )
            return None
        count, self.state = int(state.step) - self.done, state
        self._losses, self._seconds = self._losses + losses, self._seconds + seconds
        if processes.is_leader():
            self._watch.record(self.done, count, losses.sum())
        rate = optimizers.learning_rate(self.settings.hyperparameters(), self.done - 1, np)
        rate = rate if optimizers.follows_schedule(self._network.config) else np.nan
        return Progress(self.done, float(self._means().sum()), float(rate), self._seconds)

    def write(self, now: Progress, checkpoint: bool, flush: bool) -> None:
        """Logs and saves what is due, and a checkpoint or the metrics in any case if asked."""
        settings = self.settings
        checkpoint |= self.done == settings.steps or self.done % settings.checkpoint_every == 0
        rates = self._validated() if validation.is_due(settings, self.done) else {}
        if checkpoint or rates or self.is_at_a_row():
            self._log.rows.append(now._asdict() | self._terms() | rates)
            self._logged, self._losses = self.done, np.zeros(1)
        if self._folder and self.done in self._keeps:
            self._save_model(snapshot_of(self._folder, self.done))
        try:
            if self._saver and (checkpoint or flush):
                self._saver.save("metrics", self._log.flush)
        finally:  # The rows go first so that a kill loses none, but must never cost the weights.
            if self._folder and self._saver and checkpoint:
                save = functools.partial(checkpoints.save, self._folder, self.state)
                self._saver.save("state", save)
                self._saved = self.done

    def _terms(self) -> dict[str, float]:
        """The mean of each term; a lone one would only repeat the loss, unless a user named it."""
        names, part = term_names(self._network.shape()), self._network.config.own.method
        if len(names) == 1 and not (part and part.extends(Method)):
            return {}
        return {f"loss_{name}": float(it) for name, it in zip(names, self._means(), strict=True)}

    def _validated(self) -> dict[str, float]:
        rates = validation.measure(model := self.model())
        ber = rates["validation_ber"]
        if self.settings.keep_best and (not self._best or ber <= self._best[2]):
            self._best = model.weights, self.done, ber
            if self._folder:
                self._save_model(self._folder / loading.BEST_FILE, ber=ber)
        return rates

    def _save_model(self, path: storage.Location, **facts: float) -> None:
        assert self._saver
        content = self.model().as_file(**facts)
        self._saver.save(str(path), lambda: storage.write_bytes(path, content))

    def _means(self) -> Float[np.ndarray, "parts"]:
        return self._losses / (self.done - self._logged)


def _resumed(
    network: Network, saved: checkpoints.Checkpoint, folder: storage.Location
) -> TrainState:
    """Only here does a checkpoint meet today's optimiser, and only its arrays must agree."""
    shapes = step.state_shapes(network).optimizer
    if sum(it.size * it.dtype.itemsize for it in jax.tree.leaves(shapes)) != len(saved.optimizer):
        raise InputError(
            f"{folder} holds the state of another optimizer, so it cannot go on; to train on from "
            f"its weights, give a new workdir and --start_from={folder}"
        )
    weights = stored.weights_of(network, saved.weights, folder)
    average = stored.weights_of(network, saved.average, folder) if saved.average else None
    moments = checkpoints.arrays_in(io.BytesIO(saved.optimizer), shapes)
    return TrainState(np.array(saved.step, np.int32), weights, average, moments)  # type: ignore[arg-type]
