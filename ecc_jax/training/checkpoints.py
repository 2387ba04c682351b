"""Orbax checkpoints that are verified when read, and never half-written."""

import contextlib
import logging
import uuid
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from etils import epath

from ecc_jax.errors import EccError, InputError
from ecc_jax.networks.network import Network
from ecc_jax.runtime import storage
from ecc_jax.training.step import TrainState, initial_state

FOLDER = "checkpoints"
_KEPT = 3
_COMMITTED = "checksum"


def save(workdir: epath.Path, state: TrainState) -> None:
    """Writes a checkpoint, and only then drops the oldest."""
    state = jax.device_get(state)
    folder = workdir / FOLDER
    path = folder / str(int(state.step))
    folder.mkdir(parents=True, exist_ok=True)
    if path.exists():
        if (path / _COMMITTED).exists():  # unreadable, or the run would have resumed from it
            path.rename(folder / f"{path.name}.damaged-{uuid.uuid4().hex[:8]}")
        else:
            path.rmtree()
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(path, state._asdict())
        storage.write_bytes(path / _COMMITTED, _checksum(state).encode())
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        raise EccError(
            f"could not save {path}; earlier checkpoints are intact: {_first_line(error)}"
        ) from None
    for old in [step for step in saved_steps(workdir) if step <= state.step][:-_KEPT]:
        (folder / str(old) / _COMMITTED).unlink()
    for entry in folder.iterdir():
        abandoned = entry.name.isdigit() and not (entry / _COMMITTED).exists()
        if abandoned or ".orbax-checkpoint-tmp" in entry.name:
            entry.rmtree()


def saved_steps(workdir: epath.Path) -> list[int]:
    """The steps of the checkpoints that were written to the end, oldest first."""
    folder = workdir / FOLDER
    entries = folder.iterdir() if folder.exists() else ()
    return sorted(int(e.name) for e in entries if e.name.isdigit() and (e / _COMMITTED).exists())


def restore(workdir: epath.Path, network: Network) -> TrainState | None:
    """The newest checkpoint that is whole, as host arrays; None if none was ever saved."""
    steps = saved_steps(workdir)
    if not steps:
        return None
    shapes = jax.eval_shape(lambda: initial_state(network))
    template = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    for step in reversed(steps):
        path = workdir / FOLDER / str(step)
        try:
            with _checkpointer() as checkpointer:
                state = TrainState(**checkpointer.restore(path, template._asdict()))
            if jax.tree.map(np.shape, state) != jax.tree.map(np.shape, template):
                raise ValueError("its shapes do not fit the settings")
            if _checksum(state) != (path / _COMMITTED).read_text():
                raise ValueError("its checksum does not match")
            return state
        except Exception as error:  # Orbax and TensorStore raise many kinds, even bare Exception
            warnings.warn(
                f"skipping the damaged checkpoint {path}: {_first_line(error)}", stacklevel=2
            )
    part = network.blueprint.own.backbone or network.blueprint.own.method
    other = f", or was trained with other weights than {part} has" if part else ""
    raise InputError(f"every checkpoint in {workdir} is damaged{other}")


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    """A synchronous checkpointer for this process alone: the state is small and replicated."""
    import orbax.checkpoint as orbax  # slow to import, and only needed here

    this = jax.process_index()
    alone = orbax.options.MultiprocessingOptions(primary_host=this, active_processes={this})
    handler = orbax.StandardCheckpointHandler(multiprocessing_options=alone)
    # Orbax logs a traceback for each array of a failure that we report in one line.
    loggers = [logging.getLogger(name) for name in ("asyncio", "absl")]
    were_disabled = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        with orbax.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        for logger, was_disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = was_disabled


def _checksum(state: TrainState) -> str:
    return str(zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state))))


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__
