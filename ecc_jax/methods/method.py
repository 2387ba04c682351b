"""What every training method is: the network's inputs, a loss, and a decoder's step."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ecc_jax import channels
from ecc_jax.channels import axes
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.state import belief_of
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork, Inputs
from ecc_jax.networks.backbone import Backbone
from ecc_jax.plugins import fields
from ecc_jax.plugins.fields import option, setting, supplied
from ecc_jax.shapes import Tree, Values, Words


@dataclasses.dataclass(kw_only=True, unsafe_hash=True)
class Method:
    """Its hooks are pure functions of arrays that have the frames on their last axis."""

    code: Code = supplied()
    backbone: Backbone = supplied()
    early_exit: bool = supplied(True)
    train_ebn0: tuple[float, ...] = setting(
        (2.0, 3.0, 4.0, 5.0, 6.0, 7.0), "Eb/N0 values to train on, in dB."
    )
    train_probability: tuple[float, ...] = setting(
        (), "On the bsc or bec, the probabilities to train on in place of those."
    )
    iterations: int = option(None, "Most iterations, steps or blocks a frame.")

    lacks: ClassVar[tuple[str, ...]] = ()
    """The inherited settings that do not apply to it."""
    skip_gain: ClassVar[float] = -5.0
    """The channel skip's start. A flip's log-odds is -2 |y| / sigma^2, near -5 |y| at 4 dB."""
    believes_in_signal: ClassVar[bool] = False
    """Whether a step's belief is a denoised signal, rather than LLRs."""
    counts_calls: ClassVar[bool] = True
    """Whether a step counts as the network calls that it makes, or as 1."""
    training_calls: ClassVar[int] = 1
    """How often its loss calls the network. The runner's schedule weighs a run by it."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fields.inherit(cls)
        dataclasses.dataclass(kw_only=True, unsafe_hash=True)(cls)

    @property
    def condition(self) -> str:
        """What the network is told beside its inputs: "none", a "count" or a "scalar"."""
        return "none"

    def inputs(self, signal: Words, sigma: Values) -> Inputs:
        """What the network is shown: |y| and the syndrome, which are alike for all codewords."""
        return magnitude_inputs(self.code, signal)

    def noise_level(self, batch: Draw) -> Values:
        """Each training frame's sigma, from `batch.level`, which is uniform on [0, 1)."""
        if batch.stored:
            return batch.stored[1]
        rate, link = self.code.rate, batch.config.settings
        levels = [
            axes.PROBABILITY.ebn0(chance, rate, link.channel, link.modulation)
            for chance in self.train_probability
        ] or self.train_ebn0
        sigmas = jnp.array([channels.noise_sigma(level, rate) for level in levels], jnp.float32)
        return sigmas[(batch.level * len(levels)).astype(jnp.int32)]

    def loss_terms(self, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
        """Each frame's loss, as named terms that add up to it."""
        raise NotImplementedError

    def start(self, signal: Words, sigma: Values) -> Tree:
        """The decoder's state before its first step."""
        return signal, sigma

    def step(self, network: BoundNetwork, state: Tree) -> tuple[Tree, Words]:
        """The next state, and a belief that is negative where a bit is decided 1."""
        raise NotImplementedError

    @property
    def believes_in_llrs(self) -> bool:
        """Whether a step's belief is a logit that cross-entropy trained to estimate the LLR."""
        return False

    @property
    def usual_iterations(self) -> int:
        """The most steps of a frame, unless the decoder is given `iterations`."""
        return 1

    def check_settings(self) -> None:
        """Refuses settings that this method cannot take."""

    def check_options(self) -> None:
        """Refuses options that its decoder cannot take."""
        check_count("iterations", self.iterations, 0)

    def recorded_options(self) -> dict[str, Any]:
        """What a result file says of the decoder's options."""
        return {}


def check_step_size(step_size: float | None) -> None:
    """Refuses a decoder's step that is no size."""
    if step_size is not None and not 0 < step_size <= 10:
        raise InputError(f"step_size must be above 0 and at most 10, not {step_size}")


def magnitude_inputs(code: Code, signal: Words) -> Inputs:
    """|y| and the syndrome."""
    return Inputs(jnp.abs(signal), tanner.syndrome(code, signal < 0))


def flip_loss(logits: Float[Array, "... n frames"], signal: Words) -> Float[Array, "... frames"]:
    """The cross-entropy against the channel's flips of the zero codeword."""
    flips = jnp.broadcast_to(signal < 0, logits.shape).astype(jnp.float32)
    return jnp.mean(optax.sigmoid_binary_cross_entropy(logits, flips), axis=-2)


def corrected(signal: Words, logits: Words) -> Words:
    """The belief after the predicted flips."""
    return belief_of((signal < 0) != (logits > 0), logits)
