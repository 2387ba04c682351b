"""A dataset's .npz or .mat file: frames `y` and their error patterns `e`, each `[frames, n]`."""

import contextlib
import functools
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import jax
import numpy as np

from ecc_jax import channels, classical, storage
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.errors import InputError, check_count
from ecc_jax.files import arrays
from ecc_jax.receiving import matlab
from ecc_jax.runtime import devices, isolation

FORMAT = 1
_STREAM = 3
"""Folded into the seed. Sweeps and fresh training frames take the smaller numbers."""
_VALUES_AT_ONCE = 2**19
_OPTIONAL = "ebn0_db", "channel", "modulation", "format"


@isolation.usual_settings()
def write(
    path: storage.PathLike,
    code: Code,
    link: Link,
    modulation: str,
    ebn0_db: list[float],
    frames: int,
    *,
    is_ml: bool,
    seed: int,
    show: Callable[[float, str], None],
) -> None:
    """Random codewords through a link, at each Eb/N0 in turn. `e` leads to them, or to ML's."""
    check_count("frames", frames, 1, 2**31)
    check_count("seed", seed, 0, 2**32 - 1)
    _check_fits(5 * frames * code.n)
    decoder = classical.near_ml(code).bound(**link.link_traits) if is_ml else None
    levels = np.resize(np.array(ebn0_db, np.float32), frames)
    size = min(max(_VALUES_AT_ONCE // code.n, 1), frames)

    @devices.jit
    def block(numbers: Any, sigma: Any) -> Any:
        key = jax.random.fold_in(isolation.key_of(seed), _STREAM)
        keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(key, number)))(numbers)
        messages = jax.vmap(lambda key: jax.random.bernoulli(key, 0.5, (code.k,)))(keys[:, 0])
        words = code.encode(messages).astype(bool)
        signal, llr, _ = link.transmit(code, keys[:, 1], words, sigma)
        return signal, (signal < 0) != (decoder(llr=llr).bits if decoder else words)

    y, e = np.empty((frames, code.n), np.float32), np.empty((frames, code.n), np.uint8)
    sigmas = np.array([channels.noise_sigma(it, code.rate) for it in ebn0_db], np.float32)
    for first in range(0, frames, size):
        numbers = np.minimum(first + np.arange(size), frames - 1)
        y[numbers], e[numbers] = block(numbers.astype(np.uint32), sigmas[numbers % len(sigmas)])
        show((numbers[-1] + 1) / frames, f"{numbers[-1] + 1:,} frames")
    facts: dict[str, Any] = {
        "channel": link.channel.name,
        "modulation": modulation,
        "format": FORMAT,
    }
    with storage.atomic_writer(path) as stream:
        np.savez(stream, y=y, e=e, ebn0_db=levels, **facts)


def read(path: storage.PathLike, n: int) -> dict[str, Any]:
    """Its `y` and `e`, and whichever it has of `ebn0_db`, `channel` and `modulation`."""
    with arrays.opened(path) as stream, _variables(stream) as listed:
        found = {name.lower(): variable for name, variable in listed.items()}
        if len(found) < len(listed) or not found.keys() >= {"y", "e"}:
            raise InputError(
                f"a dataset holds one y and one e, and this has {', '.join(listed) or 'no arrays'}"
            )
        shapes = found["y"].shape, found["e"].shape
        if shapes[0] != shapes[1] or shapes[0][1:] != (n,) or not shapes[0][0]:
            advice = "; transpose them" * (shapes[0][:1] == (n,))
            raise InputError(f"y and e must both be [frames, n] with n = {n}, not {shapes}{advice}")
        _check_fits(5 * math.prod(shapes[0]))
        values = {name: found[name].read() for name in ("e", "y", *_OPTIONAL) if name in found}
        if not all(
            isinstance(values[it], np.ndarray) and values[it].dtype.kind in "biuf" for it in "ye"
        ):
            raise InputError("y and e must be dense arrays of real numbers")
        if np.any(values.pop("format", FORMAT) != FORMAT):
            raise InputError(f"this release reads datasets of format {FORMAT}; upgrade ecc_jax")
    return values


@contextlib.contextmanager
def _variables(stream: IO[bytes]) -> Iterator[dict[str, arrays.Variable]]:
    if stream.read(10) == b"MATLAB 7.3":
        import h5py  # slow to import, and only needed here

        with arrays.parsing(".mat"), h5py.File(stream) as file:
            # MATLAB stores an array's axes in the other order.
            yield {
                name: arrays.Variable(it.shape[::-1], lambda it=it: it[()].T)  # type: ignore[misc]
                for name, it in file.items()
                if isinstance(it, h5py.Dataset) and it.attrs.get("MATLAB_class") != b"char"
            }
        return
    stream.seek(0)
    if (kind := arrays.kind_of(stream)) not in ("npz", "mat"):
        raise InputError("a dataset is an .npz or a .mat file with the arrays y and e")
    found = arrays.variables(stream, kind)
    if kind == "mat":
        found = {
            name: it._replace(read=functools.partial(_of_matlab, stream, name, it))
            for name, it in found.items()
        }
    yield found


def _of_matlab(stream: IO[bytes], name: str, variable: arrays.Variable) -> Any:
    """Without the copies that SciPy's reader makes."""
    with arrays.parsing(".mat"), tempfile.TemporaryFile() as spool:
        planes = matlab.copy_variable(stream, name, spool)
        if not planes or planes[1:]:
            return variable.read()
        spool.seek(planes[0].offset)
        values = np.fromfile(spool, planes[0].dtype, math.prod(variable.shape))
        return values.reshape(variable.shape, order="F")


def _check_fits(size: int) -> None:
    most = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    if size > most:
        raise InputError(
            f"those frames take {size / 2**30:,.1f} GiB, and a dataset may have half of this "
            f"machine's memory, which is {most / 2**30:,.1f} GiB"
        )
