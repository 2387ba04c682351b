"""What every training method is: a network's inputs, a loss, and a decoder."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax import channels
from ecc_jax.channels import axes
from ecc_jax.channels.channel import Output
from ecc_jax.channels.link import Link
from ecc_jax.codes import tanner
from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, static
from ecc_jax.decoding.state import belief_of
from ecc_jax.errors import InputError
from ecc_jax.networks import own
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices
from ecc_jax.settings import Numbers
from ecc_jax.shapes import Bits, Checks, Counts, Tree, Values, Words


class Inputs(NamedTuple):
    """A network's arguments."""

    values: Words
    syndrome: Checks
    condition: Counts | Values | None = None


class Draw(struct.PyTreeNode):
    """The randomness of a training batch, before a method picks the noise level."""

    level: Values
    """Uniform on [0, 1)."""
    keys: PRNGKeyArray
    """The channel's, one a frame."""
    codewords: Bits
    numbers: Numbers
    """Where a loss reads the traced settings; the blueprint's are only stand-ins."""
    blueprint: Blueprint = static()

    def received(self, sigma: Values) -> tuple[Words, Words]:
        """The signal of the random codewords, and what it would be without noise."""
        signal, _, gain = self._transmit(self.codewords, sigma)
        symbols = channels.modulate(self.codewords)
        return signal.T, symbols if gain is None else gain.T * symbols

    def of_zero_codeword(self, sigma: Values) -> Words:
        """A signal with the magnitudes and flips of a random codeword's, as if 0 had been sent."""
        code, channel = self.blueprint.code, self.blueprint.channel
        # On a binary channel, the copies of a repeated bit can cancel.
        has_ties = code.punctured.any() or (channel.probability_scale and len(code.sent) > code.n)
        if channel.is_symmetric and not has_ties:
            return self._transmit(jnp.zeros_like(self.codewords), sigma).signal.T
        signal, _ = self.received(sigma)
        # An erased, punctured or tied bit is decided 0, so it is a flip exactly where a 1 was sent.
        return belief_of((signal < 0) != self.codewords, signal)

    def twice(self) -> "Draw":
        """The same frames, one copy after the other."""
        level, keys, codewords = (
            jnp.concatenate([leaf, leaf], -1) for leaf in (self.level, self.keys, self.codewords)
        )
        return self.replace(level=level, keys=keys, codewords=codewords)

    def _transmit(self, codewords: Bits, sigma: Values) -> Output:
        link = Link(self.blueprint.channel)
        return link.transmit(self.blueprint.code, self.keys, codewords.T, sigma)


def draw(blueprint: Blueprint, keys: PRNGKeyArray, numbers: Numbers | None = None) -> Draw:
    """One frame a key, so that a batch is the same however it is split."""
    code = blueprint.code

    def one(key: PRNGKeyArray) -> tuple[Array, ...]:
        level, noise, _, message = jax.random.split(key, 4)
        return (
            jax.random.uniform(level, (), jnp.float32),
            noise,
            jax.random.bernoulli(message, 0.5, (code.k,)),
        )

    level, noise, messages = jax.vmap(one)(keys)
    numbers = numbers or blueprint.settings.numbers()
    return Draw(level, noise, tanner.encode(code, messages.T), numbers, blueprint)


def training_sigma(draw: Draw) -> Values:
    """For each frame, the noise level of one of the `train_ebn0` or `train_probability` values."""
    rate, settings = draw.blueprint.code.rate, draw.blueprint.settings
    levels = [
        axes.PROBABILITY.ebn0(chance, rate, settings.channel, settings.modulation)
        for chance in settings.train_probability
    ] or settings.train_ebn0
    sigmas = jnp.array([channels.noise_sigma(level, rate) for level in levels], jnp.float32)
    return sigmas[(draw.level * len(levels)).astype(jnp.int32)]


class Method(NamedTuple):
    """A row of the table of methods."""

    network: Callable[[Blueprint], Network]
    inputs: Callable[[Network, Words, Values], Inputs]
    """What the network is shown of a signal and its noise level."""
    loss: Callable[[Network, Tree, Draw], Values | Float[Array, "parts frames"]]
    """Each frame's loss, or the parts that add up to it."""
    decoder: Callable[..., "NeuralDecoder"]
    """Takes the network and weights; its keywords are the options that the method offers."""
    parts: Callable[[Network], tuple[str, ...]] = lambda network: ()
    """The names under which the loss's parts are logged, if it has any."""


class NeuralDecoder(Decoder):
    """A decoder that calls a trained network."""

    network: Network = static(None)
    weights: Tree = struct.field(default=None)

    @property
    def traits(self) -> Traits:
        return Traits(reads_signal=True)

    @property
    def tuning(self) -> Tuning:
        return Tuning(devices.lanes_for(self.network.footprint, self.network.kind.least_lanes))

    def describe(self) -> dict[str, Any]:
        settings = self.network.blueprint.settings
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.weights)]
        blueprint = self.network.blueprint
        return ({"backbone_digest": own.digest(blueprint)} if blueprint.own.backbone else {}) | {
            "kind": "network",
            "name": f"{settings.method} ({settings.backbone})",
            "method": settings.method,
            "backbone": settings.backbone,
            "num_layers": settings.num_layers,
            "width": settings.width,
            "parity_form": settings.parity_form,
            "compute_dtype": settings.compute_dtype,
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(self.weights["params"])),
            "weights": hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()[:16],
            "iterations": self.iterations,
        }


def check_step_size(step_size: float | None) -> None:
    """Refuses a decoder's step that is no size."""
    if step_size is not None and not 0 < step_size <= 10:
        raise InputError(f"step_size must be above 0 and at most 10, not {step_size}")


def magnitude_inputs(network: Network, signal: Words, sigma: Values | None = None) -> Inputs:
    """|y| and the syndrome, which are the same whichever codeword was sent."""
    return Inputs(jnp.abs(signal), tanner.syndrome(network.blueprint.code, signal < 0))


def predict(network: Network, weights: Tree, inputs: Inputs) -> Words:
    """The network's outputs. Where they are logits, a positive one means the bit was flipped."""
    return jnp.asarray(network.apply(weights, *inputs))


def flip_loss(logits: Float[Array, "... n frames"], signal: Words) -> Float[Array, "... frames"]:
    """The cross-entropy against the channel's flips of the zero codeword."""
    flips = jnp.broadcast_to(signal < 0, logits.shape).astype(jnp.float32)
    return jnp.mean(optax.sigmoid_binary_cross_entropy(logits, flips), axis=-2)


def corrected(signal: Words, logits: Words) -> Words:
    """The belief after the predicted flips."""
    return belief_of((signal < 0) != (logits > 0), logits)
