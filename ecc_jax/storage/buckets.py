"""Paths in an object store, on the few requests that such a store is good at.

fsspec's own calls for a path, on which `UPath` stands, read a name as a pattern: to delete
`run[1]/x`, they delete `run1/x`. Its calls for one object do not, so these are all that we use.
"""

import contextlib
import errno
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

import fsspec

from ecc_jax.errors import InputError

_LARGEST_IN_MEMORY = 2**26


class BucketPath:
    """The part of `pathlib.Path` that the library uses."""

    def __init__(self, url: str) -> None:
        self.url, last = url, PurePosixPath(url)
        self.name, self.stem, self.suffix = last.name, last.stem, last.suffix

    def __fspath__(self) -> str:
        return self.url

    __str__ = __fspath__

    def __truediv__(self, name: str) -> "BucketPath":
        return BucketPath(f"{self.url}/{name}")

    @property
    def parent(self) -> "BucketPath":
        return BucketPath(self.url.rpartition("/")[0])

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
        return bytes(self._request("cat_file", self.url))

    def open(self, mode: str) -> IO[bytes]:
        """A local copy to read, so that no later read can fail or cost a request."""
        assert mode == "rb"
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            self._request("get_file", self.url, copy := os.path.join(folder, "copy"))
            return open(copy, "rb")

    def upload(self, stream: IO[bytes], only_if_new: bool = False) -> None:
        """Makes the object from a whole named file or buffer, which is atomic by itself."""
        if stream.seek(0, io.SEEK_END) > _LARGEST_IN_MEMORY and hasattr(stream, "name"):
            self._request("put_file", stream.name, self.url)
            return
        stream.seek(0)
        mode = "create" if only_if_new else "overwrite"
        self._request("pipe_file", self.url, stream.read(), mode=mode)

    def unlink(self, missing_ok: bool = True) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._request("rm_file", self.url)

    def _type(self) -> str | None:
        try:
            found = self._request("info", self.url)
        except FileNotFoundError:
            return None
        # A folder made in a web console is an empty object whose name ends in a slash.
        return "directory" if found["name"].endswith("/") else str(found["type"])

    def _below(self, method: str, **options: Any) -> list[str]:
        prefix = self.url.partition("://")[2].strip("/") + "/"
        try:
            listed = self._request(method, self.url, **options)
        except FileNotFoundError:
            return []
        names = (name.strip("/") for name in listed if method == "ls" or not name.endswith("/"))
        return sorted({name.removeprefix(prefix) for name in names if name.startswith(prefix)})

    def _request(self, method: str, *arguments: Any, **options: Any) -> Any:
        """gcsfs tries a request six times by itself. Whatever fails then is an OSError."""
        try:
            store = fsspec.filesystem(self.url.partition("://")[0])
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot open {self}: {error}") from None
        store.invalidate_cache()
        try:
            return getattr(store, method)(*arguments, **options)
        except OSError:
            raise
        except Exception as error:  # gcsfs's HttpError and aiohttp's errors are no OSErrors
            is_taken = getattr(error, "code", None) == 412  # the object was to be new
            raise OSError(errno.EEXIST if is_taken else errno.EIO, str(error), self.url) from error
