"""What describes a model on a disk: two files in a workdir, or the one that `Model.save` writes."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from flax import traverse_util
from jaxtyping import Shaped

from ecc_jax.codes import stored
from ecc_jax.errors import InputError
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.runtime import storage
from ecc_jax.settings import Settings
from ecc_jax.shapes import Tree

FORMAT = 5
SETTINGS_FILE = "settings.json"
CODE_FILE = "code.npz"
_DOCUMENT, _WEIGHTS = "document", "weights/"
_MOST_BYTES = 2**32


def write_blueprint(folder: storage.Location, blueprint: Blueprint, **entries: Any) -> None:
    """Writes H and then the settings, whose presence marks the folder as ours."""
    write_arrays(folder / CODE_FILE, code_arrays(blueprint))
    storage.write_json(folder / SETTINGS_FILE, _document(blueprint, entries))


def write_whole(
    path: storage.Location, blueprint: Blueprint, weights: Tree, **entries: Any
) -> None:
    """Writes all of that and the weights as one .npz."""
    text = json.dumps(_document(blueprint, entries)).encode()
    flat = traverse_util.flatten_dict(weights, sep="/")
    arrays = {_WEIGHTS + name: np.asarray(value, np.float32) for name, value in flat.items()}
    write_arrays(path, code_arrays(blueprint) | arrays | {_DOCUMENT: np.frombuffer(text, np.uint8)})


def code_arrays(blueprint: Blueprint) -> dict[str, Any]:
    """Those of each further code have its number before their names."""
    arrays = stored.to_arrays(blueprint.code)
    for number, code in enumerate(blueprint.others, 1):
        arrays |= {f"{number}/{name}": value for name, value in stored.to_arrays(code).items()}
    if blueprint.packed_mask is not None:
        arrays["packed_mask"] = np.frombuffer(blueprint.packed_mask, np.uint8)
    return arrays


def is_whole(path: storage.Location) -> bool:
    """Whether it is a file, as a model in one piece is."""
    return path.exists() and not path.is_dir()


def stored_format(folder: storage.Location) -> int | None:
    """The format of a workdir; None if the folder is not one."""
    if not (folder / SETTINGS_FILE).exists():
        return None
    return int(read_document(folder)["format"])


def read_document(path: storage.Location) -> dict[str, Any]:
    """The settings of a workdir or of a model's file, and what is kept beside them."""
    if not is_whole(path):
        return storage.read_json(path / SETTINGS_FILE, "model", FORMAT)
    try:
        content = read_arrays(path)[_DOCUMENT].tobytes()
    except (InputError, KeyError):
        raise InputError(
            f"{path} is neither a workdir nor a whole file that model.save wrote; a PyTorch model "
            "goes through `ecc-jax convert`"
        ) from None
    return storage.parsed_json(content, path, "model", FORMAT)


def read_blueprint(path: storage.Location) -> Blueprint:
    """What was written, without the user's own parts."""
    if not (is_whole(path) or (path / SETTINGS_FILE).exists()):
        raise InputError(f"{path} is not a workdir: it has no {SETTINGS_FILE}")
    document, arrays = (
        read_document(path),
        read_arrays(path if is_whole(path) else path / CODE_FILE),
    )
    try:
        code = stored.from_arrays(arrays, str(document["code"]))
        others = tuple(
            stored.from_arrays(_below(f"{number}/", arrays), str(name))
            for number, name in enumerate(document.get("other_codes", ()), 1)
        )
        settings = Settings.from_dict(document["settings"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the workdir {path} is damaged: {error!r}") from None
    mask = arrays["packed_mask"].tobytes() if "packed_mask" in arrays else None
    return Blueprint(code, settings, mask, others=others)


def read_weights(path: storage.Location, shapes: Tree) -> Tree:
    """Those in a model's file, if they have these shapes."""
    flat, wanted = _below(_WEIGHTS, read_arrays(path)), traverse_util.flatten_dict(shapes, sep="/")
    if {name: it.shape for name, it in flat.items()} != {
        name: it.shape for name, it in wanted.items()
    }:
        raise InputError(f"{path} is damaged, or holds the weights of another network")
    typed = {name: flat[name].astype(leaf.dtype) for name, leaf in wanted.items()}
    return traverse_util.unflatten_dict(typed, sep="/")


def _document(blueprint: Blueprint, entries: Mapping[str, Any]) -> dict[str, Any]:
    names = {"code": blueprint.code.name, "other_codes": [code.name for code in blueprint.others]}
    settings = vars(blueprint.settings) | {"own_settings": dict(blueprint.settings.own_settings)}
    return {"kind": "model", "format": FORMAT, **names, **entries, "settings": settings}


def _below(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def write_arrays(path: storage.Location, arrays: Mapping[str, Any]) -> None:
    """Writes an .npz atomically."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    storage.write_bytes(path, buffer.getvalue())


def read_arrays(path: storage.Location) -> dict[str, Shaped[np.ndarray, "..."]]:
    """Reads an .npz without unpickling."""
    try:
        with np.lib.npyio.NpzFile(
            io.BytesIO(storage.read_bytes(path)), allow_pickle=False
        ) as archive:
            members = archive.zip.infolist() if archive.zip else []
            if sum(member.file_size for member in members) > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_BYTES:,} bytes")
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
