"""Orbax checkpoints that are verified when written and when read, and never half-written.

Orbax works in a scratch folder, since it takes some names for patterns, and its files are copied
from and to there. That also tells a file that cannot be read from one that is damaged.
"""

import collections
import concurrent.futures
import contextlib
import io
import json
import logging
import pathlib
import shutil
import tempfile
import threading
import uuid
import warnings
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import Shaped

from ecc_jax import storage
from ecc_jax.errors import EccError, InputError
from ecc_jax.shapes import Tree

FOLDER = "checkpoints"
_KEPT = 3
_REQUESTS_AT_ONCE = 8
_COMMITTED, _RAW = "checksum", "state.raw"
_MANIFEST, _OF_PROCESS_0 = "manifest.ocdbt", "ocdbt.process_0"
_ONE_AT_A_TIME = threading.Lock()


class Checkpoint(NamedTuple):
    """What a checkpoint holds. The weights go by their paths, such as params/skip."""

    step: int
    weights: dict[str, Shaped[np.ndarray, "..."]]
    average: dict[str, Shaped[np.ndarray, "..."]]
    optimizer: bytes
    """The arrays of its state, one after another. Only a run that resumes needs their shapes."""


def save(workdir: storage.Location, state: Any) -> None:
    """Writes a `TrainState` of host arrays and reads it back, and only then drops the oldest."""
    folder, name = workdir / FOLDER, str(int(state.step))
    path, stored, checksum = folder / name, _listing(folder), _checksum(state)
    try:
        if _COMMITTED in stored.get(name, ()):  # damaged, or the run would have resumed from it
            _copy(path, folder / f"{name}.damaged-{uuid.uuid4().hex[:8]}", stored[name])
        _remove(path, stored.pop(name, []))
        _write(path, state)
        with _fetched(path, storage.files_below(path)) as copy:
            _read(copy, checksum, state.weights, state.average is not None)
        storage.write_bytes(path / _COMMITTED, checksum.encode())
    except Exception as error:  # Orbax raises many kinds, even bare Exception
        raise EccError(
            f"could not save {path}; earlier checkpoints are intact: {_first_line(error)}"
        ) from None
    kept = [step for step in _committed(stored) if step < state.step][1 - _KEPT :]
    kept += [step for step in _committed(stored) if step > state.step]
    for entry, files in stored.items():
        if entry.isdigit() and int(entry) not in kept:
            _remove(folder / entry, files)


def saved_steps(workdir: storage.Location) -> list[int]:
    """The steps of the checkpoints that were written to the end, oldest first."""
    return _committed(_listing(workdir / FOLDER))


def restore(workdir: storage.Location, shapes: Tree, has_average: bool) -> Checkpoint | None:
    """The newest checkpoint that is whole; None if none was ever saved.

    Orbax's describe themselves. The weights' shapes serve only one of plain bytes.
    """
    stored = _listing(workdir / FOLDER)
    if not _committed(stored):
        return None
    for step in reversed(_committed(stored)):
        path = workdir / FOLDER / str(step)
        with _fetched(path, stored[path.name]) as copy:
            try:
                return _read(copy, (copy / _COMMITTED).read_text(), shapes, has_average)
            except Exception as error:  # Orbax raises many kinds, even bare Exception
                reason = _first_line(error)
        warnings.warn(f"skipping the damaged checkpoint {path}: {reason}", stacklevel=2)
    raise InputError(f"every checkpoint in {workdir} is damaged")


def arrays_in(stream: io.BytesIO, shapes: Tree) -> Tree:
    """The next arrays of a stream, as a tree of these shapes and dtypes."""

    def read(leaf: Any) -> Shaped[np.ndarray, "..."]:
        content = stream.read(leaf.size * leaf.dtype.itemsize)
        return np.frombuffer(content, leaf.dtype).reshape(leaf.shape)

    return jax.tree.map(read, shapes)


def _write(path: storage.Location, state: Any) -> None:
    # Orbax writes host arrays only in process 0, and on a pod our leader may be any process.
    if jax.process_index():
        storage.write_bytes(path / _RAW, _bytes_of(state))
        return
    with tempfile.TemporaryDirectory() as scratch, _checkpointer() as checkpointer:
        checkpointer.save(copy := pathlib.Path(scratch, "new"), state._asdict())
        _copy(copy, path, storage.files_below(copy))


