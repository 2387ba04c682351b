"""Masked multi-head attention, and the transformer block built on it."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax import devices
from ecc_jax.networks.layers import FeedForward, Linear, gelu, layer_norm
from ecc_jax.networks.sparse_attention import Heads, sparse_attention, sparse_is_faster
from ecc_jax.shapes import BitMatrix, Mask, Tokens


def self_attention_mask(parity_check: BitMatrix) -> Mask:
    """g(H): bits see the bits that share a check and their checks; checks see their bits."""
    checks = parity_check.astype(np.float32)
    m, n = checks.shape
    mask = np.block([[checks.T @ checks, checks.T], [checks, np.zeros((m, m))]]) > 0
    return mask | np.eye(n + m, dtype=bool)


def attention_weights(
    queries: Heads, keys: Heads, mask: Mask
) -> Float[Array, "frames heads queries keys"]:
    """The softmax over each query's allowed keys."""
    scores = jnp.einsum("hdqf,hdkf->fhqk", queries, keys)
    return jax.nn.softmax(jnp.where(mask, scores, -1e9), axis=-1)


def dense_attention(queries: Heads, keys: Heads, values: Heads, mask: Mask) -> Heads:
    """Attention as two matmuls, which is what an accelerator wants."""
    return jnp.einsum("fhqk,hdkf->hdqf", attention_weights(queries, keys, mask), values)


class TransformerBlock(nn.Module):
    """Pre-norm attention and a feed-forward network.

    The heads are shared equally among the masks. Without `sources`, the tokens attend to
    themselves; with them, only the queries are normalised.
    """

    num_heads: int
    dtype: str
    activation: Callable[[Array], Array] = gelu

    @nn.compact
    def __call__(
        self, tokens: Tokens, masks: Sequence[Mask], sources: Tokens | None = None
    ) -> Tokens:
        width = len(tokens)
        depth = width // self.num_heads
        normalised = layer_norm("norm")(tokens)
        sources = normalised if sources is None else sources

        def project(name: str, inputs: Tokens) -> Float[Array, "masks heads depth tokens frames"]:
            outputs = Linear(width, self.dtype, name=name)(inputs)
            return outputs.reshape(len(masks), -1, depth, *inputs.shape[1:])

        queries = project("query", normalised) * depth**-0.5
        keys, values = project("key", sources), project("value", sources)
        groups = []
        for group, mask in enumerate(masks):
            # A softmax over no keys is uniform over all of them, whichever form computes it.
            sparse = devices.on_cpu() and mask.any(axis=1).all() and sparse_is_faster(mask, depth)
            attend = sparse_attention if sparse else dense_attention
            groups.append(attend(queries[group], keys[group], values[group], mask))
            if self.is_mutable_collection("attention") and not self.is_initializing():
                self.sow("attention", "maps", attention_weights(queries[group], keys[group], mask))
        tokens += Linear(width, self.dtype, name="output")(jnp.stack(groups).reshape(tokens.shape))
        return FeedForward(self.activation, self.dtype, name="feed_forward")(tokens)
