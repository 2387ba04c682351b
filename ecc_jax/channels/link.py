"""From codewords to what the decoder is given: the channel, and what the receiver knows of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ecc_jax.channels import AWGN, user_channel
from ecc_jax.channels.bpsk import gaussian_llr
from ecc_jax.channels.channel import Channel, Output
from ecc_jax.codes import Code
from ecc_jax.runtime import devices
from ecc_jax.shapes import Values


class Link(NamedTuple):
    """What lies between the encoder and the decoder."""

    channel: Channel = AWGN
    fading_known: bool = False
    stratified: bool = False
    gaussian_llr: bool = False
    """Whether the receiver takes the channel for AWGN, though it is not."""
    assumed_ebn0_offset: float = 0.0
    """How many dB higher the receiver takes the Eb/N0 to be."""

    @property
    def link_traits(self) -> dict[str, bool]:
        """What to bind a decoder to. Our channels' large LLRs are true ones, and never wrong."""
        is_doubtful = self.gaussian_llr or bool(self.channel.part) or self.assumed_ebn0_offset > 0
        return {"erasures": self.channel.erases, "large_llrs": is_doubtful}

    def has_ml_bound(self, code: Code) -> bool:
        """Whether a word's likelihood is the sum of its LLRs; not where bits share a dimension."""
        is_true = not self.gaussian_llr and user_channel.knows_llr(
            self.channel, self.channel.width(code)
        )
        # On AWGN, a wrong noise level scales all LLRs alike.
        is_true &= self.channel.is_gaussian or not self.assumed_ebn0_offset
        return is_true and not self.channel.joins_bits

    def assumed(self, sigma: Values) -> Values:
        """The noise level that the receiver works with."""
        return sigma * 10 ** (-self.assumed_ebn0_offset / 20) if self.assumed_ebn0_offset else sigma

    def transmit(
        self, code: Code, keys: PRNGKeyArray, codewords: Bool[Array, "frames n"], sigma: Values
    ) -> Output:
        """Sends each codeword with its own key and noise level."""
        size = self.channel.bits_per_symbol

        def send(bits: Bool[Array, "frames sent"]) -> Output:
            output = jax.vmap(self.channel.send)(keys, bits, sigma)
            return output._replace(signal=devices.materialise(output.signal))

        if self.channel.width(code) == code.n and code.transmission.is_in_order:
            return self.received(code, send(codewords), sigma)
        output = send(codewords[:, code.transmission.order(size)])
        signal, llr, _ = self._with_llr(output, sigma)
        return Output(*(code.transmission.in_place(part, size) for part in (signal, llr)))

    def received(self, code: Code, output: Output, sigma: Values) -> Output:
        """The channel's output with its LLRs, and with 0 for each bit that was not sent."""
        signal, llr, gain = self._with_llr(output, sigma)
        if code.punctured.any():
            signal, llr = (jnp.where(code.punctured[None], 0, part) for part in (signal, llr))
        return Output(signal, llr, gain)

    def _with_llr(self, output: Output, sigma: Values) -> tuple[Array, Array, Array | None]:
        signal, llr, scale = output.signal, output.llr, self.assumed(sigma)[:, None]
        if self.gaussian_llr:
            llr = gaussian_llr(signal, scale)
        elif self.fading_known and output.gain is not None:
            llr = gaussian_llr(output.gain * signal, scale)
        elif llr is None:
            llr = self.channel.llr(signal, scale)
        return signal, llr, output.gain
