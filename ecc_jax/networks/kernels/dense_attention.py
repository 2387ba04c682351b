"""Masked attention as two matmuls and a softmax."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.networks.dropout import NO_DROPOUT, Dropout
from ecc_jax.networks.kernels.sparse_attention import Bias, Heads
from ecc_jax.shapes import Mask


def biased(scores: Float[Array, "frames heads queries keys"], bias: Bias) -> Array:
    """The scores, plus any bias."""
    return scores if bias is None else scores + bias


def attention_weights(
    queries: Heads, keys: Heads, mask: Mask, bias: Bias = None
) -> Float[Array, "frames heads queries keys"]:
    """The softmax over each query's allowed keys."""
    scores = jnp.einsum("hdqf,hdkf->fhqk", queries, keys).astype(jnp.float32)
    return jax.nn.softmax(jnp.where(mask, biased(scores, bias), -1e9), axis=-1)


def dense_attention(
    queries: Heads,
    keys: Heads,
    values: Heads,
    mask: Mask,
    dropout: Dropout = NO_DROPOUT,
    bias: Bias = None,
) -> Heads:
    """Attention as it is defined."""
    return jnp.einsum(
        "fhqk,hdkf->hdqf", dropout.of_scores(attention_weights(queries, keys, mask, bias)), values
    )


def late_attention(
    queries: Heads,
    keys: Heads,
    values: Heads,
    mask: Mask,
    dropout: Dropout = NO_DROPOUT,
    bias: Bias = None,
) -> Heads:
    """Divides the few outputs by the softmax's sum, and not the many scores."""
    scores = jnp.where(mask, biased(jnp.einsum("hdqf,hdkf->fhqk", queries, keys), bias), -1e9)
    sizes = jnp.exp(scores - jax.lax.stop_gradient(jnp.max(scores, axis=-1, keepdims=True)))
    gains = 1 / jnp.einsum("fhqk->hqf", sizes)
    return jnp.einsum("fhqk,hdkf->hdqf", dropout.of_scores(sizes), values) * gains[:, None]
