"""`near_ml` beside published ML curves, and beside the plain OSD that it replaces."""

import os
from collections.abc import Iterator
from pathlib import Path

import ecc_jax
from benchmarks import timing
from ecc_jax import Code, Decoder, classical, codes
from ecc_jax.reporting import published

_CODES = "ccsds_128_64", "ldpc_121_60", "polar_128_64", "ebch_128_64"
_LEVELS = 2, 3
_SHARED_FRAMES, _TIMED_FRAMES = 30_000, 300_000
_SLOWEST_ORDER = 4


def accuracy_and_speed() -> Iterator[list[str]]:
    """FER, and the frames a second at 3 dB beside the least order of OSD that is as good."""
    yield [
        "code",
        *(f"{level} dB: FER / its ML bound / published ML (not ours)" for level in _LEVELS),
        *("frames/s", "OSD", "its frames/s", "ratio"),
    ]
    folder = os.environ.get("ECC_JAX_REFERENCE_DATA")
    files = [Path(folder, "benchmark_codes/MACKAY_N96_K48.alist")] if folder else []
    for code in (*map(codes.get, files), *map(codes.get, _CODES)):
        decoder = classical.near_ml(code)
        result = ecc_jax.sweep(decoder, _LEVELS, max_frames=3_000_000, min_frame_errors=300)
        limit = {level: f"{fer:.2e}" for level, fer in published.ml_curve(result.code).items()}
        cells = [
            f"{point.fer.estimate:.2e} / {point.ml_bound.estimate:.2e} / {limit.get(level, '-')}"
            for level, point in zip(_LEVELS, result.points, strict=True)
        ]
        order = _least_order(code, decoder)
        few = 512 if order == _SLOWEST_ORDER else _SHARED_FRAMES // 4
        ours, plain = timing.interleave(
            timing.sweeping(decoder, 3, _TIMED_FRAMES),
            timing.sweeping(classical.osd(code, order), 3, few),
            rounds=3,
        )
        name = f"{order} or more" if order == _SLOWEST_ORDER else str(order)
        speeds = f"{ours.median:,.0f}", name, f"{plain.median:,.0f}"
        yield [code.name, *cells, *speeds, f"{ours.median / plain.median:.0f}"]


def _least_order(code: Code, decoder: Decoder) -> int:
    """By the errors on the same frames; a quarter more is about 0.1 dB."""

    def errors(decoder: Decoder) -> int:
        frames = _SHARED_FRAMES
        return ecc_jax.sweep(decoder, 3, min_frames=frames, max_frames=frames).at(3).frame_errors

    most = 1.25 * errors(decoder) + 2
    orders = (
        order for order in range(2, _SLOWEST_ORDER) if errors(classical.osd(code, order)) <= most
    )
    return next(orders, _SLOWEST_ORDER)
