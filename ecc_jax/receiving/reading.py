"""From a capture's raw values to the signal or LLRs that a decoder takes."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np
import scipy.special
from jaxtyping import Float, Shaped

from ecc_jax import channels
from ecc_jax.channels.channel import Channel
from ecc_jax.codes import Code
from ecc_jax.codes.transmission import CERTAIN
from ecc_jax.decoding.state import LARGEST_LLR
from ecc_jax.errors import InputError, check_choice
from ecc_jax.receiving.arrangement import Block
from ecc_jax.receiving.levels import Histogram

INPUT_KINDS = ("signal", "llr", "bits")
LEAST_SIGMA = 0.05
_FLIP_CHANCES = np.geomspace(1e-4, 0.3, 200)


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user says of a capture: a value is (raw - offset) / scale."""

    kind: str = "signal"
    scale: float | str = 1.0
    offset: float = 0.0
    flip_sign: bool = False
    reverse_bits: bool = False
    ebn0_db: float | None = None
    channel: Channel = channels.AWGN
    bits_per_symbol: int = 1
    """Of the modulation that the bits were interleaved for."""
    reverse_cyclic_bits: bool = False

    def __post_init__(self) -> None:
        check_choice("input kind", self.kind, INPUT_KINDS)
        if self.scale != "auto" and (isinstance(self.scale, str) or not 0 < self.scale < math.inf):
            raise InputError(f"scale must be auto or above 0, not {self.scale}; flip_sign negates")
        if not math.isfinite(self.offset):
            raise InputError(f"offset must be finite, not {self.offset}")
        if self.ebn0_db is not None and not abs(self.ebn0_db) <= 100:
            raise InputError(f"ebn0 must be within 100 dB of 0, not {self.ebn0_db}")
        if self.kind == "bits" and (self.scale, self.offset) != (1, 0):
            raise InputError(
                "scale and offset do not apply to bits, which are 0 and 1, or +1 and -1"
            )
        if self.reverse_bits and self.reverse_cyclic_bits:
            raise InputError("give reverse_bits or reverse_cyclic_bits, not both")
        if self.channel.erases and self.ebn0_db is not None:
            raise InputError(f"the channel {self.channel.name} has no Eb/N0")
        if self.bits_per_symbol > 2 and self.kind == "signal":
            raise InputError("past qpsk, demap the symbols yourself, and give the LLRs or bits")
        if self.channel.part:
            raise InputError(
                f"{self.channel.part} makes its LLRs as it sends; decode those instead"
            )

    def settled(self, code: Code, sample: Block) -> "Reading":
        """With a number for `scale`, and with bits of 0 and 1 mapped to +1 and -1."""
        if self.kind == "bits":
            return _Bits(**vars(self), are_bipolar=bool((sample < 0).any()))
        if self.scale != "auto":
            return self
        values = usable(sent_part(code, sample - np.float32(self.offset)))
        return dataclasses.replace(self, scale=self.scale_of(code, values) if len(values) else 1.0)

    def scale_of(self, code: Code, values: Float[np.ndarray, "values"]) -> float:
        """The amplitude of a signal, or the factor on LLRs, from values without an offset."""
        power = np.mean(np.square(values, dtype=float))
        if self.ebn0_db is not None:
            sigma = channels.noise_sigma(self.ebn0_db, code.rate)
        elif self.channel.is_gaussian:
            levels = Histogram(values).best()
            # Few or very noisy values can look like noise alone.
            sigma = np.clip(
                levels.noise / levels.amplitude, LEAST_SIGMA, channels.noise_sigma(-2, code.rate)
            )
        else:
            raise InputError(f"on the {self.channel.name} channel, scale=auto needs the Eb/N0")
        amplitude = np.sqrt(power / (self.channel.power + sigma**2))
        return float(amplitude * (sigma**2 / 2 if self.kind == "llr" else 1))

    def values(self, code: Code, raw: Block) -> Block:
        """Frames of all n positions, in the code's own order; a repeated bit's values add."""
        return code.transmission.in_place(self.as_received(raw), self.bits_per_symbol)

    def as_received(self, raw: Block) -> Block:
        """Frames with the values that they came with, first to last."""
        with np.errstate(over="ignore"):
            values = self._numbers(raw)
        return self.reordered(-values if self.flip_sign else values)

    def reordered(self, frames: Shaped[np.ndarray, "frames n"]) -> Shaped[np.ndarray, "frames n"]:
        """From the capture's order of the bits to the code's, or back."""
        if self.reverse_cyclic_bits:
            return np.roll(frames[:, ::-1], -1, axis=1)
        return frames[:, ::-1] if self.reverse_bits else frames

    def estimate_ebn0(self, code: Code, blocks: Iterable[Block]) -> float:
        """From raw frames' power: 1 + sigma^2, or for LLRs mu^2 + 2 mu with mu = 2 / sigma^2."""
        if self.channel.probability_scale:
            return self._from_signs(code, blocks)
        total, count = 0.0, 0
        for block in blocks:
            sent = sent_part(code, self.as_received(block))
            finite = usable(sent, LARGEST_LLR).astype(float)
            total, count = total + float(finite @ finite), count + len(finite)
        power = total / max(count, 1)
        variance = (
            2 / max(np.sqrt(1 + power) - 1, 1e-6)
            if self.kind == "llr"
            else power - self.channel.power
        )
        return _ebn0(code, max(variance, LEAST_SIGMA**2))

    def sigma(self, code: Code, ebn0_db: float) -> float:
        """The noise level to tell the decoder."""
        return channels.noise_sigma(ebn0_db, code.rate)

    def _from_signs(self, code: Code, blocks: Iterable[Block]) -> float:
        """From the share of erasures or failed checks, where sizes say nothing of the noise."""
        whole = code.checks @ code.punctured.astype(int) == 0
        weights = np.diff(code.checks.indptr)[whole]
        failed = erased = frames = 0
        for raw in blocks:
            failed += int(code.syndrome(self.values(code, raw) < 0)[:, whole].sum())
            erased += int(np.sum(sent_part(code, self.as_received(raw)) == 0))
            frames += len(raw)
        expected = np.sum(1 - (1 - 2 * _FLIP_CHANCES[:, None]) ** weights, axis=1) / 2
        # Dense checks soon fail half the time, and chance then says nothing more.
        seen = min(failed / frames, 0.48 * len(weights))
        chance = np.interp(seen, expected, _FLIP_CHANCES) if whole.any() else 0.05
        if self.channel.erases:
            chance = np.clip(erased / (2 * frames * len(code.sent)), 1e-4, 0.49)
        return _ebn0(code, scipy.special.ndtri(chance) ** -2)

    def _numbers(self, raw: Block) -> Block:
        return (raw - np.float32(self.offset)) / np.float32(self.scale)


