"""Orbax checkpoints that are verified when written and when read, and never half-written."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import io
import logging
import pathlib
import re
import shutil
import tempfile
import threading
import uuid
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecc_jax import parts
from ecc_jax.errors import EccError, InputError
from ecc_jax.networks.network import Network
from ecc_jax.releases import documents
from ecc_jax.runtime import storage
from ecc_jax.training.step import TrainState, state_shapes

FOLDER = "checkpoints"
_KEPT = 3
_REQUESTS_AT_ONCE = 8
_COMMITTED, _RAW = "checksum", "state.raw"
_MANIFEST, _OF_PROCESS_0 = "manifest.ocdbt", "ocdbt.process_0/"
_ONE_AT_A_TIME = threading.Lock()


def save(workdir: storage.Location, state: TrainState) -> None:
    """Writes a checkpoint of host arrays and reads it back, and only then drops the oldest."""
    folder, name = workdir / FOLDER, str(int(state.step))
    stored = _listing(folder)
    try:
        if _COMMITTED in stored.get(name, ()):  # damaged, or the run would have resumed from it
            _copy(folder / name, folder / f"{name}.damaged-{uuid.uuid4().hex[:8]}", stored[name])
        _remove(folder / name, stored.pop(name, []))
        _write(folder / name, state)
        storage.write_bytes(folder / name / _COMMITTED, _checksum(state).encode())
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        raise EccError(
            f"could not save {folder / name}; earlier checkpoints are intact: {_first_line(error)}"
        ) from None
    kept = [step for step in _committed(stored) if step < state.step][1 - _KEPT :]
    kept += [step for step in _committed(stored) if step > state.step]
    for entry, files in stored.items():
        if (entry.isdigit() and int(entry) not in kept) or ".orbax-checkpoint-tmp" in entry:
            _remove(folder / entry, files)


def saved_steps(workdir: storage.Location) -> list[int]:
    """The steps of the checkpoints that were written to the end, oldest first."""
    return _committed(_listing(workdir / FOLDER))


def restore(workdir: storage.Location, network: Network) -> TrainState | None:
    """The newest checkpoint that is whole, as host arrays; None if none was ever saved.

    One that cannot be read is an error. Only one that is read, and is wrong, counts as damaged.
    """
    stored = _listing(workdir / FOLDER)
    if not _committed(stored):
        return None
    template = _template(workdir, network)
    for step in reversed(_committed(stored)):
        path = workdir / FOLDER / str(step)
        # Twice, since Orbax does not say whether a failure was the data's or the machine's.
        for _ in range(2):
            with _fetched(path, stored[path.name]) as staged:
                try:
                    return _verified(staged, template, (staged / _COMMITTED).read_text())
                except Exception as error:  # Orbax raises many kinds, even bare Exception
                    reason = _first_line(error)
        warnings.warn(f"skipping the damaged checkpoint {path}: {reason}", stacklevel=2)
    part = network.blueprint.own.backbone or network.blueprint.own.method
    other = f", or was trained with other weights than {part} has" if part else ""
    raise InputError(f"every checkpoint in {workdir} is damaged{other}")


def _template(workdir: storage.Location, network: Network) -> TrainState:
    """The workdir lists the state of a user's optimiser, so a model loads without that."""
    blueprint, settings = network.blueprint, network.blueprint.settings
    if parts.is_reference(settings.optimizer):
        settings = dataclasses.replace(settings, optimizer="adam")
    usual = dataclasses.replace(
        blueprint, settings=settings, own=blueprint.own._replace(optimizer=None)
    )
    shapes = state_shapes(network.clone(blueprint=usual))
    template = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    if settings == blueprint.settings:
        return template
    try:
        listed = documents.read_document(workdir)["optimizer"]["state"]
        return template._replace(
            optimizer=[np.zeros(shape, jnp.dtype(kind)) for shape, kind in listed]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the workdir {workdir} is damaged: {error!r}") from None


def _write(path: storage.Location, state: TrainState) -> None:
    """With Orbax; or where that does not read back, as the arrays' bytes one after another."""

    def read_back() -> None:
        with _fetched(path, storage.files_below(path)) as staged:
            _verified(staged, jax.tree.map(np.zeros_like, state), _checksum(state))

    # Orbax writes host arrays only in process 0, and on a pod our leader may be any process.
    if jax.process_index() == 0:
        try:
            with _on_disk(path) as staged, _checkpointer() as checkpointer:
                staged.parent.mkdir(parents=True, exist_ok=True)
                checkpointer.save(staged, state._asdict())
                if staged != path:
                    _copy(staged, path, storage.files_below(staged))
            read_back()
            return
        except Exception as error:  # Orbax raises many kinds, even bare Exception
            if isinstance(error, OSError) and not isinstance(error, FileNotFoundError):
                raise
            reason = _first_line(error)
        _remove(path, storage.files_below(path))
    storage.write_bytes(path / _RAW, _bytes_of(state))
    read_back()
    if jax.process_index() == 0:
        warnings.warn(f"Orbax failed, so checkpoints are plain bytes: {reason}", stacklevel=2)


@contextlib.contextmanager
def _on_disk(path: storage.Location, *, in_place: bool = True) -> Iterator[pathlib.Path]:
    """Where Orbax works. It sees no bucket, and no path that it might take for a pattern."""
    if in_place and isinstance(path, pathlib.Path) and _is_plain(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield pathlib.Path(scratch) / path.name


def _is_plain(path: pathlib.Path) -> bool:
    return re.fullmatch(r"[\w/=,.+-]*", str(path), re.ASCII) is not None


@contextlib.contextmanager
def _fetched(path: storage.Location, files: list[str]) -> Iterator[pathlib.Path]:
    """The checkpoint where Orbax can read it, once our own storage has read every file."""
    # Up to format 3, Orbax failed to merge its parts under a path with brackets. The one part
    # that there is holds everything.
    parts = [name.removeprefix(_OF_PROCESS_0) for name in files if name.startswith(_OF_PROCESS_0)]
    is_unmerged = _MANIFEST in parts and _MANIFEST not in files
    with _on_disk(path, in_place=not is_unmerged) as staged:
        with contextlib.suppress(FileNotFoundError):  # a running writer has dropped it
            _copy(path, staged, files)
            _copy(staged / _OF_PROCESS_0, staged, parts if is_unmerged else [])
        yield staged


def _verified(path: pathlib.Path, template: TrainState, checksum: str) -> TrainState:
    if (path / _RAW).exists():
        raw = io.BytesIO((path / _RAW).read_bytes())
        state = jax.tree.map(
            lambda leaf: np.frombuffer(raw.read(leaf.nbytes), leaf.dtype).reshape(leaf.shape),
            template,
        )
    else:
        with _checkpointer() as checkpointer:
            state = TrainState(**checkpointer.restore(path, template._asdict()))
    if jax.tree.map(np.shape, state) != jax.tree.map(np.shape, template):
        raise ValueError("its shapes do not fit the settings")
    if _checksum(state) != checksum:
        raise ValueError("its checksum does not match")
    return state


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
    """Onto itself, it only shows that every file can be read."""

    def copy(name: str) -> None:
        content = storage.read_bytes(source / name)
        if target != source:
            storage.write_bytes(target / name, content)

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


def _bytes_of(state: TrainState) -> bytes:
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state))


def _checksum(state: TrainState) -> str:
    return str(zlib.crc32(_bytes_of(state)))


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
