"""The classical sweeps beside those of the first release, which runs in a process of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import timing
from ecc_jax.errors import InputError

_RELEASE = "cbcf614"
_ROOT = Path(__file__).parents[1]
_MIN_SUM = "20, schedule='layered', check_rule='normalized_min_sum'"
_CASES = {
    "layered min-sum, ldpc_121_80, 4 dB": (f"bp('ldpc_121_80', {_MIN_SUM})", 4, 2_000_000),
    "layered min-sum, wifi_648_540, 4 dB": (f"bp('wifi_648_540', {_MIN_SUM})", 4, 200_000),
    "SC-list 8, polar_128_64, 3 dB": ("scl('polar_128_64', 8)", 3, 100_000),
}
_SWEEPER = """
import sys, ecc_jax
decoder = ecc_jax.classical.{}
for _ in sys.stdin:
    result = ecc_jax.sweep(decoder, {}, min_frames={frames}, max_frames={frames}, seed={seed})
    print(result.points[0].fer.estimate, flush=True)
"""


class _Sweeper:
    """Sweeps once a call, with the package that lies in a folder."""

    def __init__(self, folder: Path | str, decoder: str, ebn0_db: float, frames: int) -> None:
        program = _SWEEPER.format(decoder, ebn0_db, frames=frames, seed=timing.SEED)
        self.frames, self.fer, pipe = frames, 0.0, subprocess.PIPE
        self.process = subprocess.Popen(
            [sys.executable, "-c", program], cwd=folder, stdin=pipe, stdout=pipe, bufsize=0
        )

    def __call__(self) -> float:
        assert self.process.stdin
        assert self.process.stdout
        self.process.stdin.write(b"\n")
        self.fer = float(self.process.stdout.readline())
        return self.frames


def sweeps() -> Iterator[list[str]]:
    """Frames a second, beside release cbcf614."""
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise InputError(f"this needs a git checkout that holds {_RELEASE}")
    yield ["case", "now [range]", "release [range]", "ratio", "FER"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        for name, case in _CASES.items():
            now, then = _Sweeper(_ROOT, *case), _Sweeper(folder, *case)
            with now.process, then.process:
                cells = timing.row(name, timing.interleave(now, then), "")
            yield [*cells[:4], f"{now.fer:.2e} / {then.fer:.2e}"]
