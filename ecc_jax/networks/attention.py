"""Masked multi-head attention, and the transformer block built on it."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.kernels import platforms
from ecc_jax.networks.kernels.dense_attention import attention_weights
from ecc_jax.networks.layers import FeedForward, LayerNorm, Linear, gelu
from ecc_jax.shapes import BitMatrix, Mask, Tokens


def self_attention_mask(parity_check: BitMatrix) -> Mask:
    """g(H): bits see the bits that share a check and their checks; checks see their bits."""
    checks = parity_check.astype(np.float32)
    m, n = checks.shape
    mask = np.block([[checks.T @ checks, checks.T], [checks, np.zeros((m, m))]]) > 0
    return mask | np.eye(n + m, dtype=bool)


def partitioned_masks(mask: Mask, n: int) -> tuple[Mask, Mask]:
    """g(H) split for HPSA: its bit-check pairs, and its bit-bit and check-check pairs."""
    is_bit = np.arange(len(mask)) < n
    alike = is_bit[:, None] == is_bit
    return mask & ~alike, mask & alike


class Attending(nn.Module):
    """A block with multi-head attention, whose heads are shared equally among its masks."""

    num_heads: int
    dtype: str

    @nn.nowrap
    def linear(self, features: int, name: str) -> nn.Module:
        """One of the block's affine maps."""
        return Linear(features, self.dtype, name=name)

    @nn.nowrap
    def attend(
        self, tokens: Tokens, sources: Tokens, masks: Sequence[Mask], dropout: Dropout
    ) -> Tokens:
        """What the tokens gather from the sources."""
        width = len(tokens)
        depth = width // self.num_heads

        def project(name: str, inputs: Tokens) -> Float[Array, "masks heads depth tokens frames"]:
            outputs = self.linear(width, name)(inputs)
            return outputs.reshape(len(masks), -1, depth, *inputs.shape[1:])

        queries = project("query", tokens) * depth**-0.5
        keys, values = project("key", sources), project("value", sources)
        groups = []
        for group, mask in enumerate(masks):
            heads = queries[group], keys[group], values[group]
            groups.append(platforms.here().attention(*heads, mask, dropout.at(group)))
            if self.is_mutable_collection("attention") and not self.is_initializing():
                self.sow("attention", "maps", attention_weights(*heads[:2], mask))
        return self.linear(width, "output")(jnp.stack(groups).reshape(tokens.shape))


class TransformerBlock(Attending):
    """Pre-norm attention and a feed-forward network.

    Without `sources`, the tokens attend to themselves; with them, only the queries are normalised.
    """

    activation: Callable[[Array], Array] = gelu

    @nn.compact
    def __call__(
        self, tokens: Tokens, masks: Sequence[Mask], dropout: Dropout, sources: Tokens | None = None
    ) -> Tokens:
        normalised = LayerNorm(name="norm")(tokens)
        tokens += self.attend(
            normalised, normalised if sources is None else sources, masks, dropout
        )
        return FeedForward(self.activation, self.dtype, name="feed_forward")(tokens)

    def across(
        self, bits: Tokens, checks: Tokens, parity_check: BitMatrix, dropout: Dropout
    ) -> tuple[Tokens, Tokens]:
        """CrossMPT's layer: bits attend to their checks, and then checks to the new bits."""
        edges = parity_check.astype(bool)
        bits = self(bits, [edges.T], dropout.at(0), checks)
        return bits, self(checks, [edges], dropout.at(1), bits)
