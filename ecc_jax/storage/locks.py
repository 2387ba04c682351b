"""One writer at a time: a lock on a disk, and a lease in a bucket."""

import contextlib
import errno
import io
import pathlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import filelock

from ecc_jax import storage
from ecc_jax.errors import EccError, InputError
from ecc_jax.storage.buckets import BucketPath

LEASE_SECONDS = 120.0
_SOFT = ".soft"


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
        held = _acquired(lock)
    except filelock.Timeout as error:
        is_soft = str(error.lock_file).endswith(_SOFT)
        advice = f"; if it has died, delete {error.lock_file}" * is_soft
        raise InputError(f"another run is using {what}{advice}") from None
    with held:
        try:
            yield lambda: None
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def _acquired(lock: pathlib.Path) -> Any:
    """Some network disks have no locks. There, the lock is a file that only one can create."""
    try:
        return filelock.FileLock(lock).acquire(blocking=False)
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS):
            raise
    return filelock.SoftFileLock(f"{lock}{_SOFT}").acquire(blocking=False)


class _Lease:
    """An object that names its holder and an expiry, which a thread keeps moving on."""

    def __init__(self, lock: BucketPath, what: str) -> None:
        self._lock, self._what, self._token = lock, what, uuid.uuid4().hex
        self._expiry, self._released = 0.0, threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> "_Lease":
        began = time.monotonic()
        is_new = not self._holder()
        try:
            self._write(only_if_new=is_new)
        except FileExistsError:
            self._holder()
            self._write()
        # A zonal bucket ignores "only if new". Whoever also found the lease free has written
        # within about the time that we took, and of the two, the earlier writer then gives way.
        time.sleep(min(2 * (time.monotonic() - began), LEASE_SECONDS / 8))
        self._holder()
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

    def _holder(self) -> str:
        """The token on the lease, if there is one. It refuses another's that has not expired."""
        expiry, token = self._read()
        if token != self._token and expiry > time.time():
            raise InputError(
                f"another run is using {self._what}; if it has died, retry in "
                f"{expiry - time.time():.0f} s"
            ) from None
        return token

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
