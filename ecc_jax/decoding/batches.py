"""Decoding a user's own frames: checked, compiled once and spread over the devices."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ecc_jax import channels
from ecc_jax.channels.channel import Channel
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import LARGEST_LLR, Decoded, Decoder, receive
from ecc_jax.decoding.own import as_decoder
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import captures
from ecc_jax.runtime import devices, storage

INPUT_KINDS = ("signal", "llr")
_LEAST_SIGMA = 0.05


def decode(
    decoder: Any,
    frames: ArrayLike,
    *,
    ebn0_db: float | None = None,
    kind: str = "signal",
    code: Code | storage.PathLike | None = None,
    channel: Any = "awgn",
) -> Decoded:
    """Decodes frames `[..., n]`; the result has `bits`, `belief` and `steps`.

    Args:
        decoder: Any decoder, or whatever `as_decoder` takes.
        frames: BPSK channel outputs of unit amplitude, or LLRs. For a punctured code they may
            leave the punctured positions out.
        ebn0_db: The channel's Eb/N0. Where the decoder needs it and it is not given, it is
            estimated from these frames, with a warning.
        kind: "signal" or "llr".
        code: Needed only for a decoder of your own.
        channel: The one that a signal came through, which decides its LLRs.
    """
    check_choice("input kind", kind, INPUT_KINDS)
    decoder, row = as_decoder(decoder, code), checked_channel(channel)
    code = decoder.code
    try:
        frames = np.asarray(frames)
    except ValueError:
        raise InputError("the frames have different lengths") from None
    captures.check_shape(frames.shape, frame_widths(code))
    rows = captures.real_frames(frames.reshape(-1, frames.shape[-1]))
    if ebn0_db is None and needs_noise_level(decoder, kind) and len(rows):
        ebn0_db = estimate_ebn0(code, [rows], kind, row)
        warnings.warn(
            f"no Eb/N0 was given; using {ebn0_db:.2f} dB, estimated from the frames", stacklevel=2
        )
    if ebn0_db is not None and not abs(ebn0_db) <= 100:
        raise InputError(f"ebn0 must be within 100 dB of 0, not {ebn0_db}")
    sigma = np.float32(1 if ebn0_db is None else channels.noise_sigma(ebn0_db, code.rate))

    mesh = devices.mesh()
    size = block_size(code) if len(rows) > 256 else 256
    share = -(-size // mesh.size)
    belief, steps = np.empty((len(rows), code.n), np.float32), np.empty(len(rows), np.int32)
    placed = devices.replicate(decoder, mesh)
    for first in range(0, len(rows), size):
        part = rows[first : first + size]
        # The padding is the zero codeword, which takes no step.
        block = np.zeros((share * mesh.size, code.n), np.float32)
        block[: len(part), ~code.punctured if part.shape[1] < code.n else slice(None)] = part
        outputs = _compiled(kind, row, mesh)(placed, block.reshape(share, mesh.size, code.n), sigma)
        for whole, output in zip((belief, steps), outputs, strict=True):
            whole[first : first + size] = np.asarray(output).reshape(-1, *whole.shape[1:])[
                : len(part)
            ]
    leading = frames.shape[:-1]
    return Decoded(belief.reshape(*leading, code.n), steps.reshape(leading))  # type: ignore[arg-type]


def checked_channel(channel: Any) -> Channel:
    """The channel's row, if LLRs follow from its signal."""
    row = channels.get(channel)
    if row.part:
        raise InputError(f"{row.part} makes its LLRs as it sends; decode LLRs, or leave it out")
    return row


def frame_widths(code: Code) -> tuple[int, int]:
    """A frame has all n positions, or only the transmitted ones."""
    return code.n, int(np.sum(~code.punctured))


def block_size(code: Code) -> int:
    """Frames a compiled call."""
    return max(2**20 // code.n, 256)


def needs_noise_level(decoder: Decoder, kind: str) -> bool:
    """Whether sigma matters for this kind of input."""
    return decoder.needs_noise_level(kind == "signal", kind == "llr")


def estimate_ebn0(
    code: Code, blocks: Iterable[captures.Block], kind: str, channel: Channel = channels.AWGN
) -> float:
    """Eb/N0 from the frames' power: 1 + sigma^2, or for LLRs mu^2 + 2 mu with mu = 2 / sigma^2."""
    total, count = 0.0, 0
    for block in blocks:
        sent = block[:, ~code.punctured] if block.shape[1] == code.n else block
        finite = sent[np.abs(sent) < LARGEST_LLR].astype(float)
        total, count = total + float(finite @ finite), count + len(finite)
    power = total / max(count, 1)
    variance = power - channel.power if kind == "signal" else 2 / max(np.sqrt(1 + power) - 1, 1e-6)
    ebn0 = -10 * np.log10(2 * code.rate * max(variance, _LEAST_SIGMA**2))
    return float(np.clip(ebn0, -100, 100))


@functools.lru_cache(maxsize=8)
def _compiled(kind: str, channel: Channel, mesh: Mesh) -> Any:
    def run(
        decoder: Decoder, block: Float[Array, "share devices n"], sigma: Float[Array, ""]
    ) -> Decoded:
        values = block[:, jax.lax.axis_index(devices.AXIS)]
        sigmas = jax.numpy.full(len(values), sigma)
        batch = (
            receive(None, sigmas, values)
            if kind == "llr"
            else receive(values, sigmas, channel.llr(values, sigma))
        )
        return jax.lax.all_gather(decoder.run(batch), devices.AXIS, axis=1)

    return devices.spread(run, mesh)
