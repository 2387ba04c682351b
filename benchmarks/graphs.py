"""What the search for a graph with hidden bits gains, on codes that it was not tuned on."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import ecc_jax
from benchmarks import timing
from ecc_jax import Code, classical, codes
from ecc_jax.reporting.layouts import negative_log

_CODES = "bch_63_39", "rm_64_42", "polar_256_128"
_FACTORS = 0.25, 0.4, 0.6, 0.8, 0.95


def searched() -> Iterator[list[str]]:
    """-ln(BER) at 4 dB of layered min-sum with 30 iterations, each at its best of five factors."""
    yield ["code, as a file", "seconds", "graph", "hidden", "sparse", "sparse, as many rows"]
    for name in _CODES:
        with tempfile.TemporaryDirectory() as folder:
            codes.write_alist(codes.get(name), path := Path(folder, "mine.alist"))
            code = codes.get(path)
        began = time.perf_counter()
        hidden = code.with_hidden_bits()
        facts = f"{time.perf_counter() - began:.0f}", "{} x {}".format(*hidden.graph.shape)
        yield [name, *facts, *map(_at_its_best, (hidden, code.sparse(), code.sparse(hidden.m)))]


def _at_its_best(code: Code) -> str:
    def measured(factor: float, seed: int, errors: int) -> ecc_jax.Result:
        decoder = classical.bp(
            code, 30, schedule="layered", check_rule="normalized_min_sum", correction=factor
        )
        return ecc_jax.sweep(
            decoder,
            4,
            seed=seed,
            min_frame_errors=errors,
            min_frames=2000,
            max_frames=1000 * errors,
        )

    best = min(_FACTORS, key=lambda factor: measured(factor, timing.SEED, 100).at(4).ber.estimate)
    return negative_log(measured(best, 0, 300).at(4).ber)
