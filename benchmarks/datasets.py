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
from experiments import dataset

_LEVEL, _STEPS = 3, 3000
_PEAK = """
import resource, sys, numpy as np, ecc_jax
noise = {"data": sys.argv[1]} if sys.argv[1:] else {}
model = ecc_jax.train("bch_63_45", steps=400, log_every=50, batch_size=128, width=16, **noise)
seconds = np.diff([row["seconds"] for row in model.metrics]).min() / 50
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, seconds)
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
    """Peak memory, and the time of a step of a small CrossMPT on bch_63_45, in three rounds."""
    yield ["frames", "file in MB", "added MB", "time of a step, over that on fresh frames"]

    def measured(*path: str) -> list[float]:
        output = subprocess.check_output([sys.executable, "-c", _PEAK, *path], text=True)
        return [float(word) for word in output.split()]

    with tempfile.TemporaryDirectory() as folder:
        for frames in (400_000, 4_000_000):
            path = _written(Path(folder, f"{frames}.npz"), "bch_63_45", frames)
            rounds = [(measured(), measured(path)) for _ in range(3)]
            added = statistics.median(stored[0] - fresh[0] for fresh, stored in rounds)
            ratio = statistics.median(stored[1] / fresh[1] for fresh, stored in rounds)
            sizes = (f"{size / 1e6:,.0f}" for size in (Path(path).stat().st_size, added))
            yield [f"{frames:,}", *sizes, f"{ratio:.2f}"]
