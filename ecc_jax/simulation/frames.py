"""Random codewords through the channel. Frame i depends on (seed, Eb/N0, stream, i) alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from ecc_jax import channels, tanner
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Received, receive
from ecc_jax.runtime import devices
from ecc_jax.shapes import Values
from ecc_jax.simulation import strata


class Link(NamedTuple):
    """What lies between the encoder and the decoder."""

    channel: str = "awgn"
    fading_known: bool = False
    stratified: bool = False


def stream_label(
    seed: int, ebn0_db: float, least_score: int = 0, pilot: bool = False, first: int = 0
) -> list[int]:
    """The 32-bit words that name a stream, for the 2^32 frames around frame `first`."""
    return [seed, round(ebn0_db * 1e6) % 2**32, 2 * least_score + pilot, first >> 32]


def stream_key(label: UInt32[Array, "4"]) -> PRNGKeyArray:
    """A stream's key. Folding in 0 first keeps it apart from training's."""
    key = jax.random.fold_in(jax.random.key(label[0]), 0)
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
    generator = np.pad(code.generator, ((0, -code.k % 32), (0, 0)))
    sent = tanner.multiply(messages.reshape(len(sigma), -1), generator)

    scale = sigma[:, None]
    if link.channel == "rayleigh":
        signal, fading = jax.vmap(channels.rayleigh)(keys[:, 1], sent, sigma)
        told = 2 * fading * signal / jnp.square(scale)
        llr = told if link.fading_known else channels.unknown_fading_llr(signal, scale)
    else:
        if link.stratified:
            assert stratum is not None
            assert tables is not None
            signal = jax.vmap(strata.draw, (None, 0, 0, 0, 0))(
                tables, keys[:, 1], sent, sigma, stratum
            )
        else:
            signal = jax.vmap(channels.awgn)(keys[:, 1], sent, sigma)
        signal = devices.materialise(signal)
        llr = 2 * signal / jnp.square(scale)
    if code.punctured.any():
        signal, llr = (jnp.where(code.punctured[None], 0, part) for part in (signal, llr))
    return sent, receive(signal, sigma, llr)
