"""Our stored documents. Each has a kind and a format, and is in today's form once it is read."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from ecc_jax.errors import InputError
from ecc_jax.storage import migrations, paths

FORMATS = {"model": 5, "result": 5, "reproduction": 3, "pretrained": 3}
"""The newest of each kind. CHANGELOG.md lists the releases that wrote the others."""
SETTINGS_FILE, CODE_FILE = "settings.json", "code.npz"
_MOST_BYTES = 2**32


class Stored(NamedTuple):
    """A model's description: two files in a workdir, or one .npz that has its weights too."""

    document: dict[str, Any]
    arrays: dict[str, Shaped[np.ndarray, "..."]]

    def below(self, prefix: str) -> dict[str, Shaped[np.ndarray, "..."]]:
        """The arrays named prefix/NAME, by NAME."""
        parted = ((name.partition("/"), array) for name, array in self.arrays.items())
        return {rest: array for (first, _, rest), array in parted if first == prefix}

    def as_file(self) -> bytes:
        """The content of a saved model."""
        text = np.frombuffer(json.dumps(self.document).encode(), np.uint8)
        return _npz(self.arrays | {"document": text})

    def write_into(self, workdir: paths.Location) -> None:
        """Writes H and then the settings, whose presence marks the folder as ours."""
        paths.write_bytes(workdir / CODE_FILE, _npz(self.arrays))
        paths.write_json(workdir / SETTINGS_FILE, self.document)


def heading(kind: str) -> dict[str, Any]:
    """The first entries of a new document."""
    return {"kind": kind, "format": FORMATS[kind]}


def is_workdir(path: paths.Location) -> bool:
    """Whether a run has been begun in it."""
    return (path / SETTINGS_FILE).exists()


def is_file(path: paths.Location) -> bool:
    """Whether it may be a saved model."""
    return path.exists() and not path.is_dir()


def read_model(path: paths.Location) -> Stored:
    """What describes the model of a workdir, or all that a file of weights holds."""
    if not is_file(path):
        if not is_workdir(path):
            raise InputError(f"{path} is not a workdir: it has no {SETTINGS_FILE}")
        return Stored(read_json(path / SETTINGS_FILE, "model"), read_arrays(path / CODE_FILE))
    advice = "a PyTorch model goes through `ecc-jax convert`"
    foreign = InputError(
        f"{path} is neither a workdir nor a whole file that model.save wrote; {advice}"
    )
    try:
        arrays, card = read_arrays(path), path.parent / f"{path.stem}.json"
    except InputError:
        raise foreign from None
    if "document" in arrays:
        return Stored(_parsed(arrays.pop("document").tobytes(), path, "model"), arrays)
    if "format" in arrays:
        return Stored(*migrations.of_snapshot(arrays))
    if "parity_check" in arrays and card.exists():
        return Stored(*migrations.of_card(read_json(card, "pretrained"), arrays, path.stem))
    raise foreign


def read_json(path: paths.PathLike, kind: str) -> dict[str, Any]:
    """A document, refused if it is of another kind or from a later release."""
    try:
        return _parsed(paths.read_bytes(path), path, kind)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def read_arrays(path: paths.Location) -> dict[str, Shaped[np.ndarray, "..."]]:
    """Reads an .npz without unpickling. A file that cannot be read raises its OSError."""
    content = io.BytesIO(path.read_bytes())
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            members = archive.zip.infolist() if archive.zip else []
            if sum(member.file_size for member in members) > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_BYTES:,} bytes")
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _parsed(content: bytes, path: paths.PathLike, kind: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not an ecc_jax {kind} file: {error}") from None
    if not isinstance(document, dict) or document.get("kind") != kind:
        raise InputError(f"{path} is not an ecc_jax {kind} file")
    if document.get("format") not in range(1, FORMATS[kind] + 1):
        raise InputError(
            f"{path} has format {document.get('format')!r}, and this release reads up to "
            f"{FORMATS[kind]}; upgrade ecc_jax"
        )
    try:
        return migrations.upgraded(document)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the {kind} file {path} is damaged: {error!r}") from None


def _npz(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()
