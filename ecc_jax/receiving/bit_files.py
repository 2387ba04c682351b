"""Files of decided bits, or of their LLRs."""

import contextlib
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Shaped

from ecc_jax import storage
from ecc_jax.errors import InputError

_TEXT_SEPARATORS = {".txt": " ", ".csv": ","}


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
                np.savetxt(spool, block, "%.7g", _TEXT_SEPARATORS[suffix])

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
