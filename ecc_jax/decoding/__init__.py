"""What a decoder is, and what a subclass of `Decoder` is written with."""

from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, static
from ecc_jax.decoding.state import Received, State

__all__ = ["Decoder", "Received", "State", "Traits", "Tuning", "static"]
