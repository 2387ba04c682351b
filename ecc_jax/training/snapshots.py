"""Weights from part-way through a run, kept beside its checkpoints."""

from typing import Any

import numpy as np
from flax import traverse_util

from ecc_jax.errors import InputError
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.releases import documents
from ecc_jax.runtime import storage
from ecc_jax.shapes import Tree

_FORMAT = 1


def path_of(workdir: storage.Location, step: int) -> storage.Location:
    """Where a job that `keeps` this step has its weights."""
    return workdir / "snapshots" / f"{step}.npz"


def save(path: storage.Location, weights: Tree, **facts: float) -> None:
    """Writes the weights, and some numbers about them."""
    flat = traverse_util.flatten_dict(weights, sep="/")
    arrays = {name: np.asarray(value, np.float32) for name, value in flat.items()}
    documents.write_arrays(path, arrays | {"format": _FORMAT} | facts)


def restore(path: storage.Location, network: Network, *facts: str) -> tuple[Any, ...]:
    """The weights that `save` wrote, and then each of the named numbers."""
    arrays = documents.read_arrays(path)
    shapes = traverse_util.flatten_dict(weight_shapes(network), sep="/")
    expected = {name: leaf.shape for name, leaf in shapes.items()}
    expected |= dict.fromkeys(["format", *facts], ())
    found = {name: value.shape for name, value in arrays.items()}
    if found != expected or arrays["format"] != _FORMAT:
        raise InputError(f"{path} is damaged, or holds the weights of another network")
    flat = {name: arrays[name].astype(leaf.dtype) for name, leaf in shapes.items()}
    return traverse_util.unflatten_dict(flat, sep="/"), *(arrays[name].item() for name in facts)
