"""NumPy, SciPy and MATLAB files, recognised by content. Nothing is ever unpickled."""

import contextlib
import functools
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from joblib.externals import loky

from ecc_jax import storage
from ecc_jax.errors import InputError

Shape = tuple[int, ...]

_REFUSED = {
    b"\x89HDF": "an HDF5 file; save it as .npy, or from MATLAB with -v7",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again with -v7",
    b"\x1f\x8b": "gzip-compressed; unpack it first",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text; save it as plain text",
    **{
        bytes([0x80, protocol]): "a pickle, which is never opened; save it as .npy"
        for protocol in range(2, 6)
    },
}


class Header(NamedTuple):
    """What an .npy file says of its array."""

    shape: Shape
    fortran_order: bool
    dtype: np.dtype[Any]


class Variable(NamedTuple):
    """An array in a file, not yet read."""

    shape: Shape
    read: Callable[[], Any]
    is_sparse: bool = False


@contextlib.contextmanager
def opened(path: storage.PathLike) -> Iterator[IO[bytes]]:
    """A user's file, whose errors name it."""
    with named(path), storage.resolve(path).open("rb") as stream:
        yield stream


@contextlib.contextmanager
def named(path: storage.PathLike) -> Iterator[None]:
    """Any error about a file comes out as an InputError that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def kind_of(stream: IO[bytes]) -> str:
    """One of npy, npz, mat and text."""
    start = stream.read(128)
    stream.seek(0)
    for magic, description in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"the file is {description}")
    if start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI"):
        return "mat"
    # MATLAB 4 has no magic: a small type code, two sizes, a 0 or 1, a name's length and the name.
    if re.match(rb"(?s)[\x00-\x34]\0{3}.{8}[\x00\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]", start):
        return "mat"
    return {b"\x93NUM": "npy", b"PK\x03\x04": "npz"}.get(start[:4], "text")


def read_header(stream: IO[bytes]) -> Header:
    """Reads an .npy header, and leaves the stream at the data."""
    with parsing(".npy"):
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        header = Header(*read(stream))
    if header.dtype.hasobject:
        raise InputError(
            "the array holds pickled Python objects, which are never opened; save it as numbers"
        )
    if min(header.shape, default=0) < 0 or header.dtype.itemsize > 1024:
        raise InputError("the .npy header is damaged")
    return header


def variables(stream: IO[bytes], kind: str) -> dict[str, Variable]:
    """The arrays of an npy, npz or mat file by name, so that sizes can be checked first."""
    with parsing(f".{kind}"):
        if kind == "npy":
            return {"": _npy_variable(lambda: stream)}
        if kind == "mat":
            return {
                name: Variable(shape, functools.partial(_read_mat, stream, name), form == "sparse")
                for name, shape, form in scipy.io.whosmat(stream)
                if form not in ("char", "cell", "struct", "object", "function", "opaque")
            }
        archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError("the file is a zip archive without arrays; save a workbook as CSV")
        found = {
            name[:-4]: _npy_variable(functools.partial(archive.open, name)) for name in members
        }
        if {"format", "shape", "data"} <= found.keys():
            shape = tuple(int(size) for size in found["shape"].read())
            return {"": Variable(shape, lambda: _read_sparse(stream), True)}
        return found


def choose(found: dict[str, Variable], names: Sequence[str]) -> str:
    """The first variable with one of `names`, in any case, or else the only array."""
    for name in names:
        for candidate in found:
            if candidate.lower() == name.lower():
                return candidate
    arrays = [
        name for name, variable in found.items() if len(found) == 1 or math.prod(variable.shape) > 1
    ]
    if len(arrays) > 1:
        arrays = [
            name for name in arrays if sum(size > 1 for size in found[name].shape) > 1
        ] or arrays
    if len(arrays) != 1:
        listed = ", ".join(found) or "no numeric array"
        raise InputError(f"the file holds {listed}; name the one to use {names[0]}")
    return arrays[0]


def _npy_variable(open_stream: Callable[[], IO[bytes]]) -> Variable:
    def read() -> Any:
        with parsing(".npy"):
            stream = open_stream()
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Variable(read_header(open_stream()).shape, read)


def _read_mat(stream: IO[bytes], name: str) -> Any:
    """In a process of its own, since one damaged byte can crash SciPy's reader."""
    stream.seek(0)
    with parsing(".mat"), loky.ProcessPoolExecutor(1, env={"PYTHONFAULTHANDLER": ""}) as child:
        found = child.submit(scipy.io.loadmat, io.BytesIO(stream.read()), variable_names=[name])
        return _checked(found.result()[name])


def _read_sparse(stream: IO[bytes]) -> Any:
    with parsing("sparse matrix"):
        stream.seek(0)
        return _checked(scipy.sparse.load_npz(stream))


def _checked(matrix: Any) -> Any:
    """SciPy trusts a sparse matrix's indices, and would write out of bounds on bad ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """These parsers answer a damaged file with nearly any exception; make it ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the {kind} file is truncated or damaged ({error!s:.80})") from None
