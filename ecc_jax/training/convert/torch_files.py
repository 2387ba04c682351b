"""The weights in a file that `torch.save` wrote, read without torch and without running any of it.

Such a file is a pickle whose tensors refer to raw storages. Since PyTorch 1.6 they are the members
of a zip archive, and before that they followed the pickle.
"""

import functools
import io
import math
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from ecc_jax.errors import InputError
from ecc_jax.files import arrays
from ecc_jax.training.convert import pickles
from ecc_jax.training.convert.pickles import Inert, Name, Stored, entries_of

MOST_VALUES = 2**27
"""In all the tensors of one model."""
_MOST_BYTES, _MOST_PICKLED = 2**31, 2**26
_MOST_OBJECTS, _DEEPEST, _MOST_AXES, _LONGEST_NAME = 100_000, 32, 8, 1000
_OLD_MAGIC = 0x1950A86A20F9469CFC6C
_DTYPES = {
    f"{name}Storage": dtype
    for name, dtype in zip(
        ("Double", "Float", "Half", "BFloat16", "Long", "Int", "Short", "Char", "Byte", "Bool"),
        ("f8", "f4", "f2", "u2", "i8", "i4", "i2", "i1", "u1", "u1"),
        strict=True,
    )
}
_TENSOR = Name("torch", "Tensor")
Storages = Callable[[str, str], np.ndarray]
"""From a storage's key and its dtype to its values."""


class Weights(NamedTuple):
    """A state dict, or the parameters and buffers of a whole model under the same names."""

    tensors: dict[str, arrays.Variable]
    attributes: dict[str, Any]
    """A whole model's other numbers, and its other tensors as variables."""


def is_one(stream: IO[bytes]) -> bool:
    """Whether the file looks like PyTorch's."""
    start = stream.read(4096)
    stream.seek(0)
    return start.startswith(b"\x80") or (start.startswith(b"PK") and b".pkl" in start)


def read(stream: IO[bytes]) -> dict[str, Weights]:
    """Every model or dict of tensors in the file, by the keys that lead to it, such as `model`."""
    with arrays.parsing("PyTorch"):
        is_zipped = stream.read(2) == b"PK"
        stream.seek(0)
        top, storages = _of_a_zip(stream) if is_zipped else _of_the_old_format(stream)
        return dict(_Search(storages).below(top, ""))


def _of_a_zip(stream: IO[bytes]) -> tuple[Any, Storages]:
    archive = zipfile.ZipFile(stream)
    members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
    if "constants.pkl" in members:
        raise InputError("it is TorchScript; save the model with torch.save instead")
    if sum(member.file_size for member in members.values()) > _MOST_BYTES:
        raise InputError(f"it unpacks to more than {_MOST_BYTES:,} bytes")

    def content(name: str, most: int) -> bytes:
        if members[name].file_size > most:
            raise InputError(f"its {name} has more than {most:,} bytes")
        if getattr(members[name], "CRC", None) == 0:  # torch.save can be told to compute none.
            del members[name].CRC
        with archive.open(members[name]) as member:
            return member.read(members[name].file_size)

    order = ">" if "byteorder" in members and content("byteorder", 99) == b"big" else "<"

    @functools.cache
    def storage(key: str, dtype: str) -> np.ndarray:
        return np.frombuffer(content(f"data/{key}", _MOST_BYTES), order + dtype)

    return pickles.load(io.BytesIO(content("data.pkl", _MOST_PICKLED))), storage


def _of_the_old_format(stream: IO[bytes]) -> tuple[Any, Storages]:
    if (size := stream.seek(0, io.SEEK_END)) > _MOST_BYTES:
        raise InputError(f"it has more than {_MOST_BYTES:,} bytes")
    stream.seek(0)
    rest = io.BytesIO(content := stream.read(size))
    if type(magic := pickles.load(rest)) is not int or magic != _OLD_MAGIC:
        raise InputError("it is a pickle, but not one that torch.save wrote")
    references: list[Any] = []
    _, _, top, keys = (pickles.load(rest, references) for _ in range(4))
    kinds = {_key_of(each): _kind_of(each) for each in references if each[0] == "storage"}
    places, place = {}, rest.tell()
    for key in map(_plain, keys):
        count = int.from_bytes(content[place : place + 8], "little")
        places[key] = count, place + 8
        place += 8 + count * np.dtype(_DTYPES[kinds[key]]).itemsize
    return top, lambda key, dtype: np.frombuffer(content, "<" + dtype, *places[key])


