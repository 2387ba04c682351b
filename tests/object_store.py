"""An object store in memory, as awkward as a real one: no rename, stale listings, and failures."""

import random
import threading
import time
from collections import Counter

import fsspec


class HttpError(Exception):
    """Like gcsfs's, it is no OSError."""

    def __init__(self, code):
        super().__init__(f"HTTP {code}")
        self.code = code


class ObjectStore(fsspec.AbstractFileSystem):
    protocol = "bucket"
    root_marker = ""
    cachable = False
    lock = threading.Lock()

    @classmethod
    def reset(cls, failures=0.0, delay=0.0):
        fsspec.register_implementation(cls.protocol, cls, clobber=True)
        cls.objects, cls.listings, cls.requests = {}, {}, Counter()
        cls.failures, cls.delay, cls.status, cls.random = failures, delay, 503, random.Random(0)

    def request(self, kind, act):
        """Half of the failures come after the request has taken effect."""
        time.sleep(self.delay)
        with self.lock:
            self.requests[kind] += 1
            luck = self.random.random()
            if luck < self.failures / 2:
                raise HttpError(self.status)
            result = act()
        if luck < self.failures:
            raise HttpError(self.status)
        return result

    def invalidate_cache(self, path=None):
        self.listings.clear()

    def names(self, path):
        prefix = self._strip_protocol(path) + "/"
        if (found := self.listings.get(prefix)) is None:
            found = self.request("list", lambda: [k for k in self.objects if k.startswith(prefix)])
            self.listings[prefix] = found
        return prefix, found

    def find(self, path, **_):
        return self.names(path)[1]

    def ls(self, path, detail=False, **_):
        prefix, names = self.names(path)
        if not names:
            raise FileNotFoundError(path)
        return sorted({prefix + name.removeprefix(prefix).partition("/")[0] for name in names})

    def info(self, path, **_):
        key = self._strip_protocol(path)
        if self.request("info", lambda: key in self.objects):
            return {"name": key, "type": "file"}
        self.ls(path)
        return {"name": key, "type": "directory"}

    def cat_file(self, path, **_):
        content = self.request("get", lambda: self.objects.get(self._strip_protocol(path)))
        if content is None:
            raise FileNotFoundError(path)
        return content

    def get_file(self, path, local, **_):
        with open(local, "wb") as stream:
            stream.write(self.cat_file(path))

    def pipe_file(self, path, value, mode="overwrite", **_):
        def put():
            if mode == "create" and self._strip_protocol(path) in self.objects:
                raise FileExistsError(path)
            self.objects[self._strip_protocol(path)] = bytes(value)

        self.request("put", put)

    def rm_file(self, path):
        if (
            self.request("delete", lambda: self.objects.pop(self._strip_protocol(path), None))
            is None
        ):
            raise FileNotFoundError(path)
