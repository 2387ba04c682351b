"""The randomness of a training batch, from which a method's loss makes its frames."""

import zlib
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, PRNGKeyArray

from ecc_jax import channels
from ecc_jax.channels.channel import Output
from ecc_jax.channels.link import Link
from ecc_jax.codes import tanner
from ecc_jax.decoding.decoder import static
from ecc_jax.decoding.state import belief_of
from ecc_jax.errors import InputError
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.shapes import Bits, Values, Words


class Draw(struct.PyTreeNode):
    """The randomness of a training batch, before a method picks the noise level."""

    level: Values
    """Uniform on [0, 1)."""
    _keys: PRNGKeyArray
    """The channel's, one a frame. What a loss drew from them would be the channel's own noise."""
    codewords: Bits
    hyperparameters: dict[str, Any]
    """The run's traced settings, from which the method gets its own."""
    config: NetworkConfig = static()

    def key(self, name: str) -> PRNGKeyArray:
        """A key for each frame, `[frames]`, independent of the channel and of every other name."""
        # The channel counts up from 0, and never as far as this.
        apart = jax.vmap(jax.random.fold_in, (0, None))(self._keys, np.uint32(2**32 - 1))
        number = np.uint32(zlib.crc32(str(name).encode()))
        return jax.vmap(jax.random.fold_in, (0, None))(apart, number)

    @property
    def keys(self) -> NoReturn:
        """Refused, since it is easily taken for `key`."""
        raise InputError("a loss draws its own randomness from batch.key(name), not batch.keys")

    def received(self, sigma: Values) -> tuple[Words, Words]:
        """The signal of the random codewords, and what it would be without noise."""
        signal, _, gain = self._transmit(self.codewords, sigma)
        symbols = channels.modulate(self.codewords)
        return signal.T, symbols if gain is None else gain.T * symbols

    def of_zero_codeword(self, sigma: Values) -> Words:
        """A signal with the magnitudes and flips of a random codeword's, as if 0 had been sent."""
        code, channel = self.config.code, self.config.channel
        # On a binary channel, the copies of a repeated bit can cancel.
        has_ties = code.punctured.any() or (channel.probability_scale and len(code.sent) > code.n)
        if channel.is_symmetric and not has_ties:
            return self._transmit(jnp.zeros_like(self.codewords), sigma).signal.T
        signal, _ = self.received(sigma)
        # An erased, punctured or tied bit is decided 0, so it is a flip exactly where a 1 was sent.
        return belief_of((signal < 0) != self.codewords, signal)

    def twice(self) -> "Draw":
        """The same frames, one copy after the other."""
        level, keys, codewords = (
            jnp.concatenate([leaf, leaf], -1) for leaf in (self.level, self._keys, self.codewords)
        )
        return self.replace(level=level, _keys=keys, codewords=codewords)

    def _transmit(self, codewords: Bits, sigma: Values) -> Output:
        link = Link(self.config.channel)
        return link.transmit(self.config.code, self._keys, codewords.T, sigma)


def draw(
    config: NetworkConfig, keys: PRNGKeyArray, hyperparameters: dict[str, Any] | None = None
) -> Draw:
    """One frame a key, so that a batch is the same however it is split."""
    code = config.code

    def one(key: PRNGKeyArray) -> tuple[Array, ...]:
        level, noise, _, message = jax.random.split(key, 4)
        return (
            jax.random.uniform(level, (), jnp.float32),
            noise,
            jax.random.bernoulli(message, 0.5, (code.k,)),
        )

    level, noise, messages = jax.vmap(one)(keys)
    hyperparameters = hyperparameters or config.settings.hyperparameters()
    return Draw(level, noise, tanner.encode(code, messages.T), hyperparameters, config)
