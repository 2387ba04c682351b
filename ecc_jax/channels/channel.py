"""What every channel is: a row that training, sweeps and `decode` read without knowing its name."""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.channels.bpsk import gaussian_llr
from ecc_jax.parts import Part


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
