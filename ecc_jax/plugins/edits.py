"""Telling whether a user's code is still what it was when a file was written.

A record holds two entries for it. The `digest` is of the traced program, which is exact, but which
other versions of the libraries trace otherwise. So it names those too, and under others the
`source` decides.
"""

import hashlib
import importlib.metadata
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ecc_jax.plugins import sources
from ecc_jax.runtime import devices, isolation
from ecc_jax.shapes import Tree
from ecc_jax.version import __version__

_NAMES = re.compile(r"0x[0-9a-f]+| at \S+:\d+|\b(?:name|jvp|fwd|bwd)=\S+")
"""What a program's text says of the functions that it came from."""


@isolation.usual_arithmetic()
def take(
    prefix: str, function: Callable[..., Tree], *arguments: Any, of: Iterable[Any]
) -> dict[str, str]:
    """The two entries for a function, which calls the user's objects that it is `of`."""
    # In one platform's form, so that a file moves between machines. The function is a new one, or
    # JAX would recall its trace.
    with devices.targeting("tpu"):
        traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    program = [_NAMES.sub("", str(traced)), *map(_content, _constants(traced))]
    return {
        f"{prefix}digest": f"{_hashed(libraries())[:8]}-{_hashed(' '.join(program).split())}",
        f"{prefix}source": _hashed([sources.text_of(*of)]),
    }


def libraries() -> list[str]:
    """All that decides a trace, beside the user's code."""
    versions = map(importlib.metadata.version, ("jax", "flax", "optax", "numpy"))
    return [__version__, platform.machine(), *versions]


def agree(stored: Mapping[str, Any], fresh: Mapping[str, Any]) -> bool | None:
    """Whether two records are of one thing; None if one is from before format 5, and cannot say."""
    verdicts: list[bool | None] = []
    for name in stored.keys() | fresh.keys():
        then, now = stored.get(name), fresh.get(name)
        if isinstance(then, Mapping) and isinstance(now, Mapping):
            verdicts.append(agree(then, now))
        elif name.endswith("digest") and then != now:
            other = name.replace("digest", "source")
            texts = stored.get(other), fresh.get(other)
            verdicts.append(
                _is_same(str(then), str(now), texts[0] == texts[1]) if all(texts) else None
            )
        elif not name.endswith(("source", "behaviour")):
            verdicts.append(then == now)
    return False if False in verdicts else None if None in verdicts else True


def without(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record, less what it says of the user's code."""
    return {
        name: without(value) if isinstance(value, Mapping) else value
        for name, value in record.items()
        if not name.endswith(("digest", "source", "behaviour"))
    }


def _is_same(then: str, now: str, has_same_source: bool) -> bool:
    (old_libraries, _, old), (new_libraries, _, new) = then.partition("-"), now.partition("-")
    return old == new or (old_libraries != new_libraries and has_same_source)


def _hashed(words: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(words).encode(errors="replace")).hexdigest()[:16]


def _content(constant: Any) -> str:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(constant) if is_key else constant)
    return hashlib.sha256(values.tobytes()).hexdigest()


def _constants(traced: Any) -> Iterator[Any]:
    """The arrays that a traced function closes over, however deep in it; its text omits them."""
    yield from getattr(traced, "consts", ())
    yield from (
        each.val for each in getattr(traced, "jaxpr", traced).outvars if hasattr(each, "val")
    )
    for equation in traced.eqns:
        yield from (each.val for each in equation.invars if hasattr(each, "val"))
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)
