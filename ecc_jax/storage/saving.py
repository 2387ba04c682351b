"""A run's writes: by the leader alone, under a lock, and without making chips wait."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator

from ecc_jax import storage
from ecc_jax.runtime import devices, processes
from ecc_jax.storage import locks


class Saver:
    """Every host calls its methods at the same points, and all fail if the leader's write does."""

    def __init__(self, check_lock: Callable[[], None], in_background: bool) -> None:
        self._check_lock = check_lock
        self._thread = concurrent.futures.ThreadPoolExecutor(1) if in_background else None
        self._writes: list[tuple[str, concurrent.futures.Future[None]]] = []

    def save(self, kind: str, write: Callable[[], None]) -> None:
        """Writes now, or queues the write in place of a waiting one of the same kind."""

        def checked() -> None:
            self._check_lock()
            write()

        def submit() -> None:
            assert self._thread
            for earlier, future in self._writes:
                if earlier == kind:
                    future.cancel()
            self._writes.append((kind, self._thread.submit(checked)))
            self._collect(wait=False)

        processes.by_leader(submit if self._thread else checked)

    def finish(self) -> None:
        """Returns once everything is written."""
        processes.by_leader(lambda: self._collect(wait=True))

    def close(self) -> None:
        """Lets the writes under way end, also when the run is failing."""
        if self._thread:
            self._thread.shutdown()

    def _collect(self, wait: bool) -> None:
        while self._writes and (wait or self._writes[0][1].done()):
            _, future = self._writes.pop(0)
            if not future.cancelled():
                future.result()


@contextlib.contextmanager
def saver(lock: storage.Location, what: str) -> Iterator[Saver]:
    """Holds the lock, or refuses because another run is using `what`."""
    with contextlib.ExitStack() as stack:
        check = processes.by_leader(lambda: stack.enter_context(locks.exclusive(lock, what)))
        made = Saver(check or (lambda: None), storage.is_remote(lock) or not devices.on_cpu())
        stack.callback(made.close)
        yield made
        made.finish()
