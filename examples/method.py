"""A method of your own: ecc-jax train --method=method:FocalFlips --code=bch_15_7."""

from typing import Any

import jax
import jax.numpy as jnp
import optax


class FocalFlips:
    """Learns the channel's flips under a focal loss, and decodes its own output again."""

    iterations = 3

    def loss(self, network: Any, batch: Any) -> jax.Array:
        """Each frame's loss, [frames]."""
        flips = (batch.signal < 0) != batch.codewords
        return optax.sigmoid_focal_loss(self.logits(network, batch.signal), flips).mean(axis=1)

    def step(self, network: Any, signal: jax.Array) -> jax.Array:
        """The next signal, [frames, n], negative where the bit is taken for 1."""
        return jnp.where(self.logits(network, signal) > 0, -signal, signal)

    def logits(self, network: Any, signal: jax.Array) -> jax.Array:
        """Positive where the network believes in a flip."""
        return network(jnp.abs(signal), network.code.syndrome(signal < 0))
