"""Progress bars. On a pod, only process 0 shows any."""

import contextlib
import datetime
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator

import rich.progress
from rich.console import Console

from ecc_jax.runtime import processes

_SECONDS_A_LOG_LINE, _SECONDS_OF_SILENCE = 15, 5


class Bars(rich.progress.Progress):
    """Live in a terminal or notebook. Elsewhere, `shows=True` logs them now and then."""

    def __init__(self, shows: bool | None) -> None:
        console, self._logged = Console(stderr=True), time.monotonic()
        is_live = (console.is_terminal or console.is_jupyter) and shows is not False
        self._logs = bool(shows) and not is_live and processes.is_leader()
        super().__init__(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(20),
            rich.progress.TaskProgressColumn(),
            rich.progress.TextColumn("{task.fields[detail]}", markup=False),
            rich.progress.TimeRemainingColumn(),
            console=console,
            speed_estimate_period=math.inf,
            transient=True,
            disable=not (is_live and processes.is_leader()),
        )

    def add(
        self, title: str, detail: str = "compiling", visible: bool = True
    ) -> rich.progress.Task:
        """A new bar."""
        self.add_task(title, total=1, detail=detail, visible=visible)
        return self.tasks[-1]

    def show(self, bar: rich.progress.Task, share: float, detail: str) -> None:
        """Moves a bar. Its pace counts from the first move, so not compiling or resumed work."""
        self.update(bar.id, completed=share, detail=detail)
        if self._logs and time.monotonic() - self._logged > _SECONDS_A_LOG_LINE:
            self._logged = time.monotonic()
            under_way = [it for it in self.tasks if it.visible and 0 < it.completed < 1]
            print(*map(_line, under_way or [bar]), sep="\n", file=sys.stderr, flush=True)


def _line(bar: rich.progress.Task) -> str:
    seconds = min(bar.time_remaining or 0, 10**9)
    left = f", {datetime.timedelta(seconds=seconds)} left" if seconds else ""
    return f"{bar.description} {bar.completed:4.0%} {bar.fields['detail']}{left}"


@contextlib.contextmanager
def bar(title: str, shows: bool | None) -> Iterator[Callable[[float, str], None]]:
    """Yields `show(share, detail)` for a single bar."""
    with Bars(shows) as bars:
        yield functools.partial(bars.show, bars.add(title))


@contextlib.contextmanager
def if_slow(title: str) -> Iterator[Callable[[float], None]]:
    """Yields `show(share)` for a search, which prints a line whenever it has been silent long."""
    shown = time.monotonic()

    def show(share: float) -> None:
        nonlocal shown
        if time.monotonic() - shown > _SECONDS_OF_SILENCE and processes.may_print():
            print(f"{title} {share:4.0%}", file=sys.stderr, flush=True)
            shown = time.monotonic()

    yield show
