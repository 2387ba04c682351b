"""Dropout with a key for each frame, so that a batch trains alike however it is split."""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray


class Dropout(struct.PyTreeNode):
    """Zeroes a share of its input and scales up the rest; without keys, it does nothing."""

    rate: float = struct.field(pytree_node=False)
    keys: PRNGKeyArray | None

    def at(self, place: int | Int[Array, ""]) -> "Dropout":
        """Independent draws for one place in the network."""
        if self.keys is None:
            return self
        return self.replace(keys=jax.vmap(jax.random.fold_in, (0, None))(self.keys, place))

    def __call__(self, values: Float[Array, "frames ..."]) -> Float[Array, "frames ..."]:
        if self.keys is None:
            return values
        draws = jax.vmap(lambda key: jax.random.uniform(key, values.shape[1:], jnp.float32))
        return jnp.where(draws(self.keys) < self.rate, 0, values / (1 - self.rate))


NO_DROPOUT = Dropout(0.0, None)
