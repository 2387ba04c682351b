"""Attention under a dense mask with heads of a few features: the fast form on a CPU.

A matmul that sums over four features cannot fill a vector unit. So the scores are written out as
sums with the queries on the vector axis, and the softmax's division is moved onto the outputs.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.networks.kernels.sparse_attention import Bias, Heads
from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Mask, Tree

DEEPEST = 4
"""With more features a head, matmuls are as fast."""

_Rows: TypeAlias = Float[Array, "lanes depth tokens"]
_Pairs: TypeAlias = Float[Array, "lanes keys queries"]


def shallow_attention(
    queries: Heads, keys: Heads, values: Heads, mask: Mask, bias: Bias = None
) -> Heads:
    """Equal to dense attention under a mask that leaves every query a key."""
    barred = np.where(mask.T, 0, -1e9).astype(np.float32)

    def forward(added: _Pairs | None, *inputs: Heads) -> tuple[Heads, Tree]:
        queries, keys, values = map(_to_rows, inputs)
        offset = barred if added is None else barred + added
        # Working the scores out twice is cheaper than storing them; the copy keeps XLA from it.
        top = materialise(jnp.max(_dot(materialise(keys), queries) + offset, axis=1, keepdims=True))
        weights = materialise(jnp.exp(_dot(keys, queries) + offset - top))
        scale = materialise(1 / jnp.sum(weights, axis=1, keepdims=True))
        outputs = _over_keys(values, weights) * scale
        return _to_heads(outputs, len(inputs[0])), (queries, keys, values, weights, scale, outputs)

    def backward(saved: Tree, cotangent: Heads) -> Tree:
        queries, keys, values, weights, scale, outputs = saved
        adjoint = materialise(_to_rows(cotangent) * scale)
        mean_adjoint = materialise(jnp.sum(adjoint * outputs, axis=1, keepdims=True))
        scores = materialise(weights * (_dot(values, adjoint) - mean_adjoint))
        gradients = (
            _over_keys(keys, scores),
            _over_queries(queries, scores),
            _over_queries(adjoint, weights),
        )
        return None if bias is None else scores, *(
            _to_heads(it, len(cotangent)) for it in gradients
        )

    attend = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
    attend.defvjp(forward, backward)
    added = None if bias is None else jnp.tile(bias.swapaxes(1, 2), (queries.shape[-1], 1, 1))
    return attend(added, queries, keys, values)


def _dot(keys: _Rows, queries: _Rows) -> _Pairs:
    terms = [keys[:, i, :, None] * queries[:, i, None, :] for i in range(keys.shape[1])]
    return sum(terms[1:], terms[0])


def _over_keys(rows: _Rows, pairs: _Pairs) -> _Rows:
    return jnp.einsum("ldk,lkq->ldq", rows, pairs)


def _over_queries(rows: _Rows, pairs: _Pairs) -> _Rows:
    return materialise(jnp.matmul(pairs, materialise(rows.swapaxes(1, 2)))).swapaxes(1, 2)


def _to_rows(heads: Heads) -> _Rows:
    return materialise(heads.transpose(3, 0, 1, 2).reshape(-1, *heads.shape[1:3]))


def _to_heads(rows: _Rows, heads: int) -> Heads:
    return materialise(rows).reshape(-1, heads, *rows.shape[1:]).transpose(1, 2, 3, 0)
