"""Interleaved timing of us and a peer, so that both meet the same machine."""

import contextlib
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

import ecc_jax

ROUNDS = 5
SEED = 5000
HEADER = ["case", "ours [range]", "peer [range]", "ratio", "warm-up s", "added MiB", "check"]

Work = Callable[[], float]
"""Does some work, and returns how many frames or steps that was."""


class Timing(NamedTuple):
    """One side's rates over the rounds."""

    rates: list[float]
    warm_up_seconds: float
    """What the first run took beyond a usual one: tracing and compiling."""
    peak_mebibytes: float

    @property
    def median(self) -> float:
        """Units a second."""
        return statistics.median(self.rates)

    def __str__(self) -> str:
        digits = 0 if self.median >= 100 else 2
        figures = (
            f"{rate:,.{digits}f}" for rate in (self.median, min(self.rates), max(self.rates))
        )
        return "{} [{}, {}]".format(*figures)


def interleave(*sides: Work, rounds: int = ROUNDS) -> list[Timing]:
    """Warms each side up, then runs them in turn."""
    firsts = [_measure(work) for work in sides]
    later = [[_measure(work) for work in sides] for _ in range(rounds)]
    return [
        Timing(
            [units / seconds for units, seconds, _ in runs],
            max(first[1] - statistics.median(run[1] for run in runs), 0),
            max(run[2] for run in runs),
        )
        for first, *runs in zip(firsts, *later, strict=True)
    ]


def row(case: str, timings: Sequence[Timing], check: str) -> list[str]:
    """A row under `HEADER`, from our timing and the peer's."""
    ours, peer = timings
    return [
        case,
        str(ours),
        str(peer),
        f"{ours.median / peer.median:.1f}",
        f"{ours.warm_up_seconds:.0f} / {peer.warm_up_seconds:.0f}",
        f"{ours.peak_mebibytes:.0f} / {peer.peak_mebibytes:.0f}",
        check,
    ]


def against_fastest(
    ours: Work, modes: Mapping[str, Work], tolerated: tuple[type[Exception], ...] = ()
) -> tuple[str, list[Timing]]:
    """Finds the peer's best mode by a warm run of each, and interleaves us with that one."""
    trials = {}
    for mode, work in modes.items():
        try:
            [trials[mode]] = interleave(work, rounds=1)
        except tolerated as error:
            print(f"left out the peer's mode '{mode}': {type(error).__name__}", file=sys.stderr)
    best = max(trials, key=lambda mode: trials[mode].median)
    mine, theirs = interleave(ours, modes[best])
    return best, [mine, theirs._replace(warm_up_seconds=trials[best].warm_up_seconds)]


def sweeping(decoder: ecc_jax.Decoder, ebn0_db: float, frames: int) -> Work:
    """A whole sweep: drawing and counting are on our clock, though not on the peer's."""
    return lambda: (
        ecc_jax.sweep(decoder, ebn0_db, min_frames=frames, max_frames=frames, seed=SEED)
        .points[0]
        .frames
    )


def transmission(
    code: ecc_jax.Code, ebn0_db: float, frames: int
) -> tuple[UInt8[np.ndarray, "frames n"], Float[np.ndarray, "frames n"], float]:
    """Random codewords, their AWGN outputs, and the noise level."""
    random = np.random.default_rng(SEED)
    sent = code.encode(random.integers(0, 2, (frames, code.k)))
    sigma = ecc_jax.channels.noise_sigma(ebn0_db, code.rate)
    return sent, (1 - 2.0 * sent + sigma * random.normal(size=sent.shape)).astype(np.float32), sigma


def _measure(work: Work) -> tuple[float, float, float]:
    """Units, seconds, and the most resident memory added meanwhile (on Linux)."""
    time.sleep(0.1)  # lets the other side's threads stop spinning
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    before, began = _mebibytes("VmRSS"), time.perf_counter()
    units = work()
    return units, time.perf_counter() - began, max(_mebibytes("VmHWM") - before, 0)


def _mebibytes(field: str) -> float:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else float("nan")
