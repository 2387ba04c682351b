"""Tasks side by side, each in a thread that has some of the devices to itself."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence

import jax

from ecc_jax.runner import schedule
from ecc_jax.runtime import devices, isolation, processes
from ecc_jax.runtime.progress import Bars

_SECONDS_A_LOOK = 0.25
_SECONDS_AHEAD = 60.0
"""So long before a training ends, the next begins to compile. A CPU has no core to spare."""
_SECONDS_BEFORE_WIDENING = 30.0
"""A task that has run so long is likely to repay compiling again for more devices."""


@dataclasses.dataclass(eq=False)
class Task:
    """Some work, and how far it has come."""

    title: str
    work: Callable[["Task"], None]
    width: int = 0
    """With 0 it takes what devices are spare, and may be stopped and started again on more."""
    after: Sequence["Task"] = ()
    weight: float = 1.0
    """Its size beside the other tasks of its kind."""
    block: range | None = None
    """Its devices. If it has some before it starts, it waits for those."""

    should_stop: Callable[[], bool] = lambda: False
    wait_for_devices: Callable[[], object] | None = None
    began: float | None = None
    is_over: bool = False
    gives_way: bool = False
    error: Exception | None = None
    show: Callable[[float, str], None] = lambda share, detail: None
    """Called by the work as it goes."""
    seconds_left: Callable[[], float | None] = lambda: None


def run(tasks: Sequence[Task], should_stop: Callable[[], bool]) -> None:
    """Offers free devices to the tasks in their order, until all are over or a stop comes.

    A task that fails keeps its `error`, and the others go on.
    """
    if jax.process_count() > 1:
        _in_turn(tasks, should_stop)
        return
    with concurrent.futures.ThreadPoolExecutor(2 * jax.device_count()) as threads:
        machine = _Machine(threads, should_stop)
        try:
            while machine.offer(tasks):
                machine.wait()
        finally:
            # After Ctrl-C, the threads save and end before the pool closes.
            machine.is_closing = True


def add_bars(bars: Bars, kind: str, tasks: Sequence[Task]) -> None:
    """Gives the tasks a bar for all of them, and each its own while it is under way."""
    total, whole = bars.add(kind, visible=bool(tasks)), sum(task.weight for task in tasks)
    own = {task: bars.add(f"  {task.title}", visible=False) for task in tasks}

    def show(task: Task, share: float, detail: str) -> None:
        bars.update(own[task].id, visible=share < 1)
        bars.show(own[task], share, detail)
        done = sum(bar.completed >= 1 for bar in own.values())
        share = sum(each.weight * bar.completed for each, bar in own.items()) / whole
        bars.show(total, share, f"{done} of {len(tasks)} done")

    for task in tasks:
        task.show = functools.partial(show, task)
        task.seconds_left = functools.partial(getattr, own[task], "time_remaining")


def _in_turn(tasks: Sequence[Task], should_stop: Callable[[], bool]) -> None:
    """The hosts of a pod fail together, and only by what they have agreed on."""
    while ready := [task for task in tasks if _is_ready(task)]:
        if processes.largest_of_all(should_stop())[0]:
            return
        task = ready[0]
        task.began, task.should_stop = time.monotonic(), should_stop
        _attempt(task)
        task.is_over = True


def _is_ready(task: Task) -> bool:
    return task.began is None and all(each.is_over for each in task.after)


def _attempt(task: Task) -> None:
    try:
        task.work(task)
    except Exception as error:
        task.error = error
    if not task.should_stop():
        task.show(1, "failed" if task.error else "done")


class _Machine:
    """Which task holds each device. Only the thread that made it calls it."""

    def __init__(
        self, threads: concurrent.futures.Executor, should_stop: Callable[[], bool]
    ) -> None:
        self.is_closing = False
        self._threads, self._should_stop = threads, should_stop
        self._running: dict[Task, concurrent.futures.Future[None]] = {}
        self._count = jax.device_count()
        self._ahead = 0 if devices.on_cpu() else _SECONDS_AHEAD

    def offer(self, tasks: Sequence[Task]) -> bool:
        """Starts those that can start. False once nothing runs."""
        ready = [task for task in tasks if _is_ready(task) and not self._should_stop()]
        for place, task in enumerate(ready):
            if block := self._block_for(task, len(ready) - place):
                self._start(task, block)
        if not any(task.gives_way for task in self._running):
            for task in [task for task in self._running if self._could_widen(task)][:1]:
                task.gives_way = True
        return bool(self._running)

    def wait(self) -> None:
        """Until a task ends, or it is time to see whether one could start or widen."""
        concurrent.futures.wait(self._running.values(), _SECONDS_A_LOOK, "FIRST_COMPLETED")
        for task in [task for task, future in self._running.items() if future.done()]:
            self._running.pop(task).result()
            if task.gives_way and not task.error:
                task.began, task.block, task.gives_way = None, None, False
            else:
                task.is_over = True

    def _free(self, but_for: Callable[[Task], bool] = lambda task: False) -> set[int]:
        held = (task.block or () for task in self._running if not but_for(task))
        return set(range(self._count)).difference(*held)

    def _block_for(self, task: Task, waiting: int) -> range | None:
        free = self._free()
        if task.block:
            return task.block if free.issuperset(task.block) else None
        if task.width:
            soon = self._free(
                lambda other: other.width > 0 and (other.seconds_left() or math.inf) < self._ahead
            )
            choices = [*schedule.blocks(task.width, free), *schedule.blocks(task.width, soon)]
        else:
            widths = [w for w in schedule.widths(self._count) if w <= max(len(free) // waiting, 1)]
            choices = [block for width in widths[::-1] for block in schedule.blocks(width, free)]
        return choices[0] if choices else None

    def _could_widen(self, task: Task) -> bool:
        if task.width or time.monotonic() - (task.began or 0) < _SECONDS_BEFORE_WIDENING:
            return False
        free = self._free(lambda other: other is task)
        wider = (width for width in schedule.widths(self._count) if width > len(task.block or ()))
        return any(next(schedule.blocks(width, free), None) for width in wider)

    def _start(self, task: Task, block: range) -> None:
        ending = [it for other, it in self._running.items() if {*block} & {*(other.block or ())}]
        task.wait_for_devices = (lambda: concurrent.futures.wait(ending)) if ending else None
        task.should_stop = lambda: self.is_closing or task.gives_way or self._should_stop()
        task.began, task.block = time.monotonic(), block
        # JAX's settings belong to a thread, and the matmul precision is the caller's to choose.
        precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        own = [jax.devices()[index] for index in block]

        def work() -> None:
            with contextlib.ExitStack() as stack:
                stack.enter_context(isolation.usual_settings())
                stack.enter_context(jax.default_matmul_precision(precision))
                stack.enter_context(devices.using(own))
                # A chip runs its programs in order, so small ones would queue behind another run.
                stack.enter_context(jax.default_device(None if devices.on_cpu() else own[0]))
                _attempt(task)

        self._running[task] = self._threads.submit(work)