@dataclasses.dataclass(frozen=True)
class _Bits(Reading):
    """Hard decisions, passed on as a signal of +-1."""

    are_bipolar: bool = False

    def estimate_ebn0(self, code: Code, blocks: Iterable[Block]) -> float:
        return self._from_signs(code, blocks)

    def sigma(self, code: Code, ebn0_db: float) -> float:
        """The one for which 2 y / sigma^2 is the LLR of a hard decision."""
        size = 1 / channels.noise_sigma(ebn0_db, code.rate)
        return float(np.sqrt(2 / (scipy.special.log_ndtr(size) - scipy.special.log_ndtr(-size))))

    def _numbers(self, raw: Block) -> Block:
        zero = 1 if self.are_bipolar else 0
        if (stray := (raw != zero) & (raw != 1 - 2 * zero)).any():
            raise InputError(
                f"bits must be all 0 and 1, or all +1 and -1, but one is {raw[stray][0]:g}"
            )
        return np.where(raw == zero, np.float32(1), np.float32(-1))


def sent_part(code: Code, frames: Block) -> Block:
    """The frames without their punctured positions."""
    return frames[:, ~code.punctured] if frames.shape[1] != len(code.sent) else frames


def usable(
    values: Float[np.ndarray, "..."], certain: float = CERTAIN
) -> Float[np.ndarray, "values"]:
    """The values that say something of the noise: not certain bits, nor 0 for an unsent one.

    Rounding makes zeros too, but no more than it makes of the two next values.
    """
    values = values[np.abs(values) < certain]
    sizes = np.abs(others := values[values != 0])
    if not len(others):
        return others
    rounded = np.sum(sizes == sizes.min()) * (2 * sizes.min() <= np.median(sizes))
    if len(values) - len(others) <= rounded:
        return values
    return np.pad(others, (0, rounded // 2))


def _ebn0(code: Code, variance: float) -> float:
    return float(np.clip(-10 * np.log10(2 * code.rate * variance), -100, 100))
