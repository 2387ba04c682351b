"""A decoder of your own: ecc-jax evaluate --decoder=decoder:BitFlipping --code=ldpc_49_24."""

import jax
import jax.numpy as jnp

import ecc_jax


class BitFlipping:
    """Gradient-descent bit flipping, on one frame. Decoding stops at a codeword."""

    iterations = 20

    def __init__(self, code: ecc_jax.Code) -> None:
        self.code = code

    def init(self, signal: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The state: what was received, [n], and the bits so far."""
        return signal, signal < 0

    def step(self, state: tuple[jax.Array, jax.Array]) -> tuple[tuple[jax.Array, ...], jax.Array]:
        """Flips the bit that the channel and its checks support least."""
        signal, bits = state
        votes = (1 - 2.0 * self.code.syndrome(bits)) @ self.code.parity_check
        worst = jnp.argmin(jnp.where(bits, -signal, signal) + votes)
        bits ^= jnp.arange(self.code.n) == worst
        return (signal, bits), bits
