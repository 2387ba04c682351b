"""Keeping the hosts of a pod in step: one reads and writes, and all take the same branches."""

import contextlib
import importlib
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float

from ecc_jax.errors import EccError, InputError
from ecc_jax.runtime import devices

_Result = TypeVar("_Result")


def is_leader() -> bool:
    """Whether this is the one process that prints and writes: the one that joined as number 0.

    On a TPU pod, `jax.process_index` follows the chips' wiring, and may change at a restart.
    """
    devices.use_all_cores()
    if jax.distributed.is_initialized():
        # No public call gives that number. Should this one move, all hosts still agree on a leader.
        with contextlib.suppress(ImportError, AttributeError):
            return bool(
                importlib.import_module("jax._src.distributed").global_state.process_id == 0
            )
    return jax.process_index() == 0


def may_print() -> bool:
    """`is_leader`, without claiming an accelerator in a process that has joined no others."""
    return not jax.distributed.is_initialized() or is_leader()


def largest_of_all(*values: float) -> Float[np.ndarray, "values"]:
    """Each value's maximum over the processes."""
    local = np.array(values, np.float32)
    if jax.process_count() == 1:
        return local
    return np.max(multihost_utils.process_allgather(local), axis=0)


def by_leader(action: Callable[[], _Result]) -> _Result | None:
    """Runs `action` in the leader alone. The others wait for it, and fail if it does."""
    # What the others exit with: 2 after bad input, as the leader does, and otherwise 1.
    status = 1
    try:
        result = action() if is_leader() else None
        status = 0
    except InputError:
        status = 2
        raise
    finally:
        [worst] = largest_of_all(status)
    if worst:
        raise (InputError if worst == 2 else EccError)("process 0 failed; see its message")
    return result


def from_leader(read: Callable[[], _Result]) -> _Result:
    """What the leader alone reads, on every host, so that no two can see different files."""
    result: Any = by_leader(read)
    if jax.process_count() == 1:
        return result
    # These bytes are made here and now by our own leader, and are never a file's.
    content = pickle.dumps(result)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(content)), is_leader()))
    # Few sizes, since each compiles.
    words = np.zeros(max(2 ** length.bit_length() // 4, 2**12), np.int32)
    if is_leader():
        words.view(np.uint8)[:length] = np.frombuffer(content, np.uint8)
    shared = np.asarray(multihost_utils.broadcast_one_to_all(words, is_leader()))
    return result if is_leader() else pickle.loads(shared.tobytes()[:length])


def check_joined() -> None:
    """Refuses a pod whose hosts have found each other without `jax.distributed`."""
    if jax.process_count() > 1 and not jax.distributed.is_initialized():
        raise InputError(
            f"this is one of {jax.process_count()} hosts, which must join before saving; "
            "pass --distributed, or call jax.distributed.initialize() first"
        )
