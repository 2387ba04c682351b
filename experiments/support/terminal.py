"""Printing and progress bars. On a pod, only process 0 shows anything."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from ecc_jax.runtime import processes

_SECONDS_A_LOG_LINE = 15


def say(text: str) -> None:
    """Prints a line of plain text."""
    if processes.is_leader():
        encoding = sys.stdout.encoding or "utf-8"
        print(text.rstrip("\n").encode(encoding, "replace").decode(encoding), flush=True)


@contextlib.contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yields `show(fraction, detail)`: a bar on a terminal, and now and then a line in a log."""
    console = Console(stderr=True)
    live = console.is_terminal and processes.is_leader()
    columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, disable=not live, transient=True)
    task = bar.add_task("compiling", total=1)
    first: list[tuple[float, float]] = []
    logged = time.monotonic()

    def show(fraction: float, detail: str) -> None:
        nonlocal logged
        now = time.monotonic()
        # The pace counts from the first report, which leaves out compiling and resumed work.
        first[:] = first or [(now, fraction)]
        if (gained := fraction - first[0][1]) > 0:
            left = min((now - first[0][0]) * (1 - fraction) / gained, 1e9)
            detail += f", {datetime.timedelta(seconds=round(left))} left"
        bar.update(task, completed=fraction, description=detail)
        if not live and now - logged > _SECONDS_A_LOG_LINE and processes.is_leader():
            print(f"{title} {fraction:4.0%} {detail}", file=sys.stderr, flush=True)
            logged = now

    with bar if live else contextlib.nullcontext():
        yield show
