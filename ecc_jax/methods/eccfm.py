"""ECCFM: a consistency model that decodes in one call, conditioned on the soft syndrome.

"Consistency Flow Model Achieves One-Step Denoising Error Correction Codes", in its anonymous
version for review. The numbers are its equations'. The ablations are at the end.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

from ecc_jax import channels
from ecc_jax.codes import tanner
from ecc_jax.decoding.state import seeds_of
from ecc_jax.errors import InputError
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork, Inputs
from ecc_jax.methods.ddecc import Diffusion, failed_checks
from ecc_jax.methods.method import corrected, flip_loss
from ecc_jax.plugins.fields import setting, supplied
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Values, Words


class ECCFM(Diffusion):
    """Maps every time of a trajectory to its codeword; `iterations=2` is two-step sampling."""

    syndrome_condition: str = setting(
        "soft",
        "What stands in for time: the soft syndrome; or the failed checks, through DDECC's table "
        "(hard), or through the soft syndrome's layers as a share of all checks or as a count.",
        choices=("soft", "hard", "share", "count"),
    )
    regularizer_weight: float = setting(
        0.01, "Weight of the soft-syndrome loss.", least=0, traced=True
    )
    consistency_loss: str = setting(
        "paired",
        "Match both noise levels to the codeword, or one to the other's own or averaged network.",
        choices=("paired", "vanilla", "moving_average"),
    )
    ema_decay: float = supplied(0.0)

    training_calls = 2
    alpha: ClassVar[float] = 0.8
    """Algorithm 1's earlier time, as a share of the later one."""
    renoising_time: ClassVar[float] = 0.2
    """Where the second step begins, as a share of the longest time."""

    @property
    def condition(self) -> str:
        return "count" if self.syndrome_condition == "hard" else "scalar"

    @property
    def published_beta(self) -> float:
        return 0.01 if self.code.n <= 200 else 0.0025

    def inputs(self, signal: Words, sigma: Values) -> Inputs:
        """|y|, the syndrome, and as the time the soft syndrome of (7) and (9)."""
        if self.syndrome_condition == "soft":
            time = tanner.soft_syndrome(self.code, 2 * signal / jnp.square(sigma))
        else:
            time = failed_checks(self.code, signal)
            time = time / self.code.m if self.syndrome_condition == "share" else time
        return super().inputs(signal, sigma)._replace(condition=time)

    def loss_terms(self, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
        """Algorithm 1: (10)'s `consistency` and `regularizer`, at two times of one noise draw."""
        later = self.noise_level(batch)
        # Both go through the network as one batch, the later time first.
        sigma = jnp.concatenate([later, self.alpha**0.5 * later])
        signal = batch.twice().of_zero_codeword(sigma)
        logits = network(*self.inputs(signal, sigma))
        codeword_llr = -channels.modulate(signal < 0) * logits
        if self.consistency_loss == "paired":
            consistency = flip_loss(logits, signal).reshape(2, -1).sum(axis=0)  # (3)
        else:
            consistency = self._vanilla_loss(network, codeword_llr, signal, sigma)
        # (8) prints this with the opposite sign, which would reward failed checks.
        penalty = tanner.soft_syndrome(self.code, codeword_llr).reshape(2, -1).sum(axis=0)
        return {"consistency": consistency, "regularizer": self.regularizer_weight * penalty}

    def step(
        self, network: BoundNetwork, state: tuple[Words, Values]
    ) -> tuple[tuple[Words, Values], Words]:
        """Algorithm 2: from a signal and its sigma straight to a codeword."""
        signal, sigma = state
        belief = corrected(signal, network(*self.inputs(signal, sigma)))
        return self.renoised(belief, signal) if self.iterations > 1 else state, belief

    def renoised(self, belief: Words, signal: Words) -> tuple[Words, Values]:
        """Table 4's next state. The frame's magnitudes seed the noise, so decoding stays pure."""
        n, m = self.code.n, self.code.m
        sigma = jnp.full_like(signal[0], (self.beta * self.renoising_time * (m + 5)) ** 0.5)
        noise = jax.vmap(
            lambda seed: jax.random.normal(isolation.key_of(seed), (n,), jnp.float32), out_axes=1
        )(seeds_of(signal))
        return channels.modulate(belief < 0) * (1 + sigma * noise), sigma

    def check_settings(self) -> None:
        if self.consistency_loss == "moving_average" and not self.ema_decay:
            raise InputError("consistency_loss=moving_average needs an ema_decay above 0")

    def _vanilla_loss(
        self, network: BoundNetwork, codeword_llr: Words, signal: Words, sigma: Values
    ) -> Values:
        """Table 8's (2): the later time's prediction is pulled to the earlier one's."""
        later, earlier = jnp.split(jax.nn.sigmoid(-codeword_llr), 2, axis=1)
        frames = later.shape[1]
        if self.consistency_loss == "moving_average":
            averaged = network.averaged()(*self.inputs(signal[:, frames:], sigma[frames:]))
            earlier = jax.nn.sigmoid(channels.modulate(signal[:, frames:] < 0) * averaged)
        # The boundary condition of (5): before the first step lies the codeword itself.
        is_first_step = jnp.square(sigma[:frames]) < 1.5 * self.beta
        target = jnp.where(is_first_step, 0, jax.lax.stop_gradient(earlier))
        return jnp.mean(jnp.square(later - target), axis=0)
