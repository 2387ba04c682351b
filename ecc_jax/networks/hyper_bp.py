"""Hyper-network BP (Nachmani and Wolf, 2019), and its autoregressive form ARBP (2021).

A network f reads a frame's messages and emits the weights of a small network g, which takes
the place of BP's rule at the bits. Like `MessagePassing`, both see |y| and the syndrome.
"""

import itertools
import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax import channels
from ecc_jax.codes import gf2, tanner
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.layers import Linear
from ecc_jax.networks.message_passing import Beliefs, MessagePassing
from ecc_jax.plugins.fields import setting
from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Messages, Words

_LAYERS = 4
_UNITS = 16
_LARGEST_MESSAGE = 8.2
_SNR_LEVELS, _SNR_WIDTH = 11, 64
# f's outputs are added to weights that make g BP's own tanh(message / 2). From random ones, the
# product over a BCH check's dozens of edges vanishes, and its gradient with it.
_INNER_START = 1 / 8
_OUTER_START = 0.5 / (_UNITS * _INNER_START)


class HyperBP(MessagePassing):
    """An iteration of BP, then `num_layers` - 1 that share f, whose layers have the `width`."""

    gain_pace: float = setting(
        1.0, "How many times as fast as the other weights the gains on the edges learn.", least=1e-6
    )

    lacks = "repeats", "schedule", "check_gain", "memory_spread"
    block_loss = "all"
    reads_llr = True
    follows_edges = False
    has_light_blocks = False
    least_lanes = 16

    @property
    def footprint(self) -> int:
        return _UNITS * tanner.graph(self.code).edges.size // 2

    def setup(self) -> None:
        graph = tanner.graph(self.code)
        self.layers = [Linear(self.width, use_bias=False) for _ in range(_LAYERS)]
        self.emit = Linear(
            (int(graph.has_edge.sum()) + 2) * _UNITS,
            use_bias=False,
            kernel_init=nn.initializers.normal(1e-3),
        )
        self.pair_gains = self.gains("pair_gains", len(graph.edges), *graph.edges.shape)
        self.output_gains = self.gains("output_gains", *graph.columns.shape)

    @nn.nowrap
    def gains(self, name: str, *shape: int) -> Array:
        """They start at 1. A learning rate that would move them far makes f silence BP."""
        stored = self.param(name, nn.initializers.ones, shape, jnp.float32)
        return 1 + self.gain_pace * (stored - 1)

    @nn.nowrap
    def first_messages(self, frames: int) -> list[Messages]:
        """In one group, as every iteration leaves them."""
        return [jnp.zeros((*tanner.graph(self.code).columns.shape, frames), jnp.float32)]

    def block(self, hidden: Beliefs, index: int, dropout: Dropout) -> Beliefs:
        graph = tanner.graph(self.code)
        if index:
            soft = self.bit_rule(hidden)
        else:
            soft = tanner.take(jnp.tanh(hidden.channel / 2), graph.columns)
        others = math.tanh(_LARGEST_MESSAGE / 2) * tanner.product_of_others(soft, graph.has_column)
        messages = jnp.log((1 + others) / (1 - others)) * hidden.checks[None]
        total = hidden.channel + tanner.sum_at_bits(graph, messages * self.output_gains[..., None])
        return hidden._replace(messages=[messages], total=total)

    def read(self, hidden: Beliefs) -> Words:
        return -hidden.total

    def feedback(self, beliefs: Beliefs) -> list[Float[Array, "features frames"]]:
        """What f reads beside the messages' sizes."""
        return []

    def bit_rule(self, beliefs: Beliefs) -> Float[Array, "degree m frames"]:
        """g: the soft bit that each edge carries to its check."""
        graph, frames = tanner.graph(self.code), beliefs.total.shape[1]
        messages = tanner.take(beliefs.messages[0].reshape(-1, frames), graph.edges[graph.has_edge])
        features = jnp.concatenate([jnp.abs(messages) / _LARGEST_MESSAGE, *self.feedback(beliefs)])
        for layer in self.layers:
            features = jnp.tanh(layer(features))
        emitted = self.emit(features).reshape(-1, _UNITS, frames)
        inner, outer = emitted[:-1] + _INNER_START, emitted[-1] + _OUTER_START

        # From a list of the edges to a table of each bit's, and at the end to one of each check's.
        numbers = np.cumsum(graph.has_edge).reshape(graph.edges.shape) - 1
        terms = tanner.take((inner[:-1] * messages[:, None]).reshape(len(messages), -1), numbers)
        is_other = ~np.eye(len(graph.edges), dtype=bool)[..., None] & graph.has_edge
        sums = materialise(jnp.einsum("ijn,jnu->inu", self.pair_gains * is_other, terms))
        # Units and frames as one axis: over a few frames alone, tanh would not fill a vector.
        sums += materialise(beliefs.channel[:, None] * inner[-1]).reshape(sums.shape[1:])
        units = materialise(jnp.tanh(sums)).reshape(*numbers.shape, _UNITS, frames)
        soft = jnp.tanh(jnp.sum(outer * units, axis=-2))
        slots = np.zeros(graph.columns.size, np.int32)
        slots[graph.edges[graph.has_edge]] = np.flatnonzero(graph.has_edge)
        return tanner.take(soft.reshape(-1, frames), slots.reshape(graph.columns.shape))


class ARBP(HyperBP):
    """f also reads what the last iteration decided, and what that says of the code and noise."""

    def setup(self) -> None:
        super().setup()
        self.snr_table = self.param(
            "snr_table", nn.initializers.normal(0.3), (_SNR_LEVELS, _SNR_WIDTH), jnp.float32
        )

    def feedback(self, beliefs: Beliefs) -> list[Float[Array, "features frames"]]:
        code, flips = self.code, beliefs.total < 0
        failed = tanner.syndrome(code, flips) != (beliefs.checks < 0)
        alone = np.eye(code.m, dtype=np.uint8)
        pairs = [first ^ second for first, second in itertools.combinations(alone, 2)]
        # The reduced H's syndrome marks where a word differs from its own re-encoding.
        reducing = gf2.row_reduce(np.hstack([code.parity_check, alone]))[0][: code.n - code.k]
        sums = tanner.multiply(np.vstack([alone, *pairs, reducing[:, code.n :]]), failed)
        # An LLR's mean is 4 R Eb/N0.
        mean = jnp.mean(channels.modulate(flips) * beliefs.channel, axis=0)
        level = jnp.round(10 * jnp.log10(jnp.maximum(mean / (4 * code.rate), 1)))
        row = jnp.minimum(level, _SNR_LEVELS - 1).astype(jnp.int32)
        return [
            flips.astype(jnp.float32),
            sums.astype(jnp.float32),
            jnp.asarray(self.snr_table)[row].T,
        ]
