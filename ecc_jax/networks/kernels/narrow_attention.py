"""Attention for a GPU, where its time is that of reading and writing the scores.

They are stored in the type of the values, which may be bfloat16, and summed in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.kernels.dense_attention import biased
from ecc_jax.networks.kernels.sparse_attention import Bias, Heads
from ecc_jax.shapes import Mask, Tree

_Scores = Float[Array, "frames heads queries keys"]


def narrow_attention(
    queries: Heads, keys: Heads, values: Heads, mask: Mask, dropout: Dropout, bias: Bias = None
) -> Heads:
    """Equal to dense attention."""
    queries, keys = queries.astype(values.dtype), keys.astype(values.dtype)
    if dropout.rate:
        return _over_keys(dropout.of_scores(_shares(queries, keys, mask, bias)), values)

    def forward(queries: Heads, keys: Heads, values: Heads, bias: Bias) -> tuple[Heads, Tree]:
        # Without the barrier, XLA keeps a float32 copy of the shares for the gradient.
        shares = jax.lax.optimization_barrier(_shares(queries, keys, mask, bias))
        outputs = _over_keys(shares, values)
        return outputs, (queries, keys, values, shares, outputs)

    def backward(saved: Tree, cotangent: Heads) -> Tree:
        queries, keys, values, shares, outputs = saved
        # The softmax's gradient needs a mean over the keys, which the few outputs give too.
        mean = jnp.sum(cotangent * outputs, axis=1, dtype=jnp.float32).transpose(2, 0, 1)
        centred = _pairs(cotangent, values) - mean[..., None]
        scores = jnp.where(mask, shares * centred, 0).astype(shares.dtype)
        return (
            _over_keys(scores, keys),
            _over_queries(scores, queries),
            _over_queries(shares, cotangent),
            None if bias is None else jnp.sum(scores, axis=0, dtype=bias.dtype),
        )

    attend = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
    attend.defvjp(forward, backward)
    return attend(queries, keys, values, bias)


def _shares(queries: Heads, keys: Heads, mask: Mask, bias: Bias) -> _Scores:
    """Each exponential is worked out twice, which costs less than storing it in float32."""
    # A softmax over no keys is uniform over all of them, and -1e9 would swallow its logarithm.
    filling = np.where(mask.any(axis=1, keepdims=True), -1e9, 0).astype(np.float32)
    scores = jnp.where(mask, biased(_pairs(queries, keys).astype(jnp.float32), bias), filling)
    return jnp.exp(scores - jax.nn.logsumexp(scores, -1, keepdims=True)).astype(queries.dtype)


def _pairs(queries: Heads, keys: Heads) -> _Scores:
    return jnp.einsum("hdqf,hdkf->fhqk", queries, keys)


def _over_keys(scores: _Scores, rows: Heads) -> Heads:
    return jnp.einsum("fhqk,hdkf->hdqf", scores, rows)


def _over_queries(scores: _Scores, rows: Heads) -> Heads:
    return jnp.einsum("fhqk,hdqf->hdkf", scores, rows)
