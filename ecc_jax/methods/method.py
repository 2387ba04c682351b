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

from ecc_jax import channels, tanner
from ecc_jax.decoding.decoder import Decoder, belief_of, static
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices
from ecc_jax.shapes import Checks, Counts, Tree, Values, Words


class Inputs(NamedTuple):
    """A network's arguments."""

    values: Words
    syndrome: Checks
    condition: Counts | Values | None = None


class Draw(NamedTuple):
    """The randomness of a training batch, before a method picks the noise level."""

    level: Values
    """Uniform on [0, 1)."""
    noise: Words
    fading: Words
    symbols: Words
    """Random codewords as +-1. Methods that see only |y| and the syndrome do not need them."""

    def of_zero_codeword(self, sigma: Values) -> Words:
        """What is received when the zero codeword is sent."""
        return self.fading + sigma * self.noise


def draw(blueprint: Blueprint, keys: PRNGKeyArray) -> Draw:
    """One frame a key, so that a batch is the same however it is split."""
    code = blueprint.code

    def one(key: PRNGKeyArray) -> tuple[Array, ...]:
        level, noise, fading, message = jax.random.split(key, 4)
        fades = blueprint.settings.channel == "rayleigh"
        return (
            jax.random.uniform(level, (), jnp.float32),
            jax.random.normal(noise, (code.n,), jnp.float32),
            channels.draw_fading(fading, (code.n,)) if fades else jnp.ones(code.n, jnp.float32),
            jax.random.bernoulli(message, 0.5, (code.k,)),
        )

    level, noise, fading, messages = jax.vmap(one, out_axes=-1)(keys)
    return Draw(level, noise, fading, channels.modulate(tanner.encode(code, messages)))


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
    def reads_signal(self) -> bool:
        return True

    @property
    def footprint(self) -> int:
        return self.network.footprint

    @property
    def micro_batch(self) -> int:
        """How many frames one network call takes."""
        return devices.lanes_for(self.footprint, self.network.kind.least_lanes)

    @property
    def pool_size(self) -> int:
        return self.lanes or self.micro_batch

    def describe(self) -> dict[str, Any]:
        settings = self.network.blueprint.settings
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.weights)]
        return {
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
