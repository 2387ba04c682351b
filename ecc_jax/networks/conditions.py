"""Embeddings of a method's condition: vectors that multiply the backbone's first state."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.networks.kernels import platforms
from ecc_jax.networks.layers import Linear, xavier
from ecc_jax.shapes import Counts, Values


class CountEmbedding(nn.Module):
    """DDECC's table: a learned vector for each number of failed checks."""

    rows: int
    width: int
    starts_neutral: bool

    @nn.compact
    def __call__(self, counts: Counts) -> Float[Array, "width frames"]:
        start = nn.initializers.ones if self.starts_neutral else xavier
        table = self.param("table", start, (self.rows, self.width), jnp.float32)
        return platforms.here().look_up(jnp.asarray(table), counts).T


class ScalarEmbedding(nn.Module):
    """Two layers on sinusoids of a value between 0 and about 1; starts as all ones."""

    width: int

    @nn.compact
    def __call__(self, values: Values) -> Float[Array, "width frames"]:
        angles = np.geomspace(0.5, 16, self.width, dtype=np.float32)[:, None] * values[None]
        features = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])
        inner = jax.nn.silu(Linear(4 * self.width, name="expand")(features))
        output = Linear(self.width, kernel_init=nn.initializers.zeros, name="contract")(inner)
        # At full gain, Adam's early steps on this wide layer swamp the embeddings it multiplies.
        return 1 + 0.1 * output
