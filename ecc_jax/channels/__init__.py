"""The channels, as pure functions of a key, and the table that says what each is.

Bit 0 is sent as +1, and an LLR is log p(0) / p(1).
"""

from typing import Any

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax import plugins
from ecc_jax.channels import binary, qam, user_channel
from ecc_jax.channels.bpsk import awgn, modulate, noise_sigma, rayleigh, unknown_fading_llr
from ecc_jax.channels.channel import MODULATIONS, Channel, Output
from ecc_jax.errors import InputError, check_choice

__all__ = ["NAMES", "awgn", "modulate", "noise_sigma", "rayleigh"]


def _awgn(key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""]) -> Output:
    return Output(awgn(key, bits, sigma))


def _rayleigh(key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""]) -> Output:
    signal, gain = rayleigh(key, bits, sigma)
    return Output(signal, gain=gain)


CHANNELS = {
    "awgn": Channel("awgn", _awgn, is_gaussian=True),
    "rayleigh": Channel("rayleigh", _rayleigh, unknown_fading_llr, power=2, fades=True),
    "bsc": binary.BSC,
    "bec": binary.BEC,
}
MODULATED_NAMES = "awgn", "rayleigh"
_MODULATED = {
    (name, modulation): qam.channel(name, modulation, CHANNELS[name].fades)
    for name in MODULATED_NAMES
    for modulation in list(MODULATIONS)[1:]
}
NAMES = tuple(CHANNELS)
AWGN = CHANNELS["awgn"]


def name_of(given: Any) -> Any:
    """The name of one of this module's functions; anything else as it is.

    Taken for a user's own, `rayleigh` would have its fading read as LLRs.
    """
    return given.__name__ if given is awgn or given is rayleigh else given


def get(given: Any, modulation: str = "bpsk") -> Channel:
    """The row for a name, or for a user's function or its `module:name`."""
    check_choice("modulation", modulation, MODULATIONS)
    part = plugins.find("channel", given)
    name = name_of(part.value if part else given)
    if part and not isinstance(name, str):
        row = user_channel.channel_of(part)
    else:
        check_choice("channel", name, CHANNELS)
        row = CHANNELS[name]
    if modulation != row.modulation and (row.name, modulation) not in _MODULATED:
        raise InputError(f"the channel {row.name} takes bits, so {modulation} does not apply to it")
    return _MODULATED.get((row.name, modulation), row)
