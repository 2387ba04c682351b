"""Paths, atomic writes and versioned JSON, for local disks and gs:// buckets alike."""

import contextlib
import json
import os
import pathlib
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

from ecc_jax.errors import InputError
from ecc_jax.runtime.buckets import BucketPath, patiently

PathLike: TypeAlias = str | os.PathLike[str]
Location: TypeAlias = pathlib.Path | BucketPath

LOCK_NAME, SOFT_LOCK = ".lock", ".soft"
_PARTIAL = ".partial"
_LOCAL_ATTEMPTS = 4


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
    """A whole file. A network disk's errors may pass, as a bucket's do."""
    source = resolve(path)
    return patiently(source.read_bytes, path, 1 if is_remote(path) else _LOCAL_ATTEMPTS)


def files_below(folder: Location) -> list[str]:
    """The relative paths of the files at any depth; none if there is no such folder."""
    if isinstance(folder, BucketPath):
        return folder.files()

    def fail(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise error

    def walk() -> list[str]:
        found = (
            pathlib.Path(inner, name)
            for inner, _, names in os.walk(folder, onerror=fail)
            for name in names
        )
        return sorted(path.relative_to(folder).as_posix() for path in found)

    return patiently(walk, folder, _LOCAL_ATTEMPTS)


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


def read_json(path: PathLike, kind: str, newest_format: int) -> dict[str, Any]:
    """One of our versioned documents, refused if it is something else or from a later release."""
    try:
        content = read_bytes(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    return parsed_json(content, path, kind, newest_format)


def parsed_json(content: bytes, path: PathLike, kind: str, newest_format: int) -> dict[str, Any]:
    """The same, from the bytes that a file held."""
    try:
        document = json.loads(content)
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
