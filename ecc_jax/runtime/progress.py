"""Progress bars. On a pod, only process 0 shows any."""

import contextlib
import datetime
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ecc_jax.runtime import processes

_SECONDS_A_LOG_LINE, _SECONDS_OF_SILENCE = 15, 5


class Row(NamedTuple):
    """One bar."""

    title: str
    share: float
    detail: str
    is_news: bool = True
    """Whether a log has a line for it."""


def left(seconds: float) -> str:
    """The end of a row's detail; nothing while the time is unknown."""
    if not math.isfinite(seconds):
        return ""
    return f", {datetime.timedelta(seconds=round(min(seconds, 1e9)))} left"


@contextlib.contextmanager
def bars(logs: bool) -> Iterator[Callable[[Sequence[Row]], None]]:
    """Yields `show(rows)`: bars in a terminal or notebook.

    Elsewhere it shows nothing, or if it `logs`, the rows as lines now and then.
    """
    console, logged = Console(stderr=True), time.monotonic()
    is_live = (console.is_terminal or console.is_jupyter) and processes.is_leader()
    display = Live(console=console, transient=True)

    def show(rows: Sequence[Row]) -> None:
        nonlocal logged
        if is_live:
            table = Table.grid(padding=(0, 1))
            for title, share, detail, _ in rows:
                bar = ProgressBar(1, share, width=20)
                table.add_row(Text(title), bar, f"{share:4.0%}", Text(detail))
            display.update(table)
        elif logs and time.monotonic() - logged > _SECONDS_A_LOG_LINE and processes.is_leader():
            lines = [f"{row.title} {row.share:4.0%} {row.detail}" for row in rows if row.is_news]
            print(*lines, sep="\n", file=sys.stderr, flush=True)
            logged = time.monotonic()

    with display if is_live else contextlib.nullcontext():
        yield show


@contextlib.contextmanager
def bar(title: str, logs: bool) -> Iterator[Callable[[float, str], None]]:
    """Yields `show(share, detail)`, for one of the `bars` with the time that is left."""
    first: list[tuple[float, float]] = []

    def show(share: float, detail: str) -> None:
        now = time.monotonic()
        # The pace counts from the first report, which leaves out compiling and resumed work.
        first[:] = first or [(now, share)]
        if (gained := share - first[0][1]) > 0:
            detail += left((now - first[0][0]) * (1 - share) / gained)
        show_rows([Row(title, share, detail)])

    with bars(logs) as show_rows:
        show_rows([Row(title, 0.0, "compiling")])
        yield show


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
