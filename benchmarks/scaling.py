"""How time and memory grow. These need no peer."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np

import ecc_jax
from benchmarks import timing
from ecc_jax import classical, codes
from ecc_jax.config import presets

# A child's ru_maxrss starts at its parent's, so it reports its own peak instead.
_REPORTING_PEAK = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read()))
runpy.run_module("experiments", run_name="__main__")
"""


def edges() -> Iterator[list[str]]:
    """BP at -2 dB, where no frame converges and each takes all its iterations."""
    yield ["code", "edges", "microseconds a frame and iteration", "nanoseconds an edge"]
    for n in (204, 408, 1024, 2048):
        decoder = classical.bp(codes.regular_ldpc(n), 50)
        [measured] = timing.interleave(timing.sweeping(decoder, -2, 4_000_000 // n))
        seconds = (
            1 / measured.median / ecc_jax.sweep(decoder, -2, max_frames=256).points[0].mean_steps
        )
        yield [
            decoder.code.name,
            str(3 * n),
            f"{seconds * 1e6:.2f}",
            f"{seconds * 1e9 / (3 * n):.2f}",
        ]


def memory() -> Iterator[list[str]]:
    """The peak resident memory of whole commands, each in a process of its own (on Linux)."""
    yield ["command", "peak MiB"]
    sweep = "evaluate --decoder=bp --code=ldpc_121_80 --ebn0=4 --min_frames={0} --max_frames={0}"
    commands = [sweep.format(frames) for frames in ("1e6", "1e7", "1e8")]
    small = [name for name in presets.names() if name == "quickstart" or name.startswith("small")]
    commands += [f"train --preset={name} --steps=50 --max_frames=10000" for name in small]
    for command in commands:
        with tempfile.TemporaryDirectory() as folder:
            yield [f"`{command}`", f"{_cost(command, folder)[1]:,.0f}"]


def long_codes() -> Iterator[list[str]]:
    """Seconds and peak MiB of whole commands, uncached; BP-50 sweeps 1,000 frames at 2 dB."""
    yield ["code", "describing", "MiB", "sweeping", "MiB"]
    with tempfile.TemporaryDirectory() as folder:
        names = [_staircase(size, folder) for size in (36, 360, 729)]
        for name in ("nr_ldpc_25344_8448", *names):
            sweep = f"evaluate --decoder=bp --code={name} --ebn0=2 --max_frames=1000"
            costs = *_cost(f"codes {name}", folder), *_cost(sweep, folder)
            yield [name, *(f"{cost:,.{1 - index % 2}f}" for index, cost in enumerate(costs))]


def _staircase(size: int, folder: str) -> str:
    """Writes a random quasi-cyclic code of rate 1/2, with 3 ones in each message column."""
    random, rows = np.random.default_rng(timing.SEED), 90
    shifts = np.full((rows, 2 * rows), -1)
    for column in range(rows):
        shifts[random.choice(rows, 3, replace=False), column] = random.integers(size, size=3)
        shifts[column : column + 2, rows + column] = 0
    name = f"staircase_{2 * rows * size}.qc"
    np.savetxt(f"{folder}/{name}", shifts, "%d", header=f"{2 * rows} {rows} {size}", comments="")
    return name


def _cost(command: str, folder: str) -> tuple[float, float]:
    """A command's seconds and peak MiB."""
    began = time.perf_counter()
    process = subprocess.run(
        [sys.executable, "-c", _REPORTING_PEAK, *command.split()],
        cwd=folder,
        env=os.environ | {"XDG_CACHE_HOME": folder},
        capture_output=True,
        text=True,
    )
    peak = re.search(r"VmHWM:\s*(\d+)", process.stdout)
    if process.returncode or not peak:
        raise ecc_jax.EccError(f"`{command}` failed: {process.stderr.strip()}")
    return time.perf_counter() - began, int(peak[1]) / 1024
