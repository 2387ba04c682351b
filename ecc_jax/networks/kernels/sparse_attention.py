"""Attention that visits only the pairs its mask allows: the fast form on a CPU."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecc_jax.codes.tanner import graph_of, take
from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Mask, Tree

Heads: TypeAlias = Float[Array, "heads depth tokens frames"]
Bias: TypeAlias = Float[Array, "heads queries keys"] | None
"""A term that is added to the scores of every frame."""
_Rows: TypeAlias = Float[Array, "tokens depth lanes"]
_Edges: TypeAlias = Float[Array, "degree tokens lanes"]


def sparse_is_faster(mask: Mask, depth: int) -> bool:
    """Whether gathering beats matmuls, which gain on it as heads deepen and rows fill."""
    degree = int(mask.sum(axis=1).max())
    return degree <= 64 and degree <= mask.shape[1] * (0.7 if depth <= 4 or degree <= 16 else 0.4)


def sparse_attention(
    queries: Heads, keys: Heads, values: Heads, mask: Mask, bias: Bias = None
) -> Heads:
    """Equal to dense attention under a mask that leaves every query a key."""
    graph = graph_of(mask)
    askers = graph.edges % len(mask)

    def dot(rows: _Rows, others: _Rows) -> _Edges:
        terms = [rows[:, i] * take(others[:, i], graph.columns) for i in range(rows.shape[1])]
        return sum(terms[1:], terms[0])

    def mix(weights: _Edges, rows: _Rows, table: Int[np.ndarray, "degree tokens"]) -> _Rows:
        terms = [weights[i][:, None] * take(rows, table[i]) for i in range(len(table))]
        return sum(terms[1:], terms[0])

    def by_key(edges: _Edges) -> _Edges:
        gathered = take(edges.reshape(-1, edges.shape[-1]), graph.edges)
        return materialise(jnp.where(graph.has_edge[..., None], gathered, 0))

    def forward(added: _Edges | None, *inputs: Heads) -> tuple[Heads, Tree]:
        queries, keys, values = map(_to_rows, inputs)
        scores = dot(queries, keys) if added is None else dot(queries, keys) + added
        scores = materialise(jnp.where(graph.has_column[..., None], scores, -1e9))
        weights = materialise(jax.nn.softmax(scores, axis=0))
        outputs = _to_heads(mix(weights, values, graph.columns), len(inputs[0]))
        return outputs, (queries, keys, values, weights)

    # Autodiff would turn every gather into a scatter; the transposed graph keeps them gathers.
    def backward(saved: Tree, cotangent: Heads) -> Tree:
        queries, keys, values, weights = saved
        rows = _to_rows(cotangent)
        adjoint = materialise(dot(rows, values))
        scores = materialise(weights * (adjoint - jnp.sum(weights * adjoint, axis=0)))
        gradients = (
            mix(scores, keys, graph.columns),
            mix(by_key(scores), queries, askers),
            mix(by_key(weights), rows, askers),
        )
        return None if bias is None else scores, *(
            _to_heads(it, len(cotangent)) for it in gradients
        )

    attend = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
    attend.defvjp(forward, backward)
    if bias is None:
        return attend(None, queries, keys, values)
    on_edges = jnp.moveaxis(bias[:, np.arange(len(mask)), graph.columns], 0, -1)
    return attend(jnp.repeat(on_edges, queries.shape[-1], axis=-1), queries, keys, values)


def _to_rows(heads: Heads) -> _Rows:
    """Joins heads and frames into one long contiguous axis to vectorise over."""
    _, depth, tokens, _ = heads.shape
    return materialise(heads.transpose(2, 1, 0, 3).reshape(tokens, depth, -1))


def _to_heads(rows: _Rows, heads: int) -> Heads:
    return materialise(rows).reshape(*rows.shape[:2], heads, -1).transpose(2, 1, 0, 3)
