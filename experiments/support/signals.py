"""SIGTERM, SIGHUP, SIGUSR1 and Ctrl-C as requests to save and stop, on which all hosts agree."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from typing import Any

from ecc_jax.errors import EccError
from ecc_jax.runtime import processes

_HANG_UP = getattr(signal, "SIGHUP", None)
_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"
_NUMBERS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_received: list[int] = []


class Stopped(EccError):
    """A signal ended the command, after its work was saved."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Puts the handlers back afterwards."""
    previous = {number: signal.getsignal(number) for number in _NUMBERS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextlib.contextmanager
def command_scope() -> Iterator[None]:
    """A scope that starts with no signal received."""
    _received.clear()
    with scope():
        yield


def listen() -> None:
    """Until the scope ends, a signal is only noted. A second Ctrl-C stops at once."""
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in _received:
            raise KeyboardInterrupt
        _received.append(number)
        # Writing to a terminal that has gone raises, which would end the run before it saves.
        for descriptor in terminals if number == _HANG_UP else ():
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)

    for number in _NUMBERS:
        # systemd sends SIGHUP right after SIGTERM. Under nohup it is ignored, and must stay so.
        if number != _HANG_UP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, note)


@contextlib.contextmanager
def stoppable(advice: str) -> Iterator[Callable[[], bool]]:
    """Yields `should_stop`. Afterwards, every host stops if any was signalled, however late."""
    with scope():
        listen()
        yield lambda: bool(_received)
        [number] = processes.largest_of_all(_received[0] if _received else 0)
    if number:
        raise Stopped(int(number), advice)
