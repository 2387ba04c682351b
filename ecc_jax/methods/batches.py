"""The randomness of a training batch, from which a method's loss makes its frames."""

import zlib
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax import channels
from ecc_jax.channels.channel import Output
from ecc_jax.channels.link import Link
from ecc_jax.codes import tanner
from ecc_jax.decoding.decoder import static
from ecc_jax.decoding.state import belief_of
from ecc_jax.errors import InputError
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.shapes import Bits, Values, Words

MOST_AUTOMORPHISMS = 1024


class StoredFrames(NamedTuple):
    """Frames of a dataset."""

    signal: Float[Any, "... frames n"]
    flips: Bool[Any, "... frames n"]
    sigma: Float[Any, "... frames"]


class Draw(struct.PyTreeNode):
    """The `batch` that a loss is given: random codewords and noise, before a level is chosen.

    `codewords` is `[n, frames]`, as booleans. `level` is `[frames]`, uniform on [0, 1).
    """

    level: Values
    """Uniform on [0, 1)."""
    _keys: PRNGKeyArray
    """The channel's, one a frame. What a loss drew from them would be the channel's own noise."""
    codewords: Bits
    hyperparameters: dict[str, Any]
    """The run's traced settings, from which the method gets its own."""
    config: NetworkConfig = static()
    stored: tuple[Words, Values] | None = None
    """The signal and its sigma, if the frames are a dataset's."""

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
        if self.stored:
            # A stored frame exists at no other level. `datasets.check` looks for this NaN.
            signal = jnp.where(sigma == self.stored[1], self.stored[0], jnp.nan)
            return signal, channels.modulate(self.codewords)
        signal, _, gain = self._transmit(self.codewords, sigma)
        symbols = channels.modulate(self.codewords)
        return signal.T, symbols if gain is None else gain.T * symbols

    def of_zero_codeword(self, sigma: Values) -> Words:
        """A signal with the magnitudes and flips of a random codeword's, as if 0 had been sent."""
        code, channel = self.config.code, self.config.channel
        # On a binary channel, the copies of a repeated bit can cancel.
        has_ties = code.punctured.any() or (channel.probability_scale and len(code.sent) > code.n)
        settings = self.config.settings
        is_chosen = self.stored or settings.skip_codewords or settings.hardest_of > 1
        if channel.is_symmetric and not (has_ties or is_chosen):
            return self._transmit(jnp.zeros_like(self.codewords), sigma).signal.T
        signal, _ = self.received(sigma)
        # An erased, punctured or tied bit is decided 0, so it is a flip exactly where a 1 was sent.
        return belief_of((signal < 0) != self.codewords, signal)

    def with_hardest_noise(self, sigma: Values) -> "Draw":
        """Of `hardest_of` draws for each frame, the one whose LLRs make its codeword least likely.

        A count of flips would miss how deep they are, and on the erasure channel would favour ones.
        """
        words = self.codewords.T

        def surprise(keys: PRNGKeyArray) -> Values:
            llr = Link(self.config.channel).transmit(self.config.code, keys, words, sigma).llr
            assert llr is not None
            return jnp.sum(jax.nn.softplus(-channels.modulate(words) * llr), axis=1)

        count = self.config.settings.hardest_of
        draws = jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(self._keys)
        hardest = jnp.argmax(jax.vmap(surprise)(draws), axis=0)
        return self.replace(_keys=draws[hardest, jnp.arange(len(hardest))])

    def twice(self) -> "Draw":
        """The same frames, one copy after the other."""
        level, keys, codewords = (
            jnp.concatenate([leaf, leaf], -1) for leaf in (self.level, self._keys, self.codewords)
        )
        stored = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf], -1), self.stored)
        return self.replace(level=level, _keys=keys, codewords=codewords, stored=stored)

    def with_frames(self, frames: StoredFrames) -> "Draw":
        """This batch on a dataset's frames, which are permuted if the run augments them."""
        signal, words = frames.signal, (frames.signal < 0) != frames.flips
        if self.config.settings.augment:
            table = jnp.asarray(self.config.code.automorphisms(MOST_AUTOMORPHISMS))
            chosen = jax.vmap(lambda key: jax.random.choice(key, table))(self.key(" augment"))
            signal, words = (jnp.take_along_axis(it, chosen, axis=1) for it in (signal, words))
        return self.replace(codewords=words.T, stored=(signal.T, frames.sigma))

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
