"""DDECC: the channel as forward diffusion, undone step by step.

Y. Choukroun and L. Wolf, "Denoising Diffusion Error Correction Codes", arXiv:2209.13533.
The numbers are its equations'. Where the authors' program differs, we follow that.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax import channels
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.decoder import Traits, static
from ecc_jax.decoding.state import Received, State
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.method import (
    Draw,
    Inputs,
    Method,
    NeuralDecoder,
    check_step_size,
    flip_loss,
    magnitude_inputs,
    predict,
)
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.shapes import Counts, Tree, Values, Words

VARIANCE_STEP = 0.01
_LONGEST_STEP, _SEARCH_POINTS = 20.0, 20


def failed_checks(code: Code, signal: Words) -> Counts:
    """Section 4.3's e: how many checks the hard decisions fail, which stands in for the time."""
    return jnp.sum(tanner.syndrome(code, signal < 0), axis=0, dtype=jnp.int32)


def build(blueprint: Blueprint) -> Network:
    """A network conditioned on the number of failed checks."""
    return Network(blueprint, "count")


def inputs(network: Network, signal: Words, sigma: Values | None = None) -> Inputs:
    """|y|, the syndrome and its weight."""
    return magnitude_inputs(network, signal)._replace(
        condition=failed_checks(network.blueprint.code, signal)
    )


def diffusion_time(code: Code, level: Values) -> Values:
    """A whole number of steps t, uniform on 1 .. m + 5; the paper stops at n - k."""
    return 1 + jnp.floor(level * (code.m + 5))


def variance_step(draw: Draw, published: float = VARIANCE_STEP) -> Float[Array, ""]:
    """(7): beta, the variance that a step of the forward process adds."""
    chosen = draw.numbers["variance_step"]
    return jnp.where(chosen > 0, chosen, published)


def loss(network: Network, weights: Tree, draw: Draw) -> Values:
    """Algorithm 1: the cross-entropy against the flips, at a random time."""
    time = diffusion_time(network.blueprint.code, draw.level)
    signal = draw.of_zero_codeword(jnp.sqrt(variance_step(draw) * time))  # (8)
    return flip_loss(predict(network, weights, inputs(network, signal)), signal)  # (13)


def step_share(failed: Counts, beta: float) -> Values:
    """(9): the share of the noise that one step removes, at the time e + 1; the paper has e."""
    cumulative = beta * (failed.astype(jnp.float32) + 1)
    return jnp.sqrt(cumulative) * beta / (cumulative + beta)


class ReverseDiffusion(NeuralDecoder):
    """Algorithm 2: moves the signal towards the predicted codeword until no check fails."""

    line_search: bool = static(True)
    longest_step: float = static(_LONGEST_STEP)
    search_points: int = static(_SEARCH_POINTS)
    step_size: float | None = static(None)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(believes_in_signal=True)

    def init(self, received: Received) -> State:
        return super().init(received)._replace(belief=received.signal, memory=())

    def step(self, state: State) -> State:
        move, length = self.move(state.belief)
        return self.advance(state, state.belief - length * move, ())

    def move(self, signal: Words) -> tuple[Words, Values]:
        """The fixed step, and how many times as far to go."""
        noise = signal - self._predicted(signal)  # (14)
        beta = self.step_size or self.network.blueprint.settings.variance_step or VARIANCE_STEP
        move = step_share(failed_checks(self.code, signal), beta) * noise  # (15)
        if not self.line_search:
            return move, jnp.ones(signal.shape[1], jnp.float32)
        lengths = jnp.asarray(np.linspace(1, self.longest_step, self.search_points), jnp.float32)
        trials = signal[:, None] - lengths[:, None] * move[:, None]
        failures = failed_checks(self.code, trials.reshape(self.code.n, -1))
        return move, lengths[jnp.argmin(failures.reshape(len(lengths), -1), axis=0)]  # (16)

    def _predicted(self, signal: Words) -> Words:
        logits = predict(self.network, self.weights, inputs(self.network, signal))
        predicted = channels.modulate((signal < 0) != (logits > 0))
        if self.early_exit:
            return predicted
        # Adds 0, so that the hard prediction takes the gradient of a soft one.
        soft = -channels.modulate(signal < 0) * jnp.tanh(logits / 2)
        return predicted + (soft - jax.lax.stop_gradient(soft))

    def describe(self) -> dict[str, Any]:
        search = {"longest_step": self.longest_step, "search_points": self.search_points}
        is_usual = (*search.values(),) == (_LONGEST_STEP, _SEARCH_POINTS)
        size = {} if self.step_size is None else {"step_size": self.step_size}
        options = {"line_search": self.line_search} | size | ({} if is_usual else search)
        return super().describe() | options


def decoder(
    network: Network,
    weights: Tree,
    *,
    line_search: bool = True,
    iterations: int | None = None,
    longest_step: float = _LONGEST_STEP,
    search_points: int = _SEARCH_POINTS,
    step_size: float | None = None,
) -> NeuralDecoder:
    """At most `iterations` steps, by default one for each check.

    The line search tries `search_points` lengths, evenly spaced from 1 to `longest_step`.
    `step_size` is the variance that a step undoes; by default the training's `variance_step`.
    """
    code = network.blueprint.code
    iterations = code.m if iterations is None else iterations
    check_count("iterations", iterations, 0)
    check_count("search_points", search_points, 2, 4096)
    if not 1 <= longest_step < math.inf:
        raise InputError(f"longest_step must be finite and at least 1, not {longest_step}")
    if not line_search and (longest_step, search_points) != (_LONGEST_STEP, _SEARCH_POINTS):
        raise InputError("longest_step and search_points apply only to the line search")
    check_step_size(step_size)
    return ReverseDiffusion(
        code,
        iterations,
        network=network,
        weights=weights,
        line_search=line_search,
        longest_step=float(longest_step),
        search_points=int(search_points),
        step_size=step_size,
    )


METHOD = Method(build, inputs, loss, decoder)
