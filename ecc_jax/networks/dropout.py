"""Dropout with a key for each frame, so that a batch trains alike however it is split.

Each value takes 16 random bits, so that one block of the cipher serves four.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, UInt32

from ecc_jax.runtime import threefry

_PLACES = np.uint32(1031)
"""More than any one level of the network has."""


class Dropout(struct.PyTreeNode):
    """Zeroes a share of its input and scales up the rest; outside training, it does nothing."""

    rate: float = struct.field(pytree_node=False)
    keys: threefry.Keys | None
    place: UInt32[Array, ""] | np.uint32 = struct.field(default=np.uint32(0))

    def at(self, place: int | Int[Array, ""]) -> "Dropout":
        """Independent draws for one place in the network."""
        if self.keys is None:
            return self
        return self.replace(place=_PLACES * jnp.asarray(self.place) + jnp.uint32(place + 1))

    def __call__(
        self, values: Float[Array, "... frames"], rate: float
    ) -> Float[Array, "... frames"]:
        """Drops this share of a subclass's own values."""
        dropped = self.replace(rate=rate).of_scores(jnp.moveaxis(values, -1, 0))
        return jnp.moveaxis(dropped, 0, -1)

    def of_scores(self, values: Float[Array, "frames ..."]) -> Float[Array, "frames ..."]:
        """Drops the `attention_dropout` of the attention's probabilities."""
        if self.keys is None or not self.rate:
            return values
        # Neighbouring keys give unrelated bits, so the place needs no cipher of its own.
        keys = self.keys[0] + self.place, self.keys[1]
        dropped = threefry.halfwords(keys, values.shape[1:]) < round(self.rate * 2**16)
        # Without the barrier, XLA draws the bits a second time for the gradient.
        return jnp.where(jax.lax.optimization_barrier(dropped), 0, values / (1 - self.rate))


NO_DROPOUT = Dropout(0.0, None)
