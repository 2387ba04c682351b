"""One run's books while it trains: its state, its metrics and when each is saved."""

import functools

import numpy as np
from jaxtyping import Float

from ecc_jax.errors import DivergedError
from ecc_jax.methods.method import Method
from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runtime import processes, storage
from ecc_jax.runtime.saving import Saver
from ecc_jax.training import checkpoints, optimizers, plateau, snapshots, validation
from ecc_jax.training.metrics import MetricsLog, Progress
from ecc_jax.training.step import TrainState, term_names
from ecc_jax.training.workdir import Heritage, model_of


class Run:
    """A run from its state at the start; without a folder, nothing is written."""

    def __init__(
        self,
        network: Network,
        state: TrainState,
        folder: storage.Location | None,
        saver: Saver | None,
        name: str = "",
        keeps: tuple[int, ...] = (),
        heritage: Heritage | None = None,
    ) -> None:
        self.settings, self.state = network.blueprint.settings, state
        self.error: DivergedError | None = None
        self._network, self._folder, self._saver = network, folder, saver
        self._whose, self._keeps = f"{name}: " if name else "", keeps
        self._heritage = heritage
        self._logged = self._saved = self.done
        self._log = processes.by_leader(lambda: MetricsLog(folder, self.done)) or MetricsLog(
            None, 0
        )
        self._seconds = self._log.rows[-1]["seconds"] if self._log.rows else 0.0
        self._best = processes.from_leader(
            lambda: validation.restore(folder, network, self._log.rows) if folder else None
        )
        self._losses, self._watch = np.zeros(1), plateau.Watch(network, self._whose)

    @property
    def done(self) -> int:
        """The steps taken."""
        return int(self.state.step)

    def model(self) -> Model:
        """The model as it stands."""
        return model_of(self._network, self.state, self._log.rows, None, self._heritage)

    def outcome(self) -> Model:
        """What the run ends with: that model, or the best one if it keeps that."""
        return model_of(self._network, self.state, self._log.rows, self._best, self._heritage)

    def steps_due(self) -> int:
        """The steps to the next row, checkpoint or the end; 0 once it is over."""
        settings = self.settings
        periods = filter(
            None, [settings.checkpoint_every, settings.log_every, settings.validate_every]
        )
        left = 0 if self.error else self.settings.steps - self.done
        ahead = [step - self.done for step in self._keeps if step > self.done]
        return min(left, *ahead, *(period - self.done % period for period in periods))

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
        rate = optimizers.learning_rate(self.settings.numbers(), self.done - 1, np)
        rate = rate if optimizers.follows_schedule(self._network.blueprint) else np.nan
        return Progress(self.done, float(self._means().sum()), float(rate), self._seconds)

    def write(self, now: Progress, checkpoint: bool, flush: bool) -> None:
        """Logs and saves what is due, and a checkpoint or the metrics in any case if asked."""
        settings = self.settings
        checkpoint |= self.done == settings.steps or self.done % settings.checkpoint_every == 0
        rates = self._validated() if validation.is_due(settings, self.done) else {}
        if checkpoint or rates or self.is_at_a_row():
            self._log.rows.append(now._asdict() | self._terms() | rates)
            self._logged, self._losses = self.done, np.zeros(1)
        if self._folder and self._saver and self.done in self._keeps:
            path = snapshots.path_of(self._folder, self.done)
            self._saver.save(
                str(path), functools.partial(snapshots.save, path, self.model().weights)
            )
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
        names, part = term_names(self._network.shape()), self._network.blueprint.own.method
        if len(names) == 1 and not (part and part.extends(Method)):
            return {}
        return {f"loss_{name}": float(it) for name, it in zip(names, self._means(), strict=True)}

    def _validated(self) -> dict[str, float]:
        rates = validation.measure(model := self.model())
        ber = rates["validation_ber"]
        if self.settings.keep_best and (not self._best or ber <= self._best.ber):
            self._best = validation.Best(model.weights, self.done, ber)
            if self._folder and self._saver:
                self._saver.save(
                    "best", functools.partial(validation.save, self._folder, self._best)
                )
        return rates

    def _means(self) -> Float[np.ndarray, "parts"]:
        return self._losses / (self.done - self._logged)
