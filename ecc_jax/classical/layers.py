"""The layered schedule's groups of checks, which share no bit."""

import functools

import numpy as np
from jaxtyping import Int

from ecc_jax import tanner
from ecc_jax.codes import Code


@functools.lru_cache(maxsize=8)
def layers_of(code: Code) -> Int[np.ndarray, "layers degree checks"]:
    """Each check's bits, padded with n; a check joins the first layer that shares none of them."""
    graph = tanner.graph(code)
    columns = np.where(graph.has_column, graph.columns, code.n)
    members: list[list[int]] = []
    touched: list[set[int]] = []
    for check, bits in enumerate(set(row) - {code.n} for row in columns.T.tolist()):
        layer = next((i for i, used in enumerate(touched) if used.isdisjoint(bits)), len(touched))
        if layer == len(touched):
            members.append([])
            touched.append(set())
        members[layer].append(check)
        touched[layer] |= bits
    table = np.full((len(members), len(columns), max(map(len, members))), code.n, np.int32)
    for layer, checks in enumerate(members):
        table[layer, :, : len(checks)] = columns[:, checks]
    return table


@functools.lru_cache(maxsize=8)
def routes_of(code: Code) -> list[Int[np.ndarray, "..."]]:
    """Where each layer's bits, and then those it leaves alone, lay in the layer before.

    The last entry puts the bits back in order.
    """
    routes, places = [], np.arange(code.n)
    for columns in layers_of(code):
        others = np.setdiff1d(np.arange(code.n), columns)
        others = np.pad(others, (0, -len(others) % columns.shape[1]), constant_values=code.n)
        bits = np.append(columns, others)
        routes.append(places[bits % code.n].reshape(-1, columns.shape[1]))
        places = np.argsort(bits, kind="stable")[: code.n]
    return [*routes, places]
