"""Keeping the hosts of a pod in step: one of them writes, and all take the same branches."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Float

from ecc_jax.errors import EccError
from ecc_jax.runtime import devices

_Result = TypeVar("_Result")


def is_leader() -> bool:
    """Whether this is the one process that prints and writes."""
    devices.use_all_cores()
    return jax.process_index() == 0


def largest_of_all(*values: float) -> Float[np.ndarray, "values"]:
    """Each value's maximum over the processes."""
    local = np.array(values, np.float32)
    if jax.process_count() == 1:
        return local
    return np.max(multihost_utils.process_allgather(local), axis=0)


def by_leader(action: Callable[[], _Result]) -> _Result | None:
    """Runs `action` in the leader alone. The others wait for it, and fail if it does."""
    failed = True
    try:
        result = action() if is_leader() else None
        failed = False
    finally:
        [anyone_failed] = largest_of_all(failed)
    if anyone_failed:
        raise EccError("process 0 failed; see its message")
    return result


@contextlib.contextmanager
def held_by_leader(context: contextlib.AbstractContextManager[Any]) -> Iterator[None]:
    """Enters a context, such as a lock, in the leader alone."""
    with contextlib.ExitStack() as stack:
        by_leader(lambda: stack.enter_context(context))
        yield
