"""Paths in an object store, on the few requests that such a store is good at.

There are no folders, no rename and no patterns, and an upload is atomic by itself. No listing is
ever taken from a cache, and every request is retried.
"""

import contextlib
import dataclasses
import errno
import io
import os
import posixpath
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

import fsspec

from ecc_jax.errors import InputError

_Result = TypeVar("_Result")
ATTEMPTS = 8
FIRST_PAUSE = 0.1
"""In seconds, so 13 in all. gcsfs makes up to 6 attempts of its own within each of ours."""
_LASTING = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)
_LARGEST_IN_MEMORY = 2**26


def patiently(request: Callable[[], _Result], path: object, attempts: int = ATTEMPTS) -> _Result:
    """Tries again after an error that may pass. Whatever it was, it ends as an OSError."""
    for attempt in range(attempts):
        try:
            return request()
        except _LASTING:
            raise
        except Exception as error:  # gcsfs's HttpError and aiohttp's errors are no OSErrors
            status = getattr(error, "code", None)
            if status == 412:  # the precondition that the object be new
                raise FileExistsError(path) from error
            is_refusal = status in range(400, 500) and status not in (408, 429)
            if is_refusal or attempt + 1 == attempts:
                number = getattr(error, "errno", None) or errno.EIO
                raise OSError(
                    number, getattr(error, "strerror", None) or str(error), str(path)
                ) from error
        time.sleep(FIRST_PAUSE * 2**attempt)
    raise AssertionError("the last attempt returns or raises")


@dataclasses.dataclass(frozen=True)
class BucketPath:
    """The part of `pathlib.Path` that the library uses."""

    url: str

    def __str__(self) -> str:
        return self.url

    def __fspath__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "BucketPath":
        return BucketPath(f"{self.url}/{name}")

    @property
    def parent(self) -> "BucketPath":
        return BucketPath(posixpath.dirname(self.url))

    @property
    def name(self) -> str:
        return posixpath.basename(self.url)

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1]

    def exists(self) -> bool:
        return self._type() is not None

    def is_dir(self) -> bool:
        return self._type() == "directory"

    def iterdir(self) -> Iterator["BucketPath"]:
        yield from (self / name for name in self._below("ls", detail=False))

    def files(self) -> list[str]:
        """Every object below this one, by its relative path, in one listing."""
        return self._below("find")

    def read_bytes(self) -> bytes:
        return bytes(self._request("cat_file"))

    def open(self, mode: str) -> IO[bytes]:
        """A local copy to read, so that no later read can fail or cost a request."""
        assert mode == "rb"
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            self._request("get_file", copy := os.path.join(folder, "copy"))
            return open(copy, "rb")

    def upload(self, stream: IO[bytes], only_if_new: bool = False) -> None:
        """Makes the object from a whole named file or buffer."""
        if stream.seek(0, io.SEEK_END) > _LARGEST_IN_MEMORY and hasattr(stream, "name"):
            patiently(lambda: self._store().put_file(stream.name, self.url), self)
            return
        stream.seek(0)
        self._request("pipe_file", stream.read(), **{"mode": "create"} if only_if_new else {})

    def unlink(self, missing_ok: bool = True) -> None:
        # A request may have taken effect though it failed, so a retry may find nothing.
        with contextlib.suppress(FileNotFoundError):
            self._request("rm_file")

    def _type(self) -> str | None:
        try:
            found = self._request("info")
        except FileNotFoundError:
            return None
        # A folder made in a web console is an empty object whose name ends in a slash.
        return "directory" if found["name"].endswith("/") else str(found["type"])

    def _below(self, method: str, **options: Any) -> list[str]:
        prefix = self.url.partition("://")[2].strip("/") + "/"
        try:
            names = [
                name.strip("/")
                for name in self._request(method, **options)
                if method == "ls" or not name.endswith("/")
            ]
        except FileNotFoundError:
            return []
        return sorted({name.removeprefix(prefix) for name in names if name.startswith(prefix)})

    def _request(self, method: str, *arguments: Any, **options: Any) -> Any:
        store = self._store()

        def send() -> Any:
            store.invalidate_cache()
            return getattr(store, method)(self.url, *arguments, **options)

        return patiently(send, self)

    def _store(self) -> Any:
        scheme = self.url.partition("://")[0]
        try:
            return fsspec.filesystem(scheme)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot open {self}: {error}") from None
