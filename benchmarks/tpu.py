"""The TPU compiler's own estimates, which need the tpu extra and no chip."""

import itertools
from collections.abc import Iterator
from typing import Any

import ecc_jax
from benchmarks.plain_ecct import PlainECCT
from ecc_jax import classical
from ecc_jax.channels.link import Link
from experiments.support import ahead, cycles, forecast

_TOPOLOGIES = "v5e:2x4", "v6e:2x4"
_SWEPT, _SWEPT_CODES = ("paper_ddecc", "paper_sbecc", "paper_eccm"), ("bch_63_45", "ldpc_121_80")
_WIDE: dict[str, Any] = {"batch_size": 1024}
_PLAIN: dict[str, Any] = {"backbone": PlainECCT}
_CASES: dict[str, tuple[str, dict[str, Any], int]] = {
    "`paper_ddecc`, 16 frames a chip": ("paper_ddecc", {}, 1),
    "a plain Linen ECCT, 16": ("paper_ecct", _PLAIN, 1),
    "`paper_crossmpt`, 16": ("paper_crossmpt", {}, 1),
    "`paper_eccm`, 16": ("paper_eccm", {}, 1),
    "`paper_ddecc`, 128": ("paper_ddecc", _WIDE, 1),
    "`paper_ddecc` in bfloat16, 128": ("paper_ddecc", _WIDE | {"compute_dtype": "bfloat16"}, 1),
    "a plain Linen ECCT, 128": ("paper_ecct", _PLAIN | _WIDE, 1),
    "a grid of 8 seeds of `paper_ddecc`, a step of each": ("paper_ddecc", {}, 8),
}


def estimates() -> Iterator[list[str]]:
    """Million cycles a training step on bch_63_45, and the operations without an estimate."""
    ahead.without_the_chips()
    meshes = [ahead.mesh_of(topology) for topology in _TOPOLOGIES]
    yield ["program", *_TOPOLOGIES]
    for name, (preset, settings, runs) in _CASES.items():
        network = ecc_jax.pieces("bch_63_45", preset=preset, **settings).network
        costs = [ahead.cost(ahead.lower_training(network, mesh, "tpu", runs)) for mesh in meshes]
        yield [name, *(_cell(cycles.total(cost.at_depth(1)), cost) for cost in costs)]
    cells = []
    for mesh in meshes:
        cost = ahead.cost(ahead.lower_sweep(classical.bp("ldpc_121_80"), Link(), mesh, "tpu"))
        parts = forecast.sweep_parts(cost)
        cells.append(_cell(parts.total() - parts["judging"], cost))
    yield ["a sweep's chunk of ldpc_121_80, before decoding", *cells]


def sweeps() -> Iterator[list[str]]:
    """Cycles a frame for a sweep's network call, its frames, and the unestimated operations."""
    ahead.without_the_chips()
    yield ["network", "code", *_TOPOLOGIES]
    for code, preset in itertools.product(_SWEPT_CODES, _SWEPT):
        calls = (
            forecast.call_in_a_sweep(ecc_jax.pieces(code, preset=preset).network, it)
            for it in _TOPOLOGIES
        )
        yield [f"`{preset}`", code, *("{:,.0f} ({}; {})".format(*call) for call in calls)]


def _cell(total: int, cost: ahead.Cost) -> str:
    return f"{total / 1e6:.2f} ({cycles.unestimated(cost.at_depth(1)).total()})"
