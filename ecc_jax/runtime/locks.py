"""One writer at a time: a lock on a disk, and a lease in a bucket."""

import contextlib
import io
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator

import filelock

from ecc_jax.errors import EccError, InputError
from ecc_jax.runtime import storage
from ecc_jax.runtime.buckets import BucketPath

LEASE_SECONDS = 120.0


@contextlib.contextmanager
def exclusive(lock: storage.Location, what: str) -> Iterator[Callable[[], None]]:
    """Holds a lock that dies with the process, or refuses because another run has it.

    Yields a check to make before each write, which raises if the lock has been lost.
    """
    if isinstance(lock, BucketPath):
        with _Lease(lock, what) as lease:
            yield lease.check
        return
    lock.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(os.fspath(lock)).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is using {what}") from None
    with held:
        try:
            yield lambda: None
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


class _Lease:
    """An object that names its holder and an expiry, which a thread keeps moving on."""

    def __init__(self, lock: BucketPath, what: str) -> None:
        self._lock, self._what, self._token = lock, what, uuid.uuid4().hex
        self._expiry, self._released = 0.0, threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> "_Lease":
        try:
            self._write(only_if_new=True)
        except FileExistsError:
            expiry, token = self._read()
            if token != self._token and expiry > time.time():
                raise InputError(
                    f"another run is using {self._what}; if it has died, retry in "
                    f"{expiry - time.time():.0f} s"
                ) from None
            self._write()
            self._renew()  # of two that found it expired, the earlier writer now gives way
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        with contextlib.suppress(OSError):  # it expires by itself
            if self._read()[1] == self._token:
                self._lock.unlink()

    def check(self) -> None:
        """Raises if another run has taken the lease, as it may once renewals fail for long."""
        if time.time() > self._expiry - LEASE_SECONDS / 4:
            self._renew()

    def _renew(self) -> None:
        if self._read()[1] != self._token:
            self._expiry = 0.0
            raise EccError(f"another run has taken over {self._what}, so this one stops")
        self._write()

    def _keep_renewing(self) -> None:
        while not self._released.wait(LEASE_SECONDS / 4):
            with contextlib.suppress(OSError, EccError):  # the next renewal or check finds out
                self._renew()

    def _write(self, only_if_new: bool = False) -> None:
        expiry = time.time() + LEASE_SECONDS
        self._lock.upload(io.BytesIO(f"{expiry} {self._token}".encode()), only_if_new)
        self._expiry = expiry

    def _read(self) -> tuple[float, str]:
        try:
            expiry, _, token = self._lock.read_bytes().decode().partition(" ")
            return float(expiry), token
        except (FileNotFoundError, ValueError):
            return 0.0, ""
