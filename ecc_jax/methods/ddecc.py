"""DDECC: the channel as forward diffusion, undone step by step.

Y. Choukroun and L. Wolf, "Denoising Diffusion Error Correction Codes", arXiv:2209.13533.
The numbers are its equations'. Where the authors' code differs, we follow that.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecc_jax import channels
from ecc_jax.codes import Code, tanner
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork, Inputs
from ecc_jax.methods.method import Method, check_step_size, flip_loss
from ecc_jax.plugins.fields import option, setting
from ecc_jax.shapes import Counts, Values, Words

VARIANCE_STEP = 0.01
_USUAL_SEARCH = 20.0, 20


def failed_checks(code: Code, signal: Words) -> Counts:
    """Section 4.3's e: how many checks the hard decisions fail, which stands in for the time."""
    return jnp.sum(tanner.syndrome(code, signal < 0), axis=0, dtype=jnp.int32)


def step_share(failed: Counts, beta: float) -> Values:
    """(9): the share of the noise that one step removes, at the time e + 1; the paper has e."""
    cumulative = beta * (failed.astype(jnp.float32) + 1)
    return jnp.sqrt(cumulative) * beta / (cumulative + beta)


class Diffusion(Method):
    """The forward process, which ECCFM trains on too."""

    variance_step: float = setting(
        0.0,
        "Noise variance added a diffusion step; 0 is the paper's choice for the code.",
        least=0,
        traced=True,
    )

    lacks = "train_ebn0", "train_probability"

    @property
    def beta(self) -> Any:
        """(7): the variance that a step adds."""
        if isinstance(self.variance_step, float):
            return self.variance_step or self.published_beta
        return jnp.where(self.variance_step > 0, self.variance_step, self.published_beta)

    @property
    def published_beta(self) -> float:
        """What a `variance_step` of 0 stands for."""
        return VARIANCE_STEP

    def noise_level(self, batch: Draw) -> Values:
        """(8), after a whole number of steps t, uniform on 1 .. m + 5; the paper stops at n - k."""
        time = 1 + jnp.floor(batch.level * (self.code.m + 5))
        return jnp.sqrt(self.beta * time)


class DDECC(Diffusion):
    """Predicts the flips given the number of failed checks, and moves the signal to undo them.

    Its decoder takes at most `iterations` steps, by default one for each check. The line search
    tries `search_points` lengths, evenly spaced from 1 to `longest_step`. `step_size` is the
    variance that a step undoes, which is by default the training's.
    """

    line_search: bool = option(True, "Search for each step's length.")
    longest_step: float = option(_USUAL_SEARCH[0], "Where that search ends.")
    search_points: int = option(_USUAL_SEARCH[1], "How many lengths it tries.")
    step_size: float | None = option(None, "The variance of a step; the training's unless set.")

    condition = "count"
    believes_in_signal = True

    def inputs(self, signal: Words, sigma: Values | None = None) -> Inputs:
        """|y|, the syndrome and its weight. The decoder passes no sigma."""
        syndrome = tanner.syndrome(self.code, signal < 0)
        return Inputs(jnp.abs(signal), syndrome, failed_checks(self.code, signal))

    def loss_terms(self, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
        """Algorithm 1: the term `flips`, which is the cross-entropy (13) at a random time."""
        signal = batch.of_zero_codeword(self.noise_level(batch))
        return {"flips": flip_loss(network(*self.inputs(signal, None)), signal)}

    def start(self, signal: Words, sigma: Values) -> Words:
        """The state is the signal itself."""
        return signal

    def step(self, network: BoundNetwork, signal: Words) -> tuple[Words, Words]:
        """One turn of algorithm 2."""
        move = self.move(network, signal)
        signal = signal - self.step_length(signal, move) * move
        return signal, signal

    def move(self, network: BoundNetwork, signal: Words) -> Words:
        """(15): what a step of length 1 subtracts from the signal."""
        share = step_share(failed_checks(self.code, signal), self.step_size or self.beta)
        return share * self.predicted_noise(network, signal)

    def predicted_noise(self, network: BoundNetwork, signal: Words) -> Words:
        """(14): the signal minus the predicted codeword."""
        logits = network(*self.inputs(signal, None))
        predicted = channels.modulate((signal < 0) != (logits > 0))
        if not self.early_exit:
            # Adds 0, so that the hard prediction takes the gradient of a soft one.
            soft = -channels.modulate(signal < 0) * jnp.tanh(logits / 2)
            predicted += soft - jax.lax.stop_gradient(soft)
        return signal - predicted

    def step_length(self, signal: Words, move: Words) -> Values:
        """(16): the multiple of the move that leaves the fewest checks failed."""
        if not self.line_search:
            return jnp.ones(signal.shape[1], jnp.float32)
        lengths = jnp.asarray(np.linspace(1, self.longest_step, self.search_points), jnp.float32)
        trials = signal[:, None] - lengths[:, None] * move[:, None]
        failures = failed_checks(self.code, trials.reshape(self.code.n, -1))
        return lengths[jnp.argmin(failures.reshape(len(lengths), -1), axis=0)]

    @property
    def usual_iterations(self) -> int:
        return self.code.m

    def check_options(self) -> None:
        super().check_options()
        check_count("search_points", self.search_points, 2, 4096)
        if not 1 <= self.longest_step < math.inf:
            raise InputError(f"longest_step must be finite and at least 1, not {self.longest_step}")
        if not self.line_search and (self.longest_step, self.search_points) != _USUAL_SEARCH:
            raise InputError("longest_step and search_points apply only to the line search")
        check_step_size(self.step_size)

    def recorded_options(self) -> dict[str, Any]:
        search = {
            "longest_step": float(self.longest_step),
            "search_points": int(self.search_points),
        }
        size = {} if self.step_size is None else {"step_size": self.step_size}
        is_usual = (*search.values(),) == _USUAL_SEARCH
        return {"line_search": self.line_search} | size | ({} if is_usual else search)
