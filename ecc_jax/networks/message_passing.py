"""Belief propagation with learned weights; a block is one iteration, and it starts out as BP.

It passes the log-odds that each bit was *not* flipped, and a failed check negates what it
sends. That is BP on the signed LLRs, seen through |y| and the syndrome.
"""

from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax import channels
from ecc_jax.codes import Code, tanner
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.dropout import Dropout
from ecc_jax.plugins import fields
from ecc_jax.plugins.fields import setting
from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Counts, Messages, Tree, Words

_PATTERNS = 128


class Beliefs(NamedTuple):
    """The hidden state."""

    channel: Words
    checks: Float[Array, "m frames"]
    messages: list[Messages]
    """By groups of checks; or for the layered schedule, one array by layers."""
    total: Words
    prior: Words | None
    """In layers, the part of the total that no check has sent."""
    turns: Counts
    """The iterations so far, which only `memory_spread` counts."""


class _Weights(NamedTuple):
    sharpness: Float[Array, ""]
    damping: Float[Array, ""]
    gains: Float[Array, "degree checks"]

    def replies(
        self, incoming: Messages, present: Any, signs: Float[Array, "checks frames"], old: Messages
    ) -> Messages:
        replies = tanner.sum_product(incoming * self.sharpness, present)
        return replies * self.gains[..., None] * signs[None] + self.damping * old


class Iteration(nn.Module):
    """One iteration. Every parameter starts at 0, where it changes nothing."""

    code: Code
    num_layers: int
    schedule: str
    check_gain: float
    memory_spread: float

    @nn.compact
    def __call__(self, beliefs: Beliefs) -> Beliefs:
        code, columns = self.code, tanner.graph(self.code).columns

        def learned(name: str, *shape: int) -> Array:
            return self.param(name, nn.initializers.zeros, shape, jnp.float32)

        sharpness, damping = jnp.exp(learned("sharpness")), learned("damping")
        # Finer weights see fewer errors each, so they are made to move more slowly.
        gains = self.check_gain * jnp.exp(
            learned("gain")
            + 0.3 * (learned("check_gains", 1, code.m) + learned("bit_gains", code.n)[columns])
            + 0.1 * learned("edge_gains", *columns.shape)
        )
        prior = beliefs.channel * jnp.exp(learned("channel_gain"))
        if self.memory_spread:
            shares = _memory_shares(code.n)[:, beliefs.turns // self.num_layers % _PATTERNS]
            prior += self.memory_spread * shares * (beliefs.total - prior)
            beliefs = beliefs._replace(turns=beliefs.turns + 1)
        update = _in_layers if self.schedule == "layered" else _flooding
        return update(code, _Weights(sharpness, damping, gains), beliefs, prior)


def _memory_shares(n: int) -> Float[Array, "n patterns"]:
    """Fixed once and for all, since stored weights were trained with them."""
    shares = np.random.RandomState(0).uniform(-0.75, 1.25, (_PATTERNS, n))
    shares[0] = 0
    return jnp.asarray(shares.T, jnp.float32)


def _flooding(code: Code, weights: _Weights, beliefs: Beliefs, prior: Words) -> Beliefs:
    groups, graph = tanner.degree_groups(code)
    messages = []
    for group, old in zip(groups, beliefs.messages, strict=True):
        incoming = tanner.take(beliefs.total, graph.columns[group]) - old
        signs, own = tanner.take(beliefs.checks, group[1]), weights.gains[group]
        messages.append(
            weights._replace(gains=own).replies(incoming, graph.has_column[group], signs, old)
        )
    total = prior + tanner.sum_at_bits(graph, _joined(messages))
    return beliefs._replace(messages=messages, total=total)


def _in_layers(code: Code, weights: _Weights, beliefs: Beliefs, prior: Words) -> Beliefs:
    assert beliefs.prior is not None
    checks, bits = tanner.layers(code, is_even=True)
    checks = np.minimum(checks, code.m - 1)

    def update(total: Words, layer: Tree) -> tuple[Words, Messages]:
        columns, gains, signs, old = layer
        incoming = total.at[columns].get(mode="clip") - old
        new = weights._replace(gains=gains).replies(incoming, columns < code.n, signs, old)
        return total.at[columns].add(new - old, mode="drop"), new

    gains = jnp.where(bits < code.n, weights.gains[:, checks].swapaxes(0, 1), 0)
    layers = bits, gains, tanner.take(beliefs.checks, checks), beliefs.messages[0]
    total, messages = jax.lax.scan(update, beliefs.total + prior - beliefs.prior, layers)
    return beliefs._replace(messages=[messages], total=total, prior=prior)


def _joined(groups: list[Messages]) -> Float[Array, "slots frames"]:
    flat = [group.reshape(-1, group.shape[-1]) for group in groups]
    return materialise(jnp.concatenate(list(map(materialise, flat)))) if flat[1:] else flat[0]


class MessagePassing(Backbone):
    """`num_layers` iterations, each with its own weights. The width only sizes a condition."""

    schedule: str = setting(
        "flooding",
        "Whether an iteration updates all checks at once, or layer after layer.",
        choices=("flooding", "layered"),
    )
    check_gain: float = setting(
        1.0,
        "The factor on the checks' messages before training; a redundant graph needs a low one.",
        least=1e-3,
    )
    memory_spread: float = setting(
        0.0,
        "From the second repeat on, each bit keeps a share of its last belief that varies this "
        "widely by bit and repeat, which frees a frame that is stuck; 0 keeps none.",
        least=0,
        below=1,
    )

    block_loss = "every"
    follows_edges = True
    has_light_blocks = True
    least_lanes = 2 * tanner.LEAST_LANES

    @property
    def footprint(self) -> int:
        return 3 * tanner.graph(self.code).columns.size

    def setup(self) -> None:
        self.blocks = [fields.made(Iteration, vars(self)) for _ in range(self.num_layers)]
        self.output_gain = self.param("output_gain", nn.initializers.ones, (), jnp.float32)

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Beliefs:
        """The channel's LLRs as they would be at 4 dB, so that no noise level is needed."""
        code = self.code
        channel = (
            jnp.abs(values)
            * jnp.mean(scale, axis=0)[None]
            * 2
            / channels.noise_sigma(4, code.rate) ** 2
        )
        prior = channel if self.schedule == "layered" else None
        turns = jnp.zeros(values.shape[1], jnp.int32)
        return Beliefs(channel, checks, self.first_messages(len(turns)), channel, prior, turns)

    @nn.nowrap
    def first_messages(self, frames: int) -> list[Messages]:
        """What the checks have said before the first iteration."""
        if self.schedule == "layered":
            _, bits = tanner.layers(self.code, is_even=True)
            return [jnp.zeros((*bits.shape, frames), jnp.float32)]
        groups, graph = tanner.degree_groups(self.code)
        return [jnp.zeros((*graph.columns[group].shape, frames), jnp.float32) for group in groups]

    def block(self, hidden: Beliefs, index: int, dropout: Dropout) -> Beliefs:
        if self.is_initializing():
            return self.blocks[index](hidden)
        every = [block.variables for block in self.blocks]
        weights = jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *every)
        return cast(Beliefs, fields.made(Iteration, vars(self), parent=None).apply(weights, hidden))

    def read(self, hidden: Beliefs) -> Words:
        return -self.output_gain * hidden.total
