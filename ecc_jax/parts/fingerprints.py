"""Telling whether a user's code still computes what it did when a file was written.

A record holds two entries for it. The `digest` is of the traced program: it is exact, but a renamed
helper or another JAX changes it. The `behaviour` is a few sums of its outputs on seeded inputs,
which only rounding changes. The code counts as the same if either of them agrees.
"""

import hashlib
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ecc_jax.errors import InputError
from ecc_jax.parts import Part
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree

_SUMS = 6
_TOLERANCE = 1e-4
_MOST_KNOWN = 1024
_known: dict[str, list[float]] = {}


def digest(function: Any, *arguments: Any) -> str:
    """A digest of the program that a function traces to, with the arrays that it closes over."""
    # A new function, or JAX would recall its trace of this one.
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    summary = hashlib.sha256(re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(traced)).encode())
    for constant in _constants(traced):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        summary.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return summary.hexdigest()[:16]


@isolation.usual_arithmetic()
def take(
    prefix: str,
    function: Callable[..., Tree],
    *inputs: Any,
    weights: Tree = None,
    apart: Part | None = None,
    known_as: str = "",
) -> dict[str, Any]:
    """The two entries for a function, under keys with this prefix.

    Args:
        prefix: Says which part of a record they are for.
        function: Takes any `weights`, and then the inputs.
        *inputs: Seeded arrays with the frames last.
        weights: Seeded too.
        apart: A part to refuse if its first frame's outputs depend on the other frames.
        known_as: The digest, for a part whose digest earlier releases took in another way.
    """
    fixed = () if weights is None else (weights,)
    key = digest(function, *fixed, *inputs)
    if key not in _known:
        program = jax.jit(lambda *given: function(*given))
        # By default, an accelerator's matmuls would round far more than the tolerance.
        with jax.default_matmul_precision("highest"):
            outputs = jax.device_get(program(*fixed, *inputs))
            if apart:
                alone = [np.repeat(each[..., :1], each.shape[-1], axis=-1) for each in inputs]
                _check_apart(apart, outputs, jax.device_get(program(*fixed, *alone)))
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        _known[key] = _sums(outputs)
    return {f"{prefix}digest": known_as or key, f"{prefix}behaviour": list(_known[key])}


def agree(stored: Mapping[str, Any], fresh: Mapping[str, Any]) -> bool | None:
    """Whether two records are of one thing; None if a digest that stands alone leaves that open."""
    verdicts: list[bool | None] = []
    for name in stored.keys() | fresh.keys():
        then, now = stored.get(name), fresh.get(name)
        if isinstance(then, Mapping) and isinstance(now, Mapping):
            verdicts.append(agree(then, now))
        elif name.endswith("digest") and then and now and then != now:
            other = name.replace("digest", "behaviour")
            verdicts.append(_are_near(stored[other], fresh[other]) if stored.get(other) else None)
        elif not name.endswith("behaviour"):
            verdicts.append(then == now)
    return False if False in verdicts else None if None in verdicts else True


def seeded_like(shapes: Tree) -> Tree:
    """Weights that depend only on their names and shapes, and that keep a layer's gain near 1."""

    def draw(path: Any, leaf: Any) -> np.ndarray:
        random = np.random.RandomState(zlib.crc32(jax.tree_util.keystr(path).encode()))
        size = leaf.shape[-1] ** -0.5 if len(leaf.shape) > 1 else 0.5
        values = np.asarray(size * random.normal(size=leaf.shape))
        # Vectors are positive, as a variance or a gain must be.
        return (values if values.ndim > 1 else np.abs(values) + 0.1).astype(leaf.dtype)

    return jax.tree.map_with_path(draw, shapes)


def _check_apart(part: Part, outputs: np.ndarray, alone: np.ndarray) -> None:
    if not np.allclose(outputs[..., 0], alone[..., 0], 1e-3, 1e-3, equal_nan=True):
        raise InputError(
            f"in {part}, a frame's outputs depend on the other frames; the frames lie on the last "
            "axis, so use the layers of ecc_jax.nn, and no sum, norm or softmax over that axis"
        )


def _sums(outputs: Tree) -> list[float]:
    """Randomly weighted sums, squashed first so that no huge output hides the others."""
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outputs)]).astype(float)
    values = np.arcsinh(np.nan_to_num(values, nan=7.0, posinf=1e30, neginf=-1e30))
    random = np.random.RandomState(0)
    return [float(f"{random.normal(size=len(values)) @ values:.7g}") for _ in range(_SUMS)]


def _are_near(then: Any, now: list[float]) -> bool:
    if not isinstance(then, list) or [type(each) for each in then] != [float] * len(now):
        return False
    return bool(np.linalg.norm(np.subtract(then, now)) <= _TOLERANCE * np.linalg.norm(now))


def _constants(traced: Any) -> Iterator[Any]:
    """The arrays that a traced function closes over, however deep in it; its text omits them."""
    yield from getattr(traced, "consts", ())
    for equation in traced.eqns:
        yield from (each.val for each in equation.invars if hasattr(each, "val"))
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)
