"""Paths, atomic writes, locks and versioned JSON, for local disks and gs:// buckets alike."""

import contextlib
import json
import os
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

import filelock
from etils import epath

from ecc_jax.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

LOCK_NAME = ".lock"
_PARTIAL = ".partial"
_LEASE_SECONDS = 120


def is_remote(path: PathLike) -> bool:
    """Whether the path names an object store."""
    return "://" in str(path)


def resolve(path: PathLike) -> epath.Path:
    """An absolute local path, as Orbax needs, or a remote one untouched."""
    if not str(path):
        raise InputError("a path is empty")
    return epath.Path(str(path) if is_remote(path) else os.path.abspath(os.path.expanduser(path)))


def is_scratch(path: epath.Path) -> bool:
    """Whether a file is only a lock, or what a killed writer left behind."""
    return path.name == LOCK_NAME or path.name.endswith(_PARTIAL)


@contextlib.contextmanager
def atomic_writer(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream whose bytes replace `path` only once they are all safely written."""
    target = resolve(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex[:8]}{_PARTIAL}"
    try:
        with partial.open("wb") as stream:
            yield stream
            if not is_remote(target):
                stream.flush()
                os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        if error.errno and not error.filename:  # a full disk names no file
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    """Writes a whole file atomically."""
    with atomic_writer(path) as stream:
        stream.write(data)


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    """Writes strict JSON atomically."""
    write_bytes(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def read_json(path: PathLike, kind: str, newest_format: int) -> dict[str, Any]:
    """One of our versioned documents, refused if it is something else or from a later release."""
    try:
        document = json.loads(resolve(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not an ecc_jax {kind} file: {error}") from None
    if not isinstance(document, dict) or document.get("kind") != kind:
        raise InputError(f"{path} is not an ecc_jax {kind} file")
    if document.get("format") not in range(1, newest_format + 1):
        raise InputError(
            f"{path} has format {document.get('format')!r}, and this release reads up to "
            f"{newest_format}; upgrade ecc_jax"
        )
    return document


@contextlib.contextmanager
def exclusive(lock: epath.Path, what: str) -> Iterator[None]:
    """Holds a lock that dies with the process, or refuses because another run has it."""
    lock.parent.mkdir(parents=True, exist_ok=True)
    if is_remote(lock):
        with lease(lock, what):
            yield
        return
    try:
        held = filelock.FileLock(os.fspath(lock)).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is using {what}") from None
    with held:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


@contextlib.contextmanager
def lease(lock: epath.Path, what: str) -> Iterator[None]:
    """A bucket has no locks, so the holder keeps renewing a file that expires if it dies."""
    if lock.exists() and (left := float(lock.read_text()) - time.time()) > 0:
        raise InputError(f"another run is using {what}; if it has died, retry in {left:.0f} s")
    released = threading.Event()

    def renew() -> None:
        write_bytes(lock, str(time.time() + _LEASE_SECONDS).encode())

    def keep_renewing() -> None:
        while not released.wait(_LEASE_SECONDS / 4):
            renew()

    renew()
    thread = threading.Thread(target=keep_renewing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()
        lock.unlink(missing_ok=True)
