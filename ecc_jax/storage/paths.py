"""Paths and atomic writes, for local disks and gs:// buckets alike."""

import contextlib
import json
import os
import pathlib
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

from ecc_jax.errors import InputError
from ecc_jax.storage.buckets import BucketPath

PathLike: TypeAlias = str | os.PathLike[str]
Location: TypeAlias = pathlib.Path | BucketPath

LOCK_NAME = ".lock"
_PARTIAL = ".partial"


def is_remote(path: PathLike) -> bool:
    """Whether the path names an object store."""
    return "://" in str(path)


def resolve(path: PathLike) -> Location:
    """An absolute local path, as Orbax needs, or a remote one untouched."""
    if not str(path):
        raise InputError("a path is empty")
    if is_remote(path):
        return BucketPath(str(path).rstrip("/"))
    return pathlib.Path(os.path.abspath(os.path.expanduser(path)))


def read_bytes(path: PathLike) -> bytes:
    """A whole file."""
    return resolve(path).read_bytes()


def files_below(folder: Location) -> list[str]:
    """The relative paths of the files at any depth; none if there is no such folder."""
    if isinstance(folder, BucketPath):
        return folder.files()

    def fail(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise error

    walked = os.walk(folder, onerror=fail)
    found = (pathlib.Path(inner, name) for inner, _, names in walked for name in names)
    return sorted(path.relative_to(folder).as_posix() for path in found)


def is_scratch(path: Location) -> bool:
    """Whether a file is only a lock, or what a killed writer left behind."""
    return path.name.startswith(LOCK_NAME) or path.name.endswith(_PARTIAL)


@contextlib.contextmanager
def atomic_writer(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream whose bytes replace `path` only once they are all safely written."""
    target = resolve(path)
    if isinstance(target, BucketPath):
        with tempfile.NamedTemporaryFile() as spool:
            yield spool
            target.upload(spool)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex[:8]}{_PARTIAL}"
    try:
        with partial.open("wb") as stream:
            yield stream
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
