"""The receivers that get built: min-sum in fixed point, and 5G's retransmissions."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import ecc_jax
from benchmarks import timing
from ecc_jax import classical, codes
from ecc_jax.results.intervals import Rate

_CASES = ("wifi_648_540", 4.0, 200_000), ("ccsds_128_64", 3.0, 400_000)
_VERSIONS, _LEVELS, _FRAMES = (0, 2, 3, 1), (-3.5, -2.5, -1.0, 4.0), 5_000


def fixed_point() -> Iterator[list[str]]:
    """Frames a second of layered min-sum with 8-bit messages, beside the same in float32."""
    yield ["case", "8 bits [range]", "float [range]", "ratio", "FER, 8 bits / float", "loss in dB"]
    for name, level, frames in _CASES:
        build = functools.partial(
            classical.bp, name, 20, schedule="layered", check_rule="normalized_min_sum"
        )
        both = build(message_bits=8), build()
        timings = timing.interleave(
            *(timing.sweeping(each, level, frames) for each in both), rounds=9
        )
        fixed, (worse, usual) = (
            [_fer(decoder, frames, ebn0_db=each).estimate for each in levels]
            for decoder, levels in zip(both, ([level], [level - 0.1, level]), strict=True)
        )
        loss = 0.1 * math.log(fixed[0] / usual) / math.log(worse / usual)
        ratio = timings[0].median / timings[1].median
        cells = f"{ratio:.2f}", f"{fixed[0]:.2e} / {usual:.2e}", f"{loss:.3f}"
        yield [f"{name}, {level:g} dB", *map(str, timings), *cells]


def retransmissions() -> Iterator[list[str]]:
    """The FER of layered BP-20 on nr_ldpc_576_400_bg2 with QPSK, by Es/N0."""
    yield ["redundancy versions", *(f"{level:g} dB" for level in _LEVELS)]
    for count in range(1, len(_VERSIONS) + 1):
        code = codes.nr_ldpc(576, 400, base_graph=2, redundancy_version=_VERSIONS[:count])
        decoder = classical.bp(code, 20, schedule="layered")
        rates = [_fer(decoder, _FRAMES, esn0_db=level, modulation="qpsk") for level in _LEVELS]
        cells = [
            f"< {rate.high:.4f}" if rate.is_upper_bound else "{:.4f} [{:.4f}, {:.4f}]".format(*rate)
            for rate in rates
        ]
        yield [", ".join(map(str, _VERSIONS[:count])), *cells]


def _fer(decoder: ecc_jax.Decoder, frames: int, **point: Any) -> Rate:
    rule: dict[str, Any] = {"min_frames": frames, "max_frames": frames, "seed": timing.SEED}
    return ecc_jax.sweep(decoder, **point, **rule).points[0].fer
