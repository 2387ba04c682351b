"""What a slow object store costs a run."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import fsspec
from fsspec.implementations.memory import MemoryFileSystem

import ecc_jax

_DELAY, _SECONDS, _ROUNDS = 0.2, 6, 6


class _SlowStore(MemoryFileSystem):
    """In memory, with a delay on each request that the library makes."""

    protocol = "slow"
    delay = 0.0

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return str(super()._strip_protocol(path.removeprefix("slow://")))

    def invalidate_cache(self, path: str | None = None) -> None:
        time.sleep(self.delay)  # every request starts here


def latency() -> Iterator[list[str]]:
    """Speed from the first report of progress to the last, with and without 200 ms a request."""
    fsspec.register_implementation("slow", _SlowStore)
    yield ["case", "no delay", "200 ms", "ratio [range]", "seconds before and after"]
    folders = (f"slow://bucket/{number}" for number in itertools.count())
    decoder = ecc_jax.classical.bp("ldpc_121_80")

    def train(report: Callable[[int], None], stop: Callable[[], bool]) -> None:
        options: dict[str, Any] = {"steps": 10**6, "checkpoint_every": 100, "progress": False}
        ecc_jax.train(
            workdir=next(folders),
            preset="fast_mlp",
            should_stop=stop,
            on_progress=lambda now: report(now.step),
            **options,
        )

    def sweep(report: Callable[[int], None], stop: Callable[[], bool]) -> None:
        ecc_jax.sweep(
            decoder,
            4,
            min_frames=10**12,
            max_frames=10**12,
            output=next(folders),
            should_stop=stop,
            on_progress=lambda result: report(result.points[0].frames),
        )

    for name, run in (("training, steps/s", train), ("sweep, frames/s", sweep)):
        # Each side goes first as often as the other.
        orders = [(-1) ** number for number in range(_ROUNDS)]
        rounds = [[_measure(run, delay) for delay in (0, _DELAY)[::by]][::by] for by in orders]
        ratios = [slow[0] / fast[0] for fast, slow in rounds]
        rates = (f"{statistics.median(each[side][0] for each in rounds):,.0f}" for side in (0, 1))
        spread = f"{statistics.median(ratios):.3f} [{min(ratios):.3f}, {max(ratios):.3f}]"
        yield [name, *rates, spread, f"{rounds[-1][1][1]:.0f}"]


def _measure(run: Callable[..., None], delay: float) -> tuple[float, float]:
    """The rate, and the seconds outside the reports."""
    _SlowStore.delay, began = delay, time.perf_counter()
    reports: list[tuple[float, int]] = []
    run(
        lambda done: reports.append((time.perf_counter(), done)),
        lambda: bool(reports) and time.perf_counter() - reports[0][0] > _SECONDS,
    )
    seconds = reports[-1][0] - reports[0][0]
    return (reports[-1][1] - reports[0][1]) / seconds, time.perf_counter() - began - seconds
