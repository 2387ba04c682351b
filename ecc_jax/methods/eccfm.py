"""ECCFM: a consistency model that decodes in one call, conditioned on the soft syndrome.

"Consistency Flow Model Achieves One-Step Denoising Error Correction Codes", in its anonymous
version for review. The numbers are its equations'. The ablations are at the end.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax import channels
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.decoder import Traits
from ecc_jax.decoding.state import Received, State, seeds_of
from ecc_jax.errors import check_count
from ecc_jax.methods import ddecc
from ecc_jax.methods.method import (
    Draw,
    Inputs,
    Method,
    NeuralDecoder,
    corrected,
    flip_loss,
    magnitude_inputs,
    predict,
)
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree, Values, Words

_EARLIER_TIME = 0.8
"""Algorithm 1's alpha."""
_RENOISING_TIME = 0.2


def build(blueprint: Blueprint) -> Network:
    """A network with an embedding of a scalar time; table 8 keeps DDECC's table instead."""
    is_hard = blueprint.settings.syndrome_condition == "hard"
    return Network(blueprint, "count" if is_hard else "scalar")


def inputs(network: Network, signal: Words, sigma: Values) -> Inputs:
    """|y|, the syndrome, and as the time the soft syndrome of (7) and (9)."""
    code, kind = network.blueprint.code, network.blueprint.settings.syndrome_condition
    if kind == "soft":
        time = tanner.soft_syndrome(code, 2 * signal / jnp.square(sigma))
    else:
        time = _hard_time(code, signal, kind)
    return magnitude_inputs(network, signal)._replace(condition=time)


def loss(network: Network, weights: Tree, draw: Draw) -> Float[Array, "2 frames"]:
    """Algorithm 1: the two terms of (10), at two times of one noise draw."""
    code = network.blueprint.code
    time, beta = (
        ddecc.diffusion_time(code, draw.level),
        ddecc.variance_step(draw, _usual_step(code)),
    )
    # Both go through the network as one batch: the later time first.
    sigma = jnp.sqrt(beta * jnp.concatenate([time, _EARLIER_TIME * time]))
    signal = draw.twice().of_zero_codeword(sigma)
    logits = predict(network, weights, inputs(network, signal, sigma))
    codeword_llr = -channels.modulate(signal < 0) * logits

    if network.blueprint.settings.consistency_loss == "paired":
        consistency = flip_loss(logits, signal).reshape(2, -1).sum(axis=0)  # (3)
    else:
        consistency = _vanilla_loss(network, weights, codeword_llr, signal, sigma, time)
    # (8) prints this with the opposite sign, which would reward failed checks.
    penalty = tanner.soft_syndrome(code, codeword_llr).reshape(2, -1).sum(axis=0)
    return jnp.stack([consistency, draw.numbers["regularizer_weight"] * penalty])


class Consistency(NeuralDecoder):
    """Algorithm 2: maps the signal straight to a codeword."""

    @property
    def traits(self) -> Traits:
        is_soft = self.network.blueprint.settings.syndrome_condition == "soft"
        return super().traits._replace(needs_sigma=is_soft)

    def remember(self, received: Received) -> tuple[Words, Values]:
        return received.signal, received.sigma

    def step(self, state: State) -> State:
        signal, sigma = state.memory
        logits = predict(self.network, self.weights, inputs(self.network, signal, sigma))
        belief = corrected(signal, logits)
        if self.iterations > 1:
            signal, sigma = _renoised(self.network, belief, signal)
        return self.advance(state, belief, (signal, sigma))


def decoder(network: Network, weights: Tree, *, iterations: int = 1) -> NeuralDecoder:
    """One step, or with `iterations=2` the paper's two-step sampling."""
    check_count("iterations", iterations, 0)
    return Consistency(network.blueprint.code, iterations, network=network, weights=weights)


METHOD = Method(build, inputs, loss, decoder, lambda network: ("consistency", "regularizer"))


def _usual_step(code: Code) -> float:
    return 0.01 if code.n <= 200 else 0.0025


def _hard_time(code: Code, signal: Words, kind: str) -> Array:
    """Tables 7 and 8: the failed checks, as a count or as a share."""
    count = ddecc.failed_checks(code, signal)
    return count / code.m if kind == "share" else count


def _vanilla_loss(
    network: Network, weights: Tree, codeword_llr: Words, signal: Words, sigma: Values, time: Values
) -> Values:
    """Table 8's (2): the later time's prediction is pulled to the earlier one's."""
    later, earlier = jnp.split(jax.nn.sigmoid(-codeword_llr), 2, axis=1)
    if network.blueprint.settings.consistency_loss == "moving_average":
        signal, sigma = signal[:, len(time) :], sigma[len(time) :]
        averaged = predict(network, weights["average"], inputs(network, signal, sigma))
        earlier = jax.nn.sigmoid(channels.modulate(signal < 0) * averaged)
    # The boundary condition of (5): before the first step lies the codeword itself.
    target = jnp.where(time > 1, jax.lax.stop_gradient(earlier), 0)
    return jnp.mean(jnp.square(later - target), axis=0)


def _renoised(network: Network, belief: Words, signal: Words) -> tuple[Words, Values]:
    """Table 4's next input. The frame's own magnitudes seed the noise, so decoding stays pure."""
    code = network.blueprint.code
    beta = network.blueprint.settings.variance_step or _usual_step(code)
    sigma = jnp.full_like(signal[0], (beta * _RENOISING_TIME * (code.m + 5)) ** 0.5)
    noise = jax.vmap(
        lambda seed: jax.random.normal(isolation.key_of(seed), (code.n,), jnp.float32), out_axes=1
    )(seeds_of(signal))
    return channels.modulate(belief < 0) * (1 + sigma * noise), sigma
