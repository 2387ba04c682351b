"""Files of received frames, read a block at a time, and files of decided bits."""

import contextlib
import itertools
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float, Shaped

from ecc_jax.errors import InputError
from ecc_jax.files import arrays, tables
from ecc_jax.runtime import storage

Block: TypeAlias = Float[np.ndarray, "frames n"]

_NAMES = ("y", "received", "signal", "llr", "frames")
_TEXT_SEPARATORS = {".txt": " ", ".csv": ","}


def read_frames(path: storage.PathLike, widths: Sequence[int], size: int) -> Iterator[Block]:
    """Blocks of up to `size` frames, one frame a row, each as long as one of `widths`.

    Text and .npy stream; SciPy reads a .mat or .npz variable only whole.
    """
    with arrays.opened(path) as stream:
        kind = arrays.kind_of(stream)
        read = {"text": _text_blocks, "npy": _npy_blocks}.get(kind, _variable_blocks)
        done = 0
        for block in read(stream, widths, size):
            yield real_frames(block, done)
            done += len(block)
        if not done:
            raise InputError("the file holds no frames")


def real_frames(frames: Shaped[np.ndarray, "frames n"], offset: int = 0) -> Block:
    """The frames as float32, if they are real numbers without NaN."""
    if frames.dtype.kind == "c" and not frames.imag.any():
        frames = frames.real
    if frames.dtype.kind not in "iuf" and frames.dtype.name != "bfloat16":
        raise InputError(f"frames must be real numbers (BPSK: +1 for bit 0), not {frames.dtype}")
    with np.errstate(over="ignore"):
        frames = frames.astype(np.float32)
    if (missing := np.isnan(frames)).any():
        frame, place = np.argwhere(missing)[0]
        raise InputError(f"frame {offset + frame + 1} has NaN at position {place + 1}")
    return frames


def check_shape(shape: tuple[int, ...], widths: Sequence[int]) -> None:
    """Refuses an array whose last axis is not a frame."""
    if not shape or shape[-1] not in widths:
        hint = "; is it transposed?" if shape and shape[0] in widths else ""
        raise InputError(
            f"frames must have {_either(widths)} values each, but the shape is {shape}{hint}"
        )


@contextlib.contextmanager
def bit_writer(
    path: storage.PathLike,
) -> Iterator[Callable[[Shaped[np.ndarray, "frames ..."]], None]]:
    """Appends blocks of bits to a .npy, .txt or .csv file, which appears only when complete."""
    suffix = output_suffix(path)
    header: dict[str, Any] = {"fortran_order": False, "shape": (0,)}
    with tempfile.TemporaryFile() as spool:

        def append(block: Shaped[np.ndarray, "frames ..."]) -> None:
            shape = header["shape"][0] + len(block), *block.shape[1:]
            header.update(shape=shape, descr=block.dtype.str)
            if suffix == ".npy":
                spool.write(block.tobytes())
            else:
                np.savetxt(spool, block, "%d", _TEXT_SEPARATORS[suffix])

        yield append
        spool.seek(0)
        with storage.atomic_writer(path) as stream:
            if suffix == ".npy":
                np.lib.format.write_array_header_1_0(stream, header)
            shutil.copyfileobj(spool, stream)


def output_suffix(path: storage.PathLike) -> str:
    """The format that an output's name asks for."""
    suffix = storage.resolve(path).suffix.lower()
    if suffix != ".npy" and suffix not in _TEXT_SEPARATORS:
        raise InputError(f"the output {path} must end in .npy, .txt or .csv")
    return suffix


def _text_blocks(stream: IO[bytes], widths: Sequence[int], size: int) -> Iterator[Block]:
    rows = tables.rows(stream)
    head = list(itertools.islice(rows, 3))
    has_header = head[0].counts_up()
    head = head[has_header:]
    if not head:
        return
    width, firsts = len(head[0].fields), np.array([row.numbers()[0] for row in head])
    indexed = width not in widths and width - 1 in widths and tables.is_counting(firsts)
    indexed &= len(head) > 1 or head[0].line > 1
    if width - indexed not in widths:
        raise InputError(
            f"line {head[0].line} has {width} values, but a frame has {_either(widths)}"
        )

    def frame(index: int, row: tables.Row) -> Float[np.ndarray, "n"]:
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

    frames = itertools.starmap(frame, enumerate(itertools.chain(head, rows)))
    while block := list(itertools.islice(frames, size)):
        yield np.stack(block)


def _npy_blocks(stream: IO[bytes], widths: Sequence[int], size: int) -> Iterator[Any]:
    shape, fortran_order, dtype = arrays.read_header(stream)
    check_shape(shape, widths)
    total, width, origin = math.prod(shape[:-1]), shape[-1], stream.tell()
    if fortran_order and len(shape) > 2:
        stream.seek(0)
        yield from _variable_blocks(stream, widths, size)
        return

    def values(first: int, count: int) -> Any:
        stream.seek(origin + first * dtype.itemsize)
        data = stream.read(count * dtype.itemsize)
        if not data or len(data) < count * dtype.itemsize:
            raise InputError(f"the file is truncated: its header promises {total} frames")
        return np.frombuffer(data, dtype)

    for first in range(0, total, size):
        count = min(size, total - first)
        if fortran_order:
            yield np.stack(
                [values(column * total + first, count) for column in range(width)], axis=1
            )
        else:
            yield values(first * width, count * width).reshape(count, width)


def _variable_blocks(stream: IO[bytes], widths: Sequence[int], size: int) -> Iterator[Any]:
    found = arrays.variables(stream, arrays.kind_of(stream))
    shape, read = found[arrays.choose(found, _NAMES)]
    if shape[1:] == (1,):  # MATLAB has no vectors, only columns
        shape = shape[:1]
    check_shape(shape, widths)
    values = read()
    frames = (values.toarray() if scipy.sparse.issparse(values) else values).reshape(-1, shape[-1])
    yield from (frames[first : first + size] for first in range(0, len(frames), size))


def _either(widths: Sequence[int]) -> str:
    return " or ".join(str(width) for width in sorted(set(widths)))