class _Search:
    """A walk through the pickle's objects, which may share parts and go in circles."""

    def __init__(self, storages: Storages) -> None:
        self._storages, self._seen = storages, 0

    def below(self, value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, Weights]]:
        found = Weights({}, {})
        if _state_of_a_module(value):
            self._gather(value, "", found, depth)
        else:
            listed = dict(enumerate(value)) if type(value) in (list, tuple) else entries_of(value)
            # A history of losses may be long, and holds no tensor.
            listed = {key: it for key, it in listed.items() if type(it) not in (int, float, str)}
            for name, entry in self._named(listed, depth):
                if _is_a_tensor(entry):
                    found.tensors[name] = self._variable(name, entry)
                elif depth < 4:
                    yield from self.below(entry, f"{path}.{name}".removeprefix("."), depth + 1)
        if found.tensors:
            yield path, found

    def _gather(self, module: Any, prefix: str, found: Weights, depth: int) -> None:
        state = _state_of_a_module(module)
        for kind in ("_parameters", "_buffers"):
            for name, value in self._named(entries_of(state.get(kind)), depth, prefix):
                if value is not None:
                    found.tensors[name] = self._variable(name, value)
        for name, value in self._named(state, depth, prefix):
            if type(value) in (int, float):
                found.attributes[name] = value
            elif _is_a_tensor(value):
                found.attributes[name] = self._variable(name, value)
        for name, child in self._named(entries_of(state.get("_modules")), depth, prefix):
            self._gather(child, f"{name}.", found, depth + 1)

    def _named(
        self, entries: dict[Any, Any], depth: int, prefix: str = ""
    ) -> list[tuple[str, Any]]:
        self._seen += len(entries)
        if self._seen > _MOST_OBJECTS or depth > _DEEPEST:
            raise InputError(
                f"it has over {_MOST_OBJECTS:,} objects, or nests them {_DEEPEST} deep"
            )
        return [
            (prefix + _plain(key), it) for key, it in entries.items() if type(key) in (str, int)
        ]

    def _variable(self, name: str, tensor: Any) -> arrays.Variable:
        if _maker_of(tensor).startswith("_rebuild_parameter"):
            tensor = tensor.arguments[0]
        # torch.compile leaves attributes on a tensor, which is then saved with its plain type.
        if _maker_of(tensor).startswith("_rebuild_from_type") and tensor.arguments[1] == _TENSOR:
            tensor = Inert(tensor.arguments[0], tensor.arguments[2])
        if _maker_of(tensor) not in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return arrays.Variable((), functools.partial(_refuse, name))
        stored, offset, shape, strides = tensor.arguments[:4]
        numbers = offset, *shape[: _MOST_AXES + 1], *strides[: _MOST_AXES + 1]
        are_sizes = all(type(each) is int and 0 <= each < 2**40 for each in numbers)
        if not (type(stored) is Stored and are_sizes and len(shape) == len(strides) <= _MOST_AXES):
            raise InputError(f"the tensor {name} is damaged")
        place = offset, tuple(shape), tuple(strides)
        return arrays.Variable(place[1], functools.partial(self._array, name, stored, *place))

    def _array(
        self, name: str, stored: Stored, offset: int, shape: arrays.Shape, strides: arrays.Shape
    ) -> np.ndarray:
        with arrays.parsing("PyTorch"):
            if (kind := _kind_of(stored.reference)) not in _DTYPES:
                _refuse(name)
            values = self._storages(_key_of(stored.reference), _DTYPES[kind])
            if math.prod(shape) > MOST_VALUES:
                raise InputError(f"the tensor {name} has more than {MOST_VALUES:,} values")
            # NumPy refuses strides that would leave the buffer.
            steps = [stride * values.itemsize for stride in strides]
            view = np.ndarray(shape, values.dtype, values, offset * values.itemsize, steps)
            if kind == "BFloat16Storage":
                return np.asarray(view.astype(np.uint32) << np.uint32(16)).view(np.float32)
            return view.astype(np.float32)


def _state_of_a_module(value: Any) -> dict[Any, Any]:
    if _maker_of(value) == "OptimizedModule" and value.arguments:  # what torch.compile returns
        value = value.arguments[0]
    state = entries_of(value.state) if isinstance(value, Inert) else {}
    return state if "_parameters" in state and "_modules" in state else {}


def _maker_of(value: Any) -> str:
    is_torchs = isinstance(value, Inert) and type(value.maker) is Name
    return value.maker.name if is_torchs and value.maker.module.startswith("torch") else ""


def _is_a_tensor(value: Any) -> bool:
    return _maker_of(value).startswith("_rebuild")


def _kind_of(reference: Any) -> str:
    return _plain(reference[1].name)


def _key_of(reference: Any) -> str:
    if len(reference) > 5 and reference[5] is not None:
        raise InputError("it holds a view of a storage, as PyTorch wrote them before 0.4")
    return _plain(reference[2])


def _plain(key: Any) -> str:
    if type(key) not in (str, int) or len(text := str(key)) > _LONGEST_NAME:
        raise InputError("a name in it is damaged")
    return text


def _refuse(name: str) -> Any:
    raise InputError(
        f"{name} is no plain tensor: it is sparse, quantised, complex or of a subclass"
    )
