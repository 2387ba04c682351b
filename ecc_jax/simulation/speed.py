"""A decoder's latency and throughput, with drawing and counting off the clock."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from ecc_jax import channels
from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, decode_batch
from ecc_jax.decoding.state import Decoded, Received
from ecc_jax.runtime import devices, processes
from ecc_jax.simulation import counting
from ecc_jax.simulation.frames import draw_frames, stream_label

_SECONDS = 0.5
_CHUNKS = 8


class Speed(NamedTuple):
    """Means over random codewords; a frame that arrives as a codeword counts too."""

    latency: float
    """Seconds for one frame alone on one device, from the call to its result."""
    throughput: float
    """Frames a second in bulk, on all devices."""


def measure(decoder: Decoder, ebn0_db: float, link: Link, seed: int, latency: bool = True) -> Speed:
    """Times the decoder on the first frames that a sweep would draw; alone only if `latency`."""
    decoder = decoder.bound(**link.link_traits)
    mesh, size = devices.mesh(), _CHUNKS * counting.chunk_size(decoder)
    label, indices = (
        np.array(stream_label(seed, ebn0_db), np.uint32),
        np.arange(size, dtype=np.uint32),
    )
    sigma = np.float32(channels.noise_sigma(ebn0_db, decoder.code.rate))
    draw = jax.jit(draw_frames, static_argnums=(0, 1))
    _, batch = jax.device_get(draw(decoder.code, link, label, indices, sigma))
    everywhere, local = devices.replicate((decoder, batch), mesh), jax.device_put(decoder)
    in_bulk, alone = _programs(mesh)

    def bulk(count: int) -> None:
        for first in range(0, count, size):
            jax.block_until_ready(in_bulk(*everywhere, np.int32(min(count - first, size))))

    def one_by_one(count: int) -> None:
        for index in range(count):
            frame = Received(*(part[index % size][None] for part in batch))
            jax.block_until_ready(alone(local, frame, np.int32(1)))

    return Speed(
        _seconds_a_frame(one_by_one) if latency else math.nan, mesh.size / _seconds_a_frame(bulk)
    )


@functools.lru_cache(maxsize=1)
def _programs(mesh: Mesh) -> tuple[Any, Any]:
    return devices.spread(_first_frames, mesh), devices.jit(_first_frames)


def _first_frames(decoder: Decoder, batch: Received, count: Int[Array, ""]) -> Decoded:
    return decode_batch(decoder, batch, jnp.arange(len(batch.sigma)) < count)


def _seconds_a_frame(decode: Callable[[int], None]) -> float:
    decode(1)  # compiles
    count = 64
    while True:
        began = time.perf_counter()
        decode(count)
        [seconds] = processes.largest_of_all(time.perf_counter() - began)
        if seconds > _SECONDS:
            return float(seconds) / count
        count = int(count * min(1.5 * _SECONDS / seconds, 8))
