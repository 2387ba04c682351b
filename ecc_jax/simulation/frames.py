"""Random codewords through the channel. Frame i depends on (seed, Eb/N0, stream, i) alone."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ecc_jax import channels
from ecc_jax.channels.channel import Output
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.state import Received, receive
from ecc_jax.results import strata
from ecc_jax.runtime import bitwise, devices, isolation, threefry
from ecc_jax.shapes import Bits, Counts, Values
from ecc_jax.simulation import platform_ops

LEAST_SLOTS = 16
"""Requests are padded to a power of two, so that most lists of SNRs share one program."""


class Request(NamedTuple):
    """For each stream, the run of its frames that one call simulates."""

    labels: UInt32[np.ndarray | Array, "streams 4"]
    sigma: Float[np.ndarray | Array, "streams"]
    stratum: Int[np.ndarray | Array, "streams 3"]
    first: UInt32[np.ndarray | Array, "streams"]
    frames: Int[np.ndarray | Array, "streams"]
    tables: strata.Tables | None


class FrameSource(NamedTuple):
    """One device's share of a request. Its frames are numbered through, and known by that place.

    A place from `frames` on is padding, in the stream past the last.
    """

    code: Code
    link: Link
    request: Request
    keys: UInt32[Array, "streams 2"]
    device: Int[Array, ""] | int
    sharers: int

    @property
    def streams(self) -> int:
        """How many the request has room for."""
        return len(self.request.frames)

    @property
    def frames(self) -> Int[Array, ""]:
        """How many fall to this device."""
        return (jnp.sum(self.request.frames) - self.device + self.sharers - 1) // self.sharers

    @jax.named_scope("drawing")
    def draw(self, places: Counts) -> tuple[Counts, Bool[Array, "frames n"], Received]:
        """These frames' streams, the words sent and what is received."""
        request, ends = self.request, jnp.cumsum(self.request.frames)
        # Frames are dealt round the devices, so that each gets the same mix of SNRs.
        places = jnp.minimum(places, self.frames) * self.sharers + self.device
        is_few = self.streams <= platform_ops.here().most_compared
        method = "compare_all" if is_few else "scan_unrolled"
        streams = jnp.searchsorted(ends, places, side="right", method=method)
        look_up = functools.partial(
            platform_ops.here().look_up, jnp.minimum(streams, self.streams - 1)
        )
        indices = look_up(request.first) + (places - look_up(ends - request.frames)).astype(
            "uint32"
        )
        keys = look_up(self.keys[:, 0]), look_up(self.keys[:, 1])
        stratum = jnp.stack([look_up(column) for column in request.stratum.T], axis=1)
        noise = look_up(request.sigma), stratum, request.tables
        return streams, *_draw(self.code, self.link, keys, indices, *noise)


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
    label: UInt32[Array, "4"],
    indices: UInt32[Array, "frames"],
    sigma: Array,
) -> tuple[Bool[Array, "frames n"], Received]:
    """Some frames of one stream, at one noise level."""
    high, low = jnp.broadcast_to(jax.random.key_data(stream_key(label))[:, None], (2, len(indices)))
    return _draw(code, link, (high, low), indices, jnp.full(len(indices), sigma, jnp.float32))


def _draw(
    code: Code,
    link: Link,
    streams: threefry.Keys,
    indices: UInt32[Array, "frames"],
    sigma: Values,
    stratum: Int[Array, "frames 3"] | None = None,
    tables: strata.Tables | None = None,
) -> tuple[Bool[Array, "frames n"], Received]:
    """The codewords sent and what is received, vmap-ed over frames of any mix of SNRs.

    A stratified link draws each frame from its `stratum`, with `tables`, as `strata.draw` does.
    """
    keys = threefry.fold_in(streams, indices)
    codewords, noise_keys = _codewords(code, threefry.fold_in(keys, 0)), threefry.fold_in(keys, 1)
    sent, typed = codewords.T, threefry.typed(noise_keys)
    if link.stratified:
        assert stratum is not None
        assert tables is not None
        signal = jax.vmap(strata.draw, (None, 0, 0, 0, 0))(tables, typed, sent, sigma, stratum)
        output = link.received(code, Output(devices.materialise(signal)), sigma)
    elif link.channel == channels.AWGN and code.transmission.is_in_order:
        # What `transmit` would draw, but faster: on the usual link, a fast decoder waits for noise.
        signal = channels.modulate(codewords) + sigma * threefry.normal(noise_keys, code.n)
        output = link.received(code, Output(devices.materialise(signal).T), sigma)
    else:
        output = link.transmit(code, typed, sent, sigma)
    return sent, receive(output.signal, link.assumed(sigma), output.llr)


def _codewords(code: Code, keys: threefry.Keys) -> Bits:
    """A random codeword for each key. Messages are drawn 32 bits to a word."""
    words = threefry.bits(keys, -(-code.k // 32))
    if code.k > platform_ops.here().most_packed_bits or code.is_long:
        messages = words[:, None] >> jnp.arange(32, dtype=jnp.uint32)[:, None] & 1 == 1
        return tanner.encode(code, messages.reshape(-1, words.shape[1])[: code.k])
    return bitwise.multiply_packed(code.generator.T, words)
