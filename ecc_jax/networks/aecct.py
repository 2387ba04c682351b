"""AECCT: head-partitioned attention, spectral positions and ternary weights.

M. Levy, Y. Choukroun and L. Wolf, "Accelerating Error Correction Code Transformers",
arXiv:2410.05911.
"""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.errors import InputError
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.ecct import ECCT, TransformerBlock, code_mask
from ecc_jax.networks.layers import LayerNorm, Linear
from ecc_jax.networks.ternary import TernaryLinear
from ecc_jax.plugins.fields import setting, supplied
from ecc_jax.shapes import BitMatrix, Mask, Tokens, Words

_POSITION_WIDTH = 8


def partitioned_masks(mask: Mask, n: int) -> tuple[Mask, Mask]:
    """g(H) split for HPSA: its bit-check pairs, and its bit-bit and check-check pairs."""
    is_bit = np.arange(len(mask)) < n
    alike = is_bit[:, None] == is_bit
    return mask & ~alike, mask & alike


class PostNormBlock(TransformerBlock):
    """Attention and a feed-forward network, each normalised after its residual sum."""

    ternary: bool = supplied(False)

    @nn.compact
    def __call__(
        self, tokens: Tokens, masks: Sequence[Mask], dropout: Dropout, sources: Tokens | None = None
    ) -> Tokens:
        gathered = self.attention(tokens, tokens if sources is None else sources, masks, dropout)
        tokens = LayerNorm(name="norm")(tokens + gathered)
        return LayerNorm(name="feed_forward_norm")(self.feed_forward(tokens))

    def feed_forward(self, tokens: Tokens) -> Tokens:
        inner = self.activation(self.linear(4 * len(tokens), "expand")(tokens))
        return tokens + self.linear(len(tokens), "contract")(inner)

    def linear(self, features: int, name: str) -> nn.Module:
        return (
            TernaryLinear(features, name=name) if self.ternary else super().linear(features, name)
        )


class AECCT(ECCT):
    """ECCT in which a token's last features say where its node lies in the Tanner graph."""

    ternary: bool = setting(False, "Ternary weights and 8-bit inputs in the blocks.")

    lacks = "repeats", "head", "stream_scale", "embedding"
    attention_block = PostNormBlock
    uses_relu = True

    def setup(self) -> None:
        super().setup()
        self.position = Linear(self.width - self.embedding_width)
        # Eigenvectors are not unique, so a model keeps those that it was trained with.
        self.spectrum = self.variable(
            "constants", "spectrum", _laplacian_spectrum, self.code.parity_check
        )

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tokens:
        tokens = super().embed(values, checks, scale[: self.embedding_width])
        features = self.position(jax.lax.stop_gradient(self.spectrum.value).transpose(2, 0, 1))
        shares = jax.nn.softmax(features[:, None] * features[None], axis=1)
        positions = jnp.mean(jnp.sum(shares * features[None], axis=1), axis=-1, keepdims=True)
        return jnp.concatenate([tokens, jnp.repeat(positions, values.shape[1], axis=-1)])

    def masks(self) -> Sequence[Mask]:
        return partitioned_masks(code_mask(self.code, self.packed_mask), self.code.n)

    def check_settings(self) -> None:
        super().check_settings()
        if self.num_heads % 2:
            raise InputError("aecct splits its heads in two, so num_heads must be even")
        if self.ternary and not issubclass(self.attention_block, PostNormBlock):
            raise InputError("ternary needs a subclass of AECCT.attention_block")

    @property
    def embedding_width(self) -> int:
        return self.width - (_POSITION_WIDTH if self.width > _POSITION_WIDTH else self.width // 2)


def _laplacian_spectrum(parity_check: BitMatrix) -> Float[Array, "tokens tokens 2"]:
    """For node i and eigenvector j: the eigenvalue, and the vector's entry at the node."""
    m, n = parity_check.shape
    adjacency = np.block([[np.zeros((n, n)), parity_check.T], [parity_check, np.zeros((m, m))]])
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    return jnp.asarray(np.stack(np.broadcast_arrays(values, vectors), axis=-1), jnp.float32)
