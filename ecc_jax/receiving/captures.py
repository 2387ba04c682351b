"""Files of received frames, read in bounded memory however long they are.

What cannot be mapped where it lies (text, a compressed variable, a file in a bucket) is first
copied to a temporary file.
"""

import contextlib
import itertools
import math
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ecc_jax import storage
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import arrays, tables
from ecc_jax.receiving import arrangement, matlab
from ecc_jax.receiving.arrangement import Capture, Planes

RAW_DTYPES = ("float32", "int8", "uint8", "complex64", "int16", "float64")
_NAMES = ("y", "received", "signal", "llr", "frames")


@contextlib.contextmanager
def opened(
    path: storage.PathLike,
    widths: Sequence[int],
    dtype: str | None = None,
    modulation: str | None = None,
    columns: bool = False,
) -> Iterator[Capture]:
    """The frames in a file, each as long as one of `widths`. With a `dtype`, the file is raw."""
    with contextlib.ExitStack() as stack, tempfile.TemporaryFile() as spool:
        with arrays.named(path):
            stream = stack.enter_context(storage.resolve(path).open("rb"))
            planes = _planes(stream, spool, widths, dtype)
            if not planes()[0].size:
                raise InputError("the file holds no frames")
            capture = arrangement.arranged(planes, widths, modulation, columns)
        yield capture


def _planes(
    stream: IO[bytes], spool: IO[bytes], widths: Sequence[int], dtype: str | None
) -> Planes:
    if dtype is not None:
        return _raw(stream, dtype)
    kind = arrays.kind_of(stream)
    if kind == "text":
        return _mapped(spool, [matlab.Plane(np.dtype("f4"), 0)], _spool_text(stream, spool, widths))
    if kind == "npy":
        return _npy(stream)
    found = arrays.variables(stream, kind)
    name = arrays.choose(found, _NAMES)
    with arrays.parsing(f".{kind}"):
        if kind == "npz" and name:
            with zipfile.ZipFile(stream) as archive, archive.open(f"{name}.npy") as member:
                shutil.copyfileobj(member, spool)
            spool.seek(0)
            return _npy(spool)
        if kind == "mat" and (planes := matlab.copy_variable(stream, name, spool)):
            return _mapped(spool, planes, found[name].shape, "F")
    values = found[name].read()
    array = values.toarray() if scipy.sparse.issparse(values) else values
    return lambda: arrangement.split(array)


def _raw(stream: IO[bytes], name: str) -> Planes:
    check_choice("input dtype", name, RAW_DTYPES)
    if stream.read(6) in (b"\x93NUMPY", b"MATLAB"):
        raise InputError("the file has a header that says its dtype; leave --input_dtype out")
    dtype, size = np.dtype(name).newbyteorder("<"), stream.seek(0, 2)
    if size % dtype.itemsize:
        raise InputError(f"its {size:,} bytes are not a whole number of {name} values")
    return _mapped(stream, [matlab.Plane(dtype, 0)], (size // dtype.itemsize,))


def _npy(stream: IO[bytes]) -> Planes:
    shape, fortran_order, dtype = arrays.read_header(stream)
    return _mapped(stream, [matlab.Plane(dtype, stream.tell())], shape, "CF"[fortran_order])


def _mapped(
    stream: IO[bytes], planes: Sequence[matlab.Plane], shape: tuple[int, ...], order: Any = "C"
) -> Planes:
    size = math.prod(shape)
    if stream.seek(0, 2) < planes[-1].offset + size * planes[-1].dtype.itemsize:
        raise InputError(f"the file is truncated: its header promises the shape {shape}")
    if not size * planes[0].dtype.itemsize:
        return lambda: [np.zeros(0)]
    return lambda: [
        part
        for dtype, offset in planes
        for part in arrangement.split(np.memmap(stream, dtype, "r", offset, shape, order))
    ]


def _spool_text(stream: IO[bytes], spool: IO[bytes], widths: Sequence[int]) -> tuple[int, int]:
    """Writes the numbers as float32, and returns their shape."""
    try:
        rows = (_with_bits_apart(row, widths) for row in tables.rows(stream))
        head = list(itertools.islice(rows, 4))
    except InputError as error:
        if "binary data" not in str(error):
            raise
        raise InputError(f"{error}; for raw samples, give --input_dtype") from None
    has_header = head[0].counts_up()
    head = head[has_header:]
    if not head:
        return 0, 0
    width, firsts = len(head[0].fields), np.array([row.numbers()[0] for row in head])
    indexed = tables.is_counting(firsts) and width > 1 and (len(head) > 1 or head[0].line > 1)
    indexed &= width not in widths and (width - 1 in widths or len(head) > 2)

    def values_of(index: int, row: tables.Row) -> Float[np.ndarray, "values"]:
        values = row.numbers()
        if len(values) != width:
            raise InputError(
                f"line {row.line} has {len(values)} values, but line {head[0].line} has {width}"
            )
        if np.isnan(values).any():
            raise InputError(f"line {row.line} has NaN at position {np.isnan(values).argmax() + 1}")
        if indexed and values[0] != firsts[0] + index:
            raise InputError(f"line {row.line} breaks the count in the index column")
        return values[int(indexed) :]

    count = 0
    with np.errstate(over="ignore"):
        for count, row in enumerate(itertools.chain(head, rows), 1):
            spool.write(values_of(count - 1, row).astype(np.float32).tobytes())
    return count, width - indexed


def _with_bits_apart(row: tables.Row, widths: Sequence[int]) -> tables.Row:
    """Hard bits are often written without separators."""
    is_word = (
        len(row.fields) == 1
        and len(row.fields[0]) in widths
        and re.fullmatch("[01]+", row.fields[0])
    )
    return row._replace(fields=list(row.fields[0])) if is_word else row
