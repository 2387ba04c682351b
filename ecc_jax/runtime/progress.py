"""Progress bars. On a pod, only process 0 shows one."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from ecc_jax.runtime import processes

_SECONDS_A_LOG_LINE = 15


@contextlib.contextmanager
def bar(title: str, logs: bool) -> Iterator[Callable[[float, str], None]]:
    """Yields `show(fraction, detail)`: a bar in a terminal or notebook.

    Elsewhere it shows nothing, or if it `logs`, a line now and then.
    """
    console = Console(stderr=True)
    live = (console.is_terminal or console.is_jupyter) and processes.is_leader()
    columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    display = Progress(*columns, console=console, disable=not live, transient=True)
    task = display.add_task("compiling", total=1)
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
        display.update(task, completed=fraction, description=detail)
        if logs and not live and now - logged > _SECONDS_A_LOG_LINE and processes.is_leader():
            print(f"{title} {fraction:4.0%} {detail}", file=sys.stderr, flush=True)
            logged = now

    with display if live else contextlib.nullcontext():
        yield show
