"""One model's arrays by name, from a PyTorch file or an .npz, with a note of which were used."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ecc_jax import storage
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import arrays
from ecc_jax.training.convert import torch_files
from ecc_jax.training.convert.torch_files import MOST_VALUES, Weights

_WRAPPERS = r"^((module|_orig_mod|model)\.)+|(?<=\.)(module|_orig_mod)\."


class StateDict(Mapping[str, Float[np.ndarray, "..."]]):
    """The names are without the prefixes that torch's wrappers add."""

    def __init__(self, weights: Weights, wanted: str) -> None:
        self._arrays = {_plain(name): _values(name, it) for name, it in weights.tensors.items()}
        if len(self._arrays) < len(weights.tensors):
            raise InputError("it holds an array twice, under the names of two wrappers")
        self.attributes: dict[str, Any] = {
            _plain(name): _values(name, value) if isinstance(value, arrays.Variable) else value
            for name, value in weights.attributes.items()
            if re.fullmatch(wanted, _plain(name))
        }
        self.unused = dict.fromkeys(self._arrays)

    def __getitem__(self, name: str) -> Float[np.ndarray, "..."]:
        self.unused.pop(name, None)
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def read(path: storage.PathLike, key: str | None, sign: str, attributes: str) -> StateDict:
    """The model under the key, or else the one that has an array named `sign`.

    Of a whole model's other attributes, it keeps those whose names match a pattern.
    """
    with arrays.opened(path) as stream:
        is_safetensors = stream.read(10)[4:] == b'\0\0\0\0{"'
        stream.seek(0)
        if is_safetensors:
            raise InputError(
                "it is a safetensors file; make an .npz of it with "
                "numpy.savez('model.npz', **safetensors.numpy.load_file(PATH))"
            )
        if torch_files.is_one(stream):
            found = torch_files.read(stream)
        elif arrays.kind_of(stream) == "npz":
            found = {"": Weights(arrays.variables(stream, "npz"), {})}
        else:
            raise InputError("a model must be a PyTorch file or an .npz")
        models = [name for name in found if sign in map(_plain, found[name].tensors)]
        weights = found[_chosen(models or list(found), key)]
        variables = [*weights.tensors.values(), *weights.attributes.values()]
        if sum(math.prod(getattr(each, "shape", ())) for each in variables) > MOST_VALUES:
            raise InputError(f"the model has more than {MOST_VALUES:,} values")
        return StateDict(weights, attributes)


def _chosen(names: list[str], key: str | None) -> str:
    if not names:
        raise InputError("it holds no tensors")
    if key is not None:
        check_choice("key", key, names)
        return key
    if names[1:]:
        raise InputError(
            f"it holds several models, under {', '.join(names[:9])}; choose one with --key"
        )
    return names[0]


def _plain(name: str) -> str:
    return re.sub(_WRAPPERS, "", name).replace("oned_final_embed.0.", "oned_final_embed.")


def _values(name: str, variable: arrays.Variable) -> Float[np.ndarray, "..."]:
    values = variable.read()
    if variable.is_sparse or values.dtype.kind not in "biuf":
        raise InputError(f"{name} is no array of real numbers")
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32)
