"""What every channel is: a row that training, sweeps and `decode` read without knowing its name."""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.channels.bpsk import gaussian_llr
from ecc_jax.codes import Code
from ecc_jax.plugins import Part

MODULATIONS = {"bpsk": 1, "qpsk": 2, "qam16": 4, "qam64": 6}
"""Each one's bits a symbol."""


class Output(NamedTuple):
    """What comes out of a channel, a value for each bit."""

    signal: Float[Array, "... n"]
    """What a network is shown."""
    llr: Float[Array, "... n"] | None = None
    """Left out where the signal and the noise level are enough to work it out."""
    gain: Float[Array, "... n"] | None = None
    """The fading, if there is any."""


class Channel(NamedTuple):
    """A row of the table of channels."""

    name: str
    send: Callable[[PRNGKeyArray, Bool[Array, "n"], Float[Array, ""]], Output]
    """One frame, at the noise level sigma."""
    llr: Callable[[Float[Array, "..."], ArrayLike], Float[Array, "..."]] = gaussian_llr
    """From the signal and sigma alone."""
    power: float = 1.0
    """The signal's mean square without noise."""
    is_symmetric: bool = True
    """Whether noise is the same for every codeword, up to signs, so that 0 can stand for all."""
    is_gaussian: bool = False
    fades: bool = False
    part: Part | None = None
    """The user's function behind it."""
    modulation: str = "bpsk"
    probability_scale: float = 0.0
    """A binary channel's probability over that of a flip on AWGN at the same sigma."""
    erases: bool = False
    """Whether a signal of 0 is an erasure. Such a channel has no Eb/N0."""

    @property
    def bits_per_symbol(self) -> int:
        """Of its modulation."""
        return MODULATIONS[self.modulation]

    @property
    def joins_bits(self) -> bool:
        """Whether several bits share one noise value, so that their LLRs are not independent."""
        return self.bits_per_symbol > 2

    def width(self, code: Code) -> int:
        """The bits that it is given. Only one that treats each alone may carry unsent ones too."""
        treats_each_alone = self.bits_per_symbol == 1 and not self.part
        return code.transmission.width if treats_each_alone else len(code.sent)
