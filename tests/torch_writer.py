"""Writes files in the form that `torch.save` gives them, without torch."""

import collections
import io
import pickle
import sys
import types
import zipfile
from unittest import mock

import numpy as np

_TORCH, _UTILS, _THEIRS = (types.ModuleType(name) for name in ("torch", "torch._utils", "Model"))


def _named(module, name):
    setattr(module, name, type(name, (), {"__module__": module.__name__}))
    return getattr(module, name)


STORAGES = {"f": _named(_TORCH, "FloatStorage"), "e": _named(_TORCH, "HalfStorage")}
STORAGES |= {"?": _named(_TORCH, "BoolStorage"), "H": _named(_TORCH, "BFloat16Storage")}
REBUILD, Module = _named(_UTILS, "_rebuild_tensor_v2"), _named(_THEIRS, "ECC_Transformer")


class Tensor:
    """A view of a flat storage. Unless told otherwise, it is in Fortran's order after one value."""

    def __init__(self, values, *place):
        values = np.asarray(values)
        strides = tuple(int(np.prod(values.shape[:axis])) for axis in range(values.ndim))
        padded = np.concatenate([np.zeros(1, values.dtype), values.ravel("F")])
        self.storage, self.place = values if place else padded, place or (1, values.shape, strides)

    def __reduce__(self):
        return REBUILD, (self.storage, *self.place, False, collections.OrderedDict())


def state_dict(arrays):
    return collections.OrderedDict((name, Tensor(value)) for name, value in arrays.items())


def whole_model(arrays, attributes=()):
    def module():
        made = Module()
        vars(made).update(_parameters={}, _buffers={"empty": None}, _modules={}, hooks={1, 2})
        return made

    top = module()
    for names, is_a_weight in ((arrays, True), (dict(attributes), False)):
        for name, value in names.items():
            *path, last = name.split(".")
            holder = top
            for step in path:
                holder = holder._modules.setdefault(step, module())
            place = holder._parameters if is_a_weight else vars(holder)
            place[last] = Tensor(value) if isinstance(value, np.ndarray) else value
    return top


def saved(value, *, zipped=True, protocol=2):
    storages, pickled, whole = [], io.BytesIO(), io.BytesIO()

    class Pickler(pickle.Pickler):
        def persistent_id(self, each):
            if not isinstance(each, np.ndarray):
                return None
            storages.append(each)
            reference = (
                "storage",
                STORAGES[each.dtype.char],
                str(len(storages)),
                "cuda:0",
                each.size,
            )
            return reference if zipped else (*reference, None)

    with mock.patch.dict(sys.modules, {each.__name__: each for each in (_TORCH, _UTILS, _THEIRS)}):
        Pickler(pickled, protocol).dump(value)
    keys = [str(index + 1) for index in range(len(storages))]
    if not zipped:
        head = b"".join(pickle.dumps(each, 2) for each in (0x1950A86A20F9469CFC6C, 1001, {}))
        raw = b"".join(each.size.to_bytes(8, "little") + each.tobytes() for each in storages)
        return head + pickled.getvalue() + pickle.dumps(keys, 2) + raw
    with zipfile.ZipFile(whole, "w") as archive:
        archive.writestr("archive/data.pkl", pickled.getvalue())
        for key, storage in zip(keys, storages, strict=True):
            archive.writestr(f"archive/data/{key}", storage.tobytes())
    return whole.getvalue()
