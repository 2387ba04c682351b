"""Running a user's code on seeded weights and frames."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ecc_jax.errors import InputError
from ecc_jax.plugins import Part
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree


def seeded_like(shapes: Tree) -> Tree:
    """Weights that depend only on their names and shapes, and that keep a layer's gain near 1."""

    def draw(path: Any, leaf: Any) -> np.ndarray:
        random = np.random.RandomState(zlib.crc32(jax.tree_util.keystr(path).encode()))
        size = leaf.shape[-1] ** -0.5 if len(leaf.shape) > 1 else 0.5
        values = np.asarray(size * random.normal(size=leaf.shape))
        # Vectors are positive, as a variance or a gain must be.
        return (values if values.ndim > 1 else np.abs(values) + 0.1).astype(leaf.dtype)

    return jax.tree.map_with_path(draw, shapes)


@isolation.usual_arithmetic()
def check_apart(part: Part, function: Callable[..., Any], *inputs: np.ndarray) -> None:
    """Refuses a part whose outputs for the first frame depend on the other frames."""
    program = jax.jit(lambda *given: function(*given))
    alone = [np.repeat(each[..., :1], each.shape[-1], axis=-1) for each in inputs]
    # By default, an accelerator's matmuls would round far more than the tolerance.
    with jax.default_matmul_precision("highest"):
        first, second = (np.asarray(program(*each))[..., 0] for each in (inputs, alone))
    if not np.allclose(first, second, 1e-3, 1e-3, equal_nan=True):
        raise InputError(
            f"in {part}, a frame's outputs depend on the other frames; the frames lie on the last "
            "axis, so use the layers of ecc_jax.nn, and no sum, norm or softmax over that axis"
        )
