"""Sweeps and training beside the last release's, which runs in a process of its own."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import timing
from ecc_jax.errors import InputError

_RELEASE = "0a8c3b3"
_ROOT = Path(__file__).parents[1]
# Many short rounds suit a host whose speed swings, but a training must outlast its setting up.
_SWEEP_ROUNDS, _TRAINING_ROUNDS, _STEPS = 41, 13, 40
_PROGRAM = """
import sys, ecc_jax, optax
from ecc_jax.classical import bp, near_ml, osd, scl
{}
for _ in sys.stdin:
    print({}, flush=True)
"""


def _sweep(decoder: str, ebn0_db: float, frames: int) -> tuple[str, int, int]:
    rule = f"min_frames={frames}, max_frames={frames}, seed={timing.SEED}"
    work = f"ecc_jax.sweep(decoder, {ebn0_db}, {rule}).points[0].fer.estimate"
    return _PROGRAM.format(f"decoder = {decoder}", work), frames, _SWEEP_ROUNDS


def _training(**settings: object) -> tuple[str, int, int]:
    settings |= {"steps": _STEPS, "num_layers": 2, "width": 32}
    work = f"optax.tree.norm(ecc_jax.train('bch_63_45', **{settings}).weights)"
    return _PROGRAM.format("", work), _STEPS, _TRAINING_ROUNDS


_MIN_SUM = "20, schedule='layered', check_rule='normalized_min_sum'"
_CASES = {
    "BP-50, ldpc_121_80": _sweep("bp('ldpc_121_80')", 4, 150_000),
    "layered min-sum, wifi_648_540": _sweep(f"bp('wifi_648_540', {_MIN_SUM})", 4, 40_000),
    "OSD-2, bch_63_45": _sweep("osd('bch_63_45', 2)", 4, 160_000),
    "SC-list 8, polar_128_64": _sweep("scl('polar_128_64', 8)", 3, 50_000),
    "near_ml, ccsds_128_64": _sweep("near_ml('ccsds_128_64')", 3, 25_000),
    "pretrained, bch_63_45": _sweep("ecc_jax.pretrained('bch_63_45')", 4, 5000),
    "pretrained:ddecc, ldpc_49_24": _sweep("ecc_jax.pretrained('ldpc_49_24', 'ddecc')", 4, 800),
    "pretrained:eccm, ldpc_49_24": _sweep("ecc_jax.pretrained('ldpc_49_24', 'eccm')", 4, 1500),
    "training DDECC": _training(method="ddecc", backbone="ecct"),
    "training SB-ECC, with dropout": _training(method="sbecc", attention_dropout=0.1),
    "training ECCFM": _training(method="eccfm"),
    "training ECCM": _training(backbone="eccm"),
}


class _Worker:
    """Does a case's work once a call, with the package that lies in a folder."""

    def __init__(self, folder: Path, program: str, units: int) -> None:
        self.units, self.outcome, pipe = units, 0.0, subprocess.PIPE
        self.process = subprocess.Popen(
            [sys.executable, "-c", program], cwd=folder, stdin=pipe, stdout=pipe, bufsize=0
        )

    def __call__(self) -> float:
        assert self.process.stdin
        assert self.process.stdout
        self.process.stdin.write(b"\n")
        self.outcome = float(self.process.stdout.readline())
        return self.units


def speeds() -> Iterator[list[str]]:
    """Frames or steps a second, beside release 0a8c3b3. The ratio is the median of the rounds'."""
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise InputError(f"this needs a git checkout that holds {_RELEASE}")
    yield ["case", "now [range]", "release [range]", "ratio", "FER, or the weights' norm"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        for name, (program, units, rounds) in _CASES.items():
            now, then = (_Worker(each, program, units) for each in (_ROOT, Path(folder)))
            with now.process, then.process:
                ours, theirs = timing.interleave(now, then, rounds=rounds)
            ratio = statistics.median(a / b for a, b in zip(ours.rates, theirs.rates, strict=True))
            outcomes = f"{now.outcome:.3e} / {then.outcome:.3e}"
            yield [name, str(ours), str(theirs), f"{ratio:.2f}", outcomes]
