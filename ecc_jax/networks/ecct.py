"""ECCT: self-attention over bits and checks, masked by the code (Choukroun and Wolf, 2022)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.networks.attention import TransformerBlock, self_attention_mask
from ecc_jax.networks.backbone import TokenBackbone
from ecc_jax.networks.layers import layer_norm
from ecc_jax.shapes import Tokens, Tree, Words


class ECCT(TokenBackbone):
    """A stack of transformer blocks, with one more LayerNorm half-way."""

    def setup(self) -> None:
        super().setup()
        settings = self.blueprint.settings
        self.blocks = [
            TransformerBlock(settings.num_heads, settings.compute_dtype)
            for _ in range(settings.num_layers)
        ]
        self.middle_norm = layer_norm()

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tree:
        return (jnp.concatenate(super().embed(values, checks, scale), axis=1),)

    def block(self, hidden: tuple[Tokens, ...], index: int) -> tuple[Tokens, ...]:
        mask = self.blueprint.imported_mask
        if mask is None:
            mask = self_attention_mask(self.blueprint.code.parity_check)
        return self.normalise_halfway((self.blocks[index](hidden[0], [mask]),), index)

    def normalise_halfway(self, hidden: tuple[Tokens, ...], index: int) -> tuple[Tokens, ...]:
        """Applies the extra LayerNorm if block `index` is the one it follows."""
        return (
            tuple(map(self.middle_norm, hidden)) if index + 1 == len(self.blocks) // 2 else hidden
        )
