"""The numbers of a dense MATLAB 5 to 7 variable, copied out a piece at a time.

SciPy reads a variable only whole, which a long capture cannot afford.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

_COMPRESSED = 15
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_DENSE_CLASSES = range(6, 16)
_IS_COMPLEX = 0x800
_PIECE = 2**20


class Plane(NamedTuple):
    """The real or the imaginary parts, in Fortran order."""

    dtype: np.dtype
    offset: int


def copy_variable(stream: IO[bytes], name: str, spool: IO[bytes]) -> list[Plane] | None:
    """Copies a variable to `spool`, and says where its numbers lie; None if it is not dense."""
    stream.seek(126)
    order = {b"IM": "<", b"MI": ">"}.get(stream.read(2))
    while order and (tag := stream.read(8)):
        kind, size = struct.unpack(f"{order}II", tag)
        following = stream.tell() + size
        spool.seek(0)
        spool.truncate()
        spool.writelines(_inflated(stream, size) if kind == _COMPRESSED else _pieces(stream, size))
        spool.seek(8 * (kind == _COMPRESSED))
        flags, _, label = (_element(spool, order) for _ in range(3))
        [options] = struct.unpack(f"{order}I", _content(spool, flags)[:4])
        if _content(spool, label).decode("latin-1") == name:
            if options & 0xFF not in _DENSE_CLASSES:
                return None
            planes = [_element(spool, order) for _ in range(2 if options & _IS_COMPLEX else 1)]
            return [Plane(np.dtype(order + _DTYPES[kind]), start) for kind, start, _ in planes]
        stream.seek(following)
    return None


def _element(stream: IO[bytes], order: str) -> tuple[int, int, int]:
    """The type, start and size of the next element, which it then steps over."""
    here = stream.tell()
    kind, size = struct.unpack(f"{order}II", stream.read(8))
    if kind >> 16:  # up to four bytes share a word with their tag
        return kind & 0xFFFF, here + 4, kind >> 16
    stream.seek(size + -size % 8, 1)
    return kind, here + 8, size


def _content(stream: IO[bytes], element: tuple[int, int, int]) -> bytes:
    here = stream.tell()
    stream.seek(element[1])
    content = stream.read(min(element[2], _PIECE))
    stream.seek(here)
    return content


def _pieces(stream: IO[bytes], size: int) -> Iterator[bytes]:
    while size and (piece := stream.read(min(size, _PIECE))):
        size -= len(piece)
        yield piece


def _inflated(stream: IO[bytes], size: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for piece in _pieces(stream, size):
        while piece:
            yield inflater.decompress(piece, _PIECE)
            piece = inflater.unconsumed_tail
    yield inflater.flush()
