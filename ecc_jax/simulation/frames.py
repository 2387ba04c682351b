"""Random codewords through the channel. Frame i depends on (seed, Eb/N0, stream, i) alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ecc_jax import channels, tanner
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Received, receive
from ecc_jax.shapes import Counts, Values


class Link(NamedTuple):
    """What lies between the encoder and the decoder."""

    channel: str = "awgn"
    fading_known: bool = False
    stratified: bool = False


def stream_label(
    seed: int, ebn0_db: float, flips: int = 0, pilot: bool = False, first: int = 0
) -> list[int]:
    """The 32-bit words that name a stream, for the 2^32 frames around frame `first`."""
    return [seed, round(ebn0_db * 1e6) % 2**32, 2 * flips + pilot, first >> 32]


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
    flips: Counts,
) -> tuple[Bool[Array, "frames n"], Received]:
    """The codewords sent and what is received, vmap-ed over frames of any mix of SNRs."""
    keys = jax.vmap(lambda *pair: jax.random.split(jax.random.fold_in(*pair)))(streams, indices)
    words = jax.vmap(lambda key: jax.random.bits(key, (-(-code.k // 32),), jnp.uint32))(keys[:, 0])
    messages = words.T[:, None] >> jnp.arange(32, dtype=jnp.uint32)[:, None] & 1 == 1
    sent = tanner.encode(code, messages.reshape(-1, len(sigma))[: code.k]).T

    scale = sigma[:, None]
    if link.channel == "rayleigh":
        signal, fading = jax.vmap(channels.rayleigh)(keys[:, 1], sent, sigma)
        told = 2 * fading * signal / jnp.square(scale)
        llr = told if link.fading_known else channels.unknown_fading_llr(signal, scale)
    else:
        if link.stratified:
            signal = jax.vmap(awgn_with_flips)(keys[:, 1], sent, sigma, flips)
        else:
            signal = jax.vmap(channels.awgn)(keys[:, 1], sent, sigma)
        llr = 2 * signal / jnp.square(scale)
    if code.punctured.any():
        signal, llr = (jnp.where(code.punctured[None], 0, part) for part in (signal, llr))
    return sent, receive(signal, sigma, llr)


def awgn_with_flips(
    key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""], flips: Int[Array, ""]
) -> Float[Array, "n"]:
    """AWGN, given that it flips exactly `flips` of the bits."""
    n = len(bits)
    chances, depths = jax.random.uniform(key, (2, n), jnp.float32)

    def select(left: Array, position: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, remaining = position
        chosen = chance * remaining < left
        return left - chosen.astype(jnp.float32), chosen

    _, flipped = jax.lax.scan(
        select, flips.astype(jnp.float32), (chances, jnp.arange(n, 0, -1, dtype=jnp.float32))
    )
    # Each side of the threshold is drawn from its far tail, where float32 quantiles are finest.
    side = channels.modulate(flipped)
    size = side - sigma * ndtri(
        (depths + 2.0**-24) * jnp.where(flipped, ndtr(-1 / sigma), ndtr(1 / sigma))
    )
    return channels.modulate(bits) * side * jnp.maximum(size, 1e-7)
