"""Random codewords through the channel. Frame i depends on (seed, Eb/N0, stream, i) alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from ecc_jax import tanner
from ecc_jax.channels.channel import Output
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Received, receive
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Values
from ecc_jax.simulation import strata


def stream_label(
    seed: int, ebn0_db: float, least_score: int = 0, pilot: bool = False, first: int = 0
) -> list[int]:
    """The 32-bit words that name a stream, for the 2^32 frames around frame `first`."""
    return [seed, round(ebn0_db * 1e6) % 2**32, 2 * least_score + pilot, first >> 32]


def stream_key(label: UInt32[Array, "4"], key: PRNGKeyArray | None = None) -> PRNGKeyArray:
    """A stream's key, from the label's seed or from `key`.

    Folding in 0 first keeps it apart from training's.
    """
    key = jax.random.fold_in(isolation.key_of(label[0]) if key is None else key, 0)
    for word in label[1:]:
        key = jax.random.fold_in(key, word)
    return key


def draw_frames(
    code: Code,
    link: Link,
    streams: PRNGKeyArray,
    indices: UInt32[Array, "frames"],
    sigma: Values,
    stratum: Int[Array, "frames 3"] | None = None,
    tables: strata.Tables | None = None,
) -> tuple[Bool[Array, "frames n"], Received]:
    """The codewords sent and what is received, vmap-ed over frames of any mix of SNRs.

    A stratified link draws each frame from its `stratum`, with `tables`, as `strata.draw` does.
    """
    keys = jax.vmap(lambda *pair: jax.random.split(jax.random.fold_in(*pair)))(streams, indices)
    words = jax.vmap(lambda key: jax.random.bits(key, (-(-code.k // 32),), jnp.uint32))(keys[:, 0])
    messages = words[..., None] >> jnp.arange(32, dtype=jnp.uint32) & 1 == 1
    messages = messages.reshape(len(sigma), -1)
    if code.is_long:
        sent = jnp.asarray(code.encode(messages[:, : code.k])) == 1
    else:
        sent = tanner.multiply(messages, np.pad(code.generator, ((0, -code.k % 32), (0, 0))))

    if link.stratified:
        assert stratum is not None
        assert tables is not None
        signal = jax.vmap(strata.draw, (None, 0, 0, 0, 0))(tables, keys[:, 1], sent, sigma, stratum)
        output = link.received(code, Output(signal), sigma)
    else:
        output = link.transmit(code, keys[:, 1], sent, sigma)
    return sent, receive(output.signal, sigma, output.llr)
