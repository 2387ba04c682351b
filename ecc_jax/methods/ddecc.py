"""DDECC: the channel as forward diffusion, undone step by step (Choukroun and Wolf, 2023)."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ecc_jax import channels, tanner
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Received, State, static
from ecc_jax.errors import check_count
from ecc_jax.methods.method import (
    Draw,
    Inputs,
    Method,
    NeuralDecoder,
    flip_loss,
    magnitude_inputs,
    predict,
)
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.shapes import Counts, Tree, Values, Words

_LONGEST_STEP = 20


def diffusion_time(code: Code, level: Values) -> Values:
    """A whole number of steps, uniform on 1 .. m + 5."""
    return 1 + jnp.floor(level * (code.m + 5))


def failed_checks(code: Code, signal: Words) -> Counts:
    """How many checks the hard decisions fail: DDECC's stand-in for time."""
    return jnp.sum(tanner.syndrome(code, signal < 0), axis=0, dtype=jnp.int32)


def _variance_step(network: Network) -> float:
    return network.blueprint.settings.variance_step or 0.01


def build(blueprint: Blueprint) -> Network:
    """A network conditioned on the number of failed checks."""
    return Network(blueprint, "count")


def inputs(network: Network, signal: Words, sigma: Values | None = None) -> Inputs:
    """|y|, the syndrome and its weight."""
    return magnitude_inputs(network, signal)._replace(
        condition=failed_checks(network.blueprint.code, signal)
    )


def loss(network: Network, weights: Tree, draw: Draw) -> Values:
    """Cross-entropy against the flips at a random diffusion time."""
    code = network.blueprint.code
    sigma = jnp.sqrt(_variance_step(network) * diffusion_time(code, draw.level))
    signal = draw.of_zero_codeword(sigma)
    return flip_loss(predict(network, weights, inputs(network, signal)), signal)


class ReverseDiffusion(NeuralDecoder):
    """Moves the signal towards the predicted codeword until no check fails."""

    line_search: bool = static(True)
    believes_in_signal: ClassVar[bool] = True

    def init(self, received: Received) -> State:
        return super().init(received)._replace(belief=received.signal, memory=())

    def step(self, state: State) -> State:
        signal = state.belief
        failed = failed_checks(self.code, signal)
        logits = predict(self.network, self.weights, inputs(self.network, signal))
        predicted = channels.modulate((signal < 0) != (logits > 0))
        beta = _variance_step(self.network)
        cumulative = beta * (failed.astype(jnp.float32) + 1)
        move = jnp.sqrt(cumulative) * beta / (cumulative + beta) * (signal - predicted)
        if self.line_search:
            lengths = jnp.arange(1, _LONGEST_STEP + 1, dtype=jnp.float32)
            trials = signal[:, None] - lengths[:, None] * move[:, None]
            failures = failed_checks(self.code, trials.reshape(self.code.n, -1))
            move *= lengths[jnp.argmin(failures.reshape(_LONGEST_STEP, -1), axis=0)]
        return self.advance(state, signal - move, ())

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"line_search": self.line_search}


def decoder(
    network: Network, weights: Tree, *, line_search: bool = True, iterations: int | None = None
) -> NeuralDecoder:
    """At most `iterations` steps, by default one for each check."""
    code = network.blueprint.code
    iterations = code.m if iterations is None else iterations
    check_count("iterations", iterations, 0)
    return ReverseDiffusion(
        code, iterations, network=network, weights=weights, line_search=line_search
    )


METHOD = Method(build, inputs, loss, decoder)
