"""Frames from an array as it was saved: rows, columns or one long stream; real or complex."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from ecc_jax.errors import InputError

Block: TypeAlias = Float[np.ndarray, "frames n"]
Planes: TypeAlias = Callable[[], Sequence[Any]]
"""Gives the real parts, and the imaginary ones if there are any.

A file is mapped anew at each call, so that the pages of earlier blocks leave memory.
"""

_COMPLEX = ("bpsk", "qpsk")
_PROBED_SAMPLES = 2**16
# BPSK leaves only noise in Q, which even at -3 dB has two thirds of I's power.
_LEAST_QPSK_BALANCE = 0.75


class Capture(NamedTuple):
    """Frames that can be read a block at a time, as often as needed."""

    planes: Planes
    leading: tuple[int, ...]
    """The shape without a frame's own axis."""
    width: int
    arrangement: str
    """One of rows, columns and stream."""
    modulation: str
    is_complex: bool

    @property
    def frames(self) -> int:
        """How many there are."""
        return math.prod(self.leading)

    def as_columns(self, widths: Sequence[int]) -> "Capture | None":
        """The same array with a frame in each column, if it was read by rows and that fits too."""
        with contextlib.suppress(InputError):
            if self.arrangement == "rows":
                return arranged(self.planes, widths, self.modulation, True)
        return None

    def blocks(self, size: int) -> Iterator[Block]:
        """Up to `size` frames at a time, as float32 without NaN."""
        for first in range(0, self.frames, size):
            yield self.block(first, min(first + size, self.frames))

    def block(self, first: int, last: int) -> Block:
        """The frames from `first` up to `last`."""
        paired = self.is_complex and self.modulation == "qpsk"
        parts = [
            self._rows(plane, first, last, 1 + paired) for plane in self.planes()[: 1 + paired]
        ]
        if paired and self.arrangement == "stream":
            odd = first * self.width % 2
            values = np.stack(parts, axis=-1).ravel()[odd : odd + (last - first) * self.width]
        else:
            values = (
                np.stack(parts, axis=-1).reshape(last - first, -1)[:, : self.width]
                if paired
                else parts[0]
            )
        return real_frames(values.reshape(-1, self.width), first)

    def _rows(self, plane: Any, first: int, last: int, bits: int) -> Any:
        if self.arrangement == "stream":
            return plane.reshape(-1)[first * self.width // bits : -(-last * self.width // bits)]
        if self.arrangement == "columns":
            return plane[:, first:last].T
        if plane.ndim <= 2:
            return np.atleast_2d(plane)[first:last]
        return plane[np.unravel_index(np.arange(first, last), self.leading)]


def of_array(frames: Any, widths: Sequence[int], modulation: str | None, columns: bool) -> Capture:
    """A capture of an array in memory."""
    try:
        array = np.asarray(frames)
    except ValueError:
        raise InputError("the frames have different lengths") from None
    return arranged(lambda: split(array), widths, modulation, columns)


def split(array: Any) -> list[Any]:
    """The planes of an array, as views."""
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def arranged(
    planes: Planes, widths: Sequence[int], modulation: str | None, columns: bool
) -> Capture:
    """Finds the frames by the array's shape; `widths` are the values that one may have."""
    real, *imaginary = planes()
    shape, is_complex = real.shape, bool(imaginary)
    _check_real(real.dtype)
    if is_complex and modulation not in (None, *_COMPLEX):
        raise InputError(f"complex values must be bpsk or qpsk; for {modulation}, give the LLRs")
    if columns and len(shape) != 2:
        raise InputError(f"frames as columns need two axes, but the shape is {shape}")
    modulations = [modulation or "bpsk"]
    if is_complex and not modulation:
        modulations = ["qpsk", "bpsk"] if _is_balanced(real, imaginary[0]) else ["bpsk", "qpsk"]
    # The sent bits come first, since a stream holds no punctured ones.
    options = [
        (name, width, 2 if is_complex and name == "qpsk" else 1)
        for name in modulations
        for width in sorted(set(widths))
    ]
    # Rows come before columns, whichever of the widths they have.
    tried = [(*option, way) for way in ("rows", "columns") for option in options]
    for name, width, bits, arrangement in sorted(tried, key=lambda each: each[0] != modulations[0]):
        samples = -(-width // bits)
        if arrangement == "rows" and shape[-1:] == (samples,) and not columns:
            leading = shape[:-1]
        elif arrangement == "columns" and len(shape) == 2 and shape[0] == samples:
            leading = shape[1:]
        else:
            continue
        # A vector that fits two readings is settled by its power, as a stream is.
        if name == modulations[0] or math.prod(shape) != samples:
            return Capture(planes, leading, width, arrangement, name, is_complex)
    for name, width, bits in options:
        total = math.prod(shape) * bits
        if shape and max(shape) == math.prod(shape) and total % width < bits and not columns:
            return Capture(planes, (total // width,), width, "stream", name, is_complex)
    raise InputError(
        f"frames must have {either(widths)} values each, as rows, as columns or one after "
        f"another, but the shape is {shape}"
    )


def real_frames(frames: Shaped[np.ndarray, "frames n"], offset: int = 0) -> Block:
    """The frames as float32, if they are real numbers without NaN."""
    _check_real(frames.dtype)
    with np.errstate(over="ignore"):
        frames = np.array(frames, np.float32)
    if (missing := np.isnan(frames)).any():
        frame, place = np.argwhere(missing)[0]
        raise InputError(f"frame {offset + frame + 1} has NaN at position {place + 1}")
    return frames


def either(widths: Sequence[int]) -> str:
    """Such as "128 or 150"."""
    return " or ".join(str(width) for width in sorted(set(widths)))


def _check_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf" and dtype.name != "bfloat16":
        raise InputError(f"frames must be real numbers (BPSK: +1 for bit 0), not {dtype}")


def _is_balanced(real: Any, imaginary: Any) -> bool:
    """Whether Q varies as much as I, which only QPSK's does."""
    corner = tuple(slice(_PROBED_SAMPLES if size == max(real.shape) else 64) for size in real.shape)
    parts = [
        np.nan_to_num(np.array(plane[corner], float), posinf=0, neginf=0)
        for plane in (real, imaginary)
    ]
    # An offset that both share is the radio's, not the signal's.
    centre = parts[1].mean() if parts[1].size and parts[1].min() >= 0 else 0
    with np.errstate(over="ignore"):
        in_phase, quadrature = (np.sum((part - centre) ** 2) for part in parts)
    return bool(quadrature > _LEAST_QPSK_BALANCE * in_phase)