@contextlib.contextmanager
def _fetched(path: storage.Location, files: list[str]) -> Iterator[pathlib.Path]:
    with tempfile.TemporaryDirectory() as scratch:
        copy = pathlib.Path(scratch)
        with contextlib.suppress(FileNotFoundError):  # a running writer has dropped it
            _copy(path, copy, files)
        # Up to format 3, Orbax failed to merge its parts under a path with brackets. The one part
        # that there is holds everything.
        if _MANIFEST not in files and (copy / _OF_PROCESS_0).exists():
            shutil.copytree(copy / _OF_PROCESS_0, copy, dirs_exist_ok=True)
        yield copy


def _read(copy: pathlib.Path, checksum: str, shapes: Tree, has_average: bool) -> Checkpoint:
    if (copy / _RAW).exists():
        raw = io.BytesIO((copy / _RAW).read_bytes())
        step, *trees = arrays_in(raw, [np.int32(0), shapes, shapes if has_average else {}])
        weights, average = (traverse_util.flatten_dict(tree, sep="/") for tree in trees)
        optimizer = raw.read()
    else:
        found = _restored(copy)
        step, weights, average = found["step"][""], found["weights"], found["average"]
        optimizer = _bytes_of([*found["optimizer"].values()])
    if _checksum([step, *weights.values(), *average.values(), optimizer]) != checksum:
        raise ValueError("its checksum does not match")
    return Checkpoint(int(step), weights, average, optimizer)


def _restored(copy: pathlib.Path) -> Mapping[str, dict[str, Shaped[np.ndarray, "..."]]]:
    """Each field's arrays by their paths, in the order of the tree that was saved."""
    with _checkpointer() as checkpointer:
        tree = checkpointer.restore(copy)
    leaves = {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    found: dict[str, dict[str, Any]] = collections.defaultdict(dict)
    for entry in json.loads((copy / "_METADATA").read_text())["tree_metadata"].values():
        if (path := "/".join(part["key"] for part in entry["key_metadata"])) in leaves:
            field, _, rest = path.partition("/")
            found[field][rest] = leaves[path]
    return found


def _listing(folder: storage.Location) -> dict[str, list[str]]:
    """The files of each entry."""
    entries: dict[str, list[str]] = collections.defaultdict(list)
    for path in storage.files_below(folder):
        entry, _, rest = path.partition("/")
        entries[entry] += [rest] if rest else []
    return dict(entries)


def _committed(stored: dict[str, list[str]]) -> list[int]:
    return sorted(
        int(entry) for entry, files in stored.items() if entry.isdigit() and _COMMITTED in files
    )


def _copy(source: storage.Location, target: storage.Location, files: list[str]) -> None:
    def copy(name: str) -> None:
        storage.write_bytes(target / name, (source / name).read_bytes())

    with concurrent.futures.ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(copy, files))


def _remove(path: storage.Location, files: list[str]) -> None:
    """The checksum goes first, so that what a kill leaves behind does not count as saved."""
    if _COMMITTED in files:
        (path / _COMMITTED).unlink(missing_ok=True)
    if isinstance(path, pathlib.Path):
        shutil.rmtree(path, ignore_errors=True)
        return
    with concurrent.futures.ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(lambda name: (path / name).unlink(), set(files) - {_COMMITTED}))


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    """A synchronous checkpointer for this process alone: the state is small and replicated."""
    import orbax.checkpoint as orbax  # slow to import, and only needed here

    alone = orbax.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = orbax.StandardCheckpointHandler(multiprocessing_options=alone)
    # Orbax logs a traceback for each array of a failure that we report in one line.
    loggers = [logging.getLogger(name) for name in ("asyncio", "absl")]
    with _ONE_AT_A_TIME:
        were_disabled = [logger.disabled for logger in loggers]
        try:
            for logger in loggers:
                logger.disabled = True
            with orbax.Checkpointer(handler, multiprocessing_options=alone) as made:
                yield made
        finally:
            for logger, was_disabled in zip(loggers, were_disabled, strict=True):
                logger.disabled = was_disabled


def _bytes_of(tree: Tree) -> bytes:
    leaves = jax.tree.leaves(tree)
    return b"".join(it if isinstance(it, bytes) else np.asarray(it).tobytes() for it in leaves)


def _checksum(tree: Tree) -> str:
    return str(zlib.crc32(_bytes_of(tree)))


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
