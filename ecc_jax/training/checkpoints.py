"""Orbax checkpoints that are verified when read, and never half-written."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import logging
import pathlib
import shutil
import tempfile
import uuid
import warnings
import zlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from ecc_jax import model, parts
from ecc_jax.errors import EccError, InputError
from ecc_jax.networks.network import Network
from ecc_jax.runtime import storage
from ecc_jax.training.step import TrainState, state_shapes

FOLDER = "checkpoints"
_KEPT = 3
_REQUESTS_AT_ONCE = 8
_COMMITTED = "checksum"


def save(workdir: storage.Location, state: TrainState) -> None:
    """Writes a checkpoint of host arrays, and only then drops the oldest."""
    folder, name = workdir / FOLDER, str(int(state.step))
    stored = _listing(folder)
    try:
        if _COMMITTED in stored.get(name, ()):  # damaged, or the run would have resumed from it
            _copy(folder / name, folder / f"{name}.damaged-{uuid.uuid4().hex[:8]}", stored[name])
        _remove(folder / name, stored.pop(name, []))
        with _on_disk(folder / name) as staged, _checkpointer() as checkpointer:
            staged.parent.mkdir(parents=True, exist_ok=True)
            checkpointer.save(staged, state._asdict())
            if jax.process_index():  # fails, should another Orbax have written nothing even so
                checkpointer.restore(staged, state._asdict())
            if storage.is_remote(folder):
                _copy(staged, folder / name, storage.files_below(staged))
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
            with _on_disk(path) as staged:
                with contextlib.suppress(FileNotFoundError):  # a running writer has dropped it
                    _copy(path, staged, stored[path.name])
                try:
                    return _verified(staged, template)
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
        listed = model.read_document(workdir)["optimizer"]["state"]
        return template._replace(
            optimizer=[np.zeros(shape, jnp.dtype(kind)) for shape, kind in listed]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the workdir {workdir} is damaged: {error!r}") from None


@contextlib.contextmanager
def _on_disk(path: storage.Location) -> Iterator[pathlib.Path]:
    """Where Orbax works: in place, or for a bucket in a temporary folder."""
    if isinstance(path, pathlib.Path):
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield pathlib.Path(scratch) / path.name


def _verified(path: pathlib.Path, template: TrainState) -> TrainState:
    with _checkpointer() as checkpointer:
        state = TrainState(**checkpointer.restore(path, template._asdict()))
    if jax.tree.map(np.shape, state) != jax.tree.map(np.shape, template):
        raise ValueError("its shapes do not fit the settings")
    if _checksum(state) != storage.read_bytes(path / _COMMITTED).decode():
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
    were_disabled = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        with _as_process_0(), orbax.Checkpointer(handler, multiprocessing_options=alone) as made:
            yield made
    finally:
        for logger, was_disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = was_disabled


def _as_process_0() -> contextlib.AbstractContextManager[Any]:
    """Orbax silently writes no host array elsewhere, and on a pod our leader may be any process."""
    if jax.process_index() == 0:
        return contextlib.nullcontext()
    return mock.patch("orbax.checkpoint._src.multihost.multihost.process_index", return_value=0)


def _checksum(state: TrainState) -> str:
    return str(zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state))))


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
