"""Decoding a user's own frames: diagnosed, compiled once and spread over the devices."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.special
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from ecc_jax import channels, storage
from ecc_jax.channels.channel import Channel
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, decode_batch, version_of
from ecc_jax.decoding.state import LARGE_LLR, Decoded, receive
from ecc_jax.decoding.user_decoder import as_decoder
from ecc_jax.errors import InputError, check_choice
from ecc_jax.receiving import arrangement, diagnosis
from ecc_jax.receiving.arrangement import Block, Capture
from ecc_jax.receiving.reading import Reading, sent_part
from ecc_jax.runtime import devices, isolation, programs

_FEW_FRAMES = 256
_TRIAL_EBN0 = 4.0


@isolation.usual_settings()
def decode(
    decoder: Any,
    frames: ArrayLike,
    *,
    ebn0_db: float | None = None,
    kind: str = "signal",
    code: Code | storage.PathLike | None = None,
    channel: Any = "awgn",
    scale: float | str = 1.0,
    offset: float = 0.0,
    flip_sign: bool = False,
    reverse_bits: bool = False,
    reverse_cyclic_bits: bool = False,
    modulation: str | None = None,
    frames_as_columns: bool = False,
    diagnose: bool = True,
    force: bool = False,
    as_llr: bool = False,
) -> Decoded:
    """Decodes frames `[..., n]`; the result has `bits`, `belief` and `steps`.

    Args:
        decoder: Any decoder, or whatever `as_decoder` takes.
        frames: Real or complex values; also one long stream, or frames as columns. A frame is
            as `code.transmitted` sends it, or else has all n positions.
        ebn0_db: The channel's Eb/N0. Where the decoder needs it and it is not given, it is
            estimated from these frames, with a warning.
        kind: "signal" (+1 for bit 0), "llr", or "bits" (0 and 1, or +1 and -1).
        code: Needed only for a decoder of your own.
        channel: The one that a signal came through, which decides its LLRs.
        scale: The signal's amplitude, or the factor on the LLRs; "auto" estimates it.
        offset: What stands for 0, such as 128. It is taken off before scaling.
        flip_sign: Whether a positive value means bit 1.
        reverse_bits: Whether each frame has its last bit first. The result then does too.
        reverse_cyclic_bits: The same, but an extended code's overall parity bit stays last.
        modulation: "bpsk" or "qpsk", for complex values; by default told from them. For the LLRs
            of a 5G LDPC code, it picks the bit interleaver, and may be "qam16" or "qam64".
        frames_as_columns: Needed only where rows would fit too.
        diagnose: Whether to refuse frames that do not look like what they are said to be.
        force: Decodes those too, with a warning.
        as_llr: Makes sure that the `belief` holds LLRs, and refuses a decoder that has none.
    """
    decoder = as_decoder(decoder, code)
    reading = Reading(kind, scale, offset, flip_sign, reverse_bits, ebn0_db, channels.get(channel))
    reading = dataclasses.replace(reading, reverse_cyclic_bits=reverse_cyclic_bits)
    if as_llr:
        check_soft(decoder, reading)
    check_choice("modulation", modulation or "bpsk", channels.MODULATIONS)
    capture = arrangement.of_array(
        frames, frame_widths(decoder.code), modulation, frames_as_columns
    )
    belief = np.empty((capture.frames, decoder.code.n), np.float32)
    steps, first = np.empty(capture.frames, np.int32), 0
    if capture.frames:
        prepared = prepare(decoder, capture, reading, diagnose, force)
        if ebn0_db is None and needs_noise_level(decoder, kind) and not reading.channel.erases:
            warnings.warn(
                f"no Eb/N0 was given; using {prepared.ebn0_db:.2f} dB, estimated from the frames",
                stacklevel=3,
            )
        for _, decoded in prepared.decoded(decoder):
            last = first + len(decoded.steps)
            belief[first:last], steps[first:last] = decoded
            first = last
    belief = reading.reordered(belief)
    return Decoded(belief.reshape(*capture.leading, decoder.code.n), steps.reshape(capture.leading))  # type: ignore[arg-type]


def check_soft(decoder: Decoder, reading: Reading) -> None:
    """Refuses to pass off as LLRs what are none."""
    if decoder.belief_is != "llr":
        what = "a denoised signal" if decoder.belief_is == "signal" else "only a ranking of bits"
        raise InputError(
            f"the belief of {decoder.record()['name']} is {what}; LLRs come from sum-product BP, "
            "and from the direct method under its cross-entropy"
        )
    if reading.kind != "llr" and reading.ebn0_db is None and not reading.channel.erases:
        raise InputError("LLRs need the channel's Eb/N0")


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A capture, with all that had to be estimated from it."""

    code: Code
    capture: Capture
    reading: Reading

    @functools.cached_property
    def ebn0_db(self) -> float:
        """The one that was given, or else an estimate, which takes a pass over all frames."""
        if self.reading.ebn0_db is not None:
            return self.reading.ebn0_db
        return self.reading.estimate_ebn0(self.code, self.capture.blocks(block_size(self.code)))

    def decoded(self, decoder: Decoder) -> Iterator[tuple[Block, Decoded]]:
        """Each block's values as they were received, and its outcome in the code's own order."""
        programs.make_room()
        mesh, n, width = devices.mesh(), self.code.n, self.capture.width
        size = block_size(self.code)
        size = min(size, _FEW_FRAMES) if self.capture.frames <= _FEW_FRAMES else size
        decoder = decoder.bound(erasures=self.reading.channel.erases)
        share, placed = -(-size // mesh.size), devices.replicate(decoder, mesh)
        # A decoder that needs no noise level must not feel an estimate of one.
        is_told = self.reading.ebn0_db is not None or needs_noise_level(decoder, self.reading.kind)
        sigma = np.float32(self.reading.sigma(self.code, self.ebn0_db) if is_told else 1)
        channel = channels.AWGN if self.reading.kind == "bits" else self.reading.channel
        run = _compiled(
            self.reading.kind == "llr",
            channel,
            self.reading.bits_per_symbol,
            mesh,
            version_of(decoder),
        )
        for raw in self.capture.blocks(size):
            values = self.reading.as_received(raw)
            # The padding is the zero codeword, which takes no step.
            block = np.ones((share * mesh.size, width), np.float32)
            block[: len(values)] = values
            largest = float(np.abs(values).max()) * (
                1 if self.reading.kind == "llr" else 2 / float(sigma) ** 2
            )
            chosen = placed.bound(large_llrs=largest > LARGE_LLR)
            belief, steps = map(np.asarray, run(chosen, block.reshape(share, mesh.size, -1), sigma))
            yield values, Decoded(belief.reshape(-1, n)[: len(raw)], steps.ravel()[: len(raw)])  # type: ignore[arg-type]

    def expected_flips(self, values: Block) -> float:
        """How many of a block's hard decisions the noise level predicts to be wrong."""
        sigma, sent = (
            channels.noise_sigma(self.ebn0_db, self.code.rate),
            sent_part(self.code, values),
        )
        if self.reading.channel.is_gaussian or self.reading.kind == "bits":
            return float(sent.size * scipy.special.ndtr(-1 / sigma))
        llr = sent if self.reading.kind == "llr" else self.reading.channel.llr(sent, sigma)  # type: ignore[arg-type]
        return float(scipy.special.expit(-np.abs(llr)).sum())


def prepare(
    decoder: Decoder, capture: Capture, reading: Reading, diagnose: bool = True, force: bool = False
) -> Prepared:
    """Settles the scale, and refuses frames that do not fit the reading."""
    code = decoder.code
    sample, size = _first_frames(code, capture), channels.MODULATIONS[capture.modulation]
    reading = dataclasses.replace(reading, bits_per_symbol=size).settled(code, sample)
    if capture.width != len(code.sent) and len(np.unique(sample[:, code.punctured])) > 1:
        warnings.warn(
            f"the frames hold samples at the {code.punctured.sum()} punctured positions, which are "
            "ignored; if those bits were sent, decode without the puncturing",
            stacklevel=4,
        )
    if diagnose:
        columns = capture.as_columns(frame_widths(code))
        first = diagnosis.Sample(sample, _first_frames(code, columns) if columns else None)
        checks_noise, decode = (
            needs_noise_level(decoder, reading.kind),
            functools.partial(_of_hard_frames, decoder),
        )
        if complaint := diagnosis.diagnose(code, reading, first, checks_noise, decode):
            if not force:
                said = complaint if complaint.endswith("?") else f"{complaint}."
                raise InputError(f"{said} To decode them as they are, pass --force")
            warnings.warn(complaint, stacklevel=4)
    return Prepared(code, capture, reading)


def _first_frames(code: Code, capture: Capture) -> Block:
    return capture.block(0, min(max(diagnosis.SAMPLED_VALUES // code.n, 4), capture.frames))


def _of_hard_frames(decoder: Decoder, frames: Block) -> Bool[np.ndarray, "frames n"]:
    bits = decoder.code.transmitted(frames < 0)
    return decode(decoder, bits, kind="bits", ebn0_db=_TRIAL_EBN0, diagnose=False).bits == 1  # type: ignore[return-value]


def frame_widths(code: Code) -> tuple[int, int]:
    """A frame has all n positions, or only the transmitted ones."""
    return code.n, len(code.sent)


def block_size(code: Code) -> int:
    """Frames a compiled call."""
    return max(2**20 // code.n, min(_FEW_FRAMES, 2**23 // code.n))


def needs_noise_level(decoder: Decoder, kind: str) -> bool:
    """Whether sigma matters for this kind of input."""
    return decoder.traits.needs_noise_level(kind != "llr", kind == "llr")


@functools.lru_cache(maxsize=8)
def _compiled(
    are_llrs: bool, channel: Channel, bits_per_symbol: int, mesh: Mesh, version: tuple[str, ...]
) -> Any:
    def run(
        decoder: Decoder, block: Float[Array, "share devices width"], sigma: Float[Array, ""]
    ) -> Decoded:
        values = block[:, jax.lax.axis_index(devices.AXIS)]
        sigmas = jax.numpy.full(len(values), sigma)
        llr = values if are_llrs else channel.llr(values, sigma)
        in_place = decoder.code.transmission.in_place
        values, llr = (in_place(part, bits_per_symbol) for part in (values, llr))
        batch = receive(None if are_llrs else values, sigmas, llr)
        return jax.lax.all_gather(decode_batch(decoder, batch), devices.AXIS, axis=1)

    return devices.spread(run, mesh)
