"""Training on stored frames, beside training on fresh ones."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ecc_jax
from benchmarks import timing
from ecc_jax.reporting.layouts import negative_log
from ecc_jax.training import datasets
from experiments import dataset

_LEVEL, _STEPS = 3, 3000
_CODE, _SMALL, _ROUNDS = "bch_63_45", {"batch_size": 128, "width": 16, "steps": 20}, 15
# Not getrusage, whose peak a child inherits from its parent.
_PEAK = f"""
import pathlib, re, sys, ecc_jax
ecc_jax.train({_CODE!r}, **{_SMALL!r}, **({{"data": sys.argv[1]}} if sys.argv[1:] else {{}}))
print(re.search("VmHWM:(.*)kB", pathlib.Path("/proc/self/status").read_text())[1])
"""


def _written(path: Path, code: str, frames: int, labels: str = "sent") -> str:
    flags = f"--code={code}", f"--ebn0={_LEVEL}", f"--frames={frames}", f"--labels={labels}"
    assert not dataset.main([*flags, f"--seed={timing.SEED}", f"--output={path}"])
    return str(path)


def accuracy() -> Iterator[list[str]]:
    """-ln(BER) at 4 dB of the preset tiny on bch_31_16, over three seeds of 3,000 steps at 3 dB."""
    yield ["frames", "-ln(BER)", "minus fresh frames"]
    with tempfile.TemporaryDirectory() as folder:
        sent, ml = (
            _written(Path(folder, f"{it}.npz"), "bch_31_16", 20_000, it) for it in ("sent", "ml")
        )
        arms: dict[str, dict[str, Any]] = {
            "fresh": {"train_ebn0": [_LEVEL]},
            "20,000 stored, augmented": {"data": sent, "augment": True},
            "20,000 stored": {"data": sent},
            "20,000 stored, augmented, ML labels": {"data": ml, "augment": True},
        }
        sweep, points = {"ebn0_db": [4], "min_frames": 50_000}, []
        for name, arm in arms.items():
            grid = ecc_jax.grid("bch_31_16", preset="tiny", steps=_STEPS, sweep=sweep, **arm)
            point: Any = grid.labels_and_means()[1][0].points[0]
            points.append(point)
            gain = point.estimate("ber", points[0]).shown("+.2f") if points[1:] else ""
            yield [name, negative_log(point.ber), gain]


def costs() -> Iterator[list[str]]:
    """Peak memory on Linux, and the time of a step of a small CrossMPT on bch_63_45, by turns."""
    yield ["frames", "file in MB", "added MB", "time of a step, over that on fresh frames"]

    def peak(*path: str) -> int:
        return 1024 * int(subprocess.check_output([sys.executable, "-c", _PEAK, *path]))

    def seconds(**noise: Any) -> float:
        settings: dict[str, Any] = _SMALL | noise
        return ecc_jax.train(_CODE, **settings).metrics[-1]["seconds"]

    with tempfile.TemporaryDirectory() as folder:
        for frames in (400_000, 4_000_000):
            path = _written(Path(folder, f"{frames}.npz"), _CODE, frames)
            sizes = Path(path).stat().st_size, peak(path) - peak()
            # While it is held, the runs share it and do not read the file again.
            held = datasets.opened(path, [ecc_jax.codes.get(_CODE)], {})
            ratios = [seconds(data=path) / seconds() for _ in range(_ROUNDS)]
            del held
            low, median, high = statistics.quantiles(ratios)
            spread = f"{median:.2f} (quartiles {low:.2f} and {high:.2f})"
            yield [f"{frames:,}", *(f"{size / 1e6:,.0f}" for size in sizes), spread]
