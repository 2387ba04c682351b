"""A stacked GRU that is shown the same frame at each of a few time steps.

A. Bennatan, Y. Choukroun and P. Kisilev, "Deep Learning for Decoding of Linear Codes: A
Syndrome-Based Approach", arXiv:1802.04741. `num_layers` is the stack's depth, and `repeats` its
time steps. The output is a logit, where the paper has a tanh, and only the last step has a loss
unless `block_loss` asks for more.
"""

from typing import TypeAlias

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.layers import Linear
from ecc_jax.shapes import Words

_Features: TypeAlias = Float[Array, "width frames"]
_Hidden: TypeAlias = tuple[Float[Array, "inputs frames"], _Features, list[_Features], _Features]
"""The frame, the method's scale, each layer's state, and the newest output."""


class GRU(Backbone):
    """One vector a frame and a layer, from Flax's own cell."""

    def setup(self) -> None:
        self.cells = [
            nn.GRUCell(self.width, dtype=self.compute_dtype) for _ in range(self.num_layers)
        ]
        self.output = Linear(self.code.n)

    def embed(self, values: Words, checks: Float[Array, "m frames"], scale: _Features) -> _Hidden:
        blank = jnp.zeros((self.width, values.shape[1]), jnp.float32)
        return jnp.concatenate([values, checks]), scale + blank, [blank] * self.num_layers, blank

    def block(self, hidden: _Hidden, index: int, dropout: Dropout) -> _Hidden:
        frame, scale, states, below = hidden
        state = self.cells[index](states[index].T, (below if index else frame).T)[0].T.astype(
            jnp.float32
        )
        states = [*states[:index], state, *states[index + 1 :]]
        return frame, scale, states, state if index else state * scale

    def read(self, hidden: _Hidden) -> Words:
        return self.output(hidden[-1])

    @property
    def footprint(self) -> int:
        return (self.num_layers + 4) * self.width
