"""One display for all the runs of a table: a row each, and the time that is left."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from ecc_jax.runner.dispatch import Task
from ecc_jax.runtime import progress
from ecc_jax.runtime.progress import Row

_MOST_ROWS = 20
"""With more tasks than fit a terminal, only those under way have a row."""


@contextlib.contextmanager
def board(kinds: Mapping[str, Sequence[Task]], shows: bool | None) -> Iterator[Callable[[], None]]:
    """Yields a function that shows the tasks as they stand. `shows` is `train`'s `progress`."""
    if shows is False:
        yield lambda: None
        return
    with progress.bars(bool(shows)) as show:
        yield lambda: show(rows(kinds))


def rows(kinds: Mapping[str, Sequence[Task]]) -> list[Row]:
    """A row for each kind of task, and below it one for each task."""
    fits = sum(map(len, kinds.values())) <= _MOST_ROWS
    found = []
    for kind, tasks in kinds.items():
        found += [_total(kind, tasks)] if tasks else []
        found += [row for row in map(_own, tasks) if fits or row.is_news]
    return found


def _own(task: Task) -> Row:
    title = f"  {task.title}"
    if task.is_over:
        return Row(title, 1.0, "failed" if task.error else "done", False)
    if task.began is None:
        return Row(title, task.share, "waiting", False)
    return Row(title, task.share, (task.detail or "compiling") + progress.left(task.seconds_left))


def _total(kind: str, tasks: Sequence[Task]) -> Row:
    whole = sum(task.weight for task in tasks)
    to_come = sum(task.weight * (1 - task.share) for task in tasks if not task.is_over)
    detail = f"{sum(task.is_over for task in tasks)} of {len(tasks)} done"
    if to_come and (gained := sum(task.weight * task.gained for task in tasks)) > 0:
        began = min(task.first_report[0] for task in tasks if task.first_report)
        detail += progress.left((time.monotonic() - began) * to_come / gained)
    return Row(kind, 1 - to_come / whole, detail)
