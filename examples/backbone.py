"""A backbone of your own: ecc-jax train --backbone=backbone:Attender --code=bch_15_7."""

import flax.linen as nn
import jax
import jax.numpy as jnp

import ecc_jax


class Attender(nn.Module):
    """Masked attention over bits and checks. The fields are filled in from the settings."""

    code: ecc_jax.Code
    width: int
    num_layers: int

    @nn.compact
    def __call__(self, values: jax.Array, checks: jax.Array, condition: jax.Array) -> jax.Array:
        """Maps [frames, n], [frames, m] and [frames, width] to [frames, n]."""
        inputs = jnp.concatenate([values, checks], axis=1)
        places = self.param("places", nn.initializers.normal(1), (inputs.shape[1], self.width))
        tokens = (nn.Dense(self.width)(inputs[..., None]) + places) * condition[:, None]
        mask = ecc_jax.nn.attention_mask(self.code)
        for _ in range(self.num_layers):
            projected = jnp.split(nn.Dense(3 * self.width)(nn.LayerNorm()(tokens)), 3, axis=-1)
            tokens += ecc_jax.nn.masked_attention(*projected, mask, num_heads=2)
            tokens += nn.Dense(self.width)(nn.gelu(nn.Dense(2 * self.width)(tokens)))
        return nn.Dense(1)(tokens[:, : self.code.n])[..., 0]
