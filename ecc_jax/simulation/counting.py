"""The sweep's compiled call: draw, decode and count frames of every SNR, on every device."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, Received
from ecc_jax.runtime import devices
from ecc_jax.shapes import Counts
from ecc_jax.simulation import feeding
from ecc_jax.simulation.frames import draw_frames, stream_key, stream_label
from ecc_jax.simulation.judging import BYTE_SHIFTS, Histograms
from ecc_jax.simulation.strata import Tables
from ecc_jax.simulation.tally import Tally

MAX_FRAMES_A_DEVICE = 2**23
"""In one call. With sums split into bytes, no int32 on the device can then overflow."""

LEAST_SLOTS = 16
"""Requests are padded to a power of two, so that most lists of SNRs share one program."""


class Request(NamedTuple):
    """For each stream, the run of its frames that one call simulates."""

    labels: UInt32[np.ndarray | Array, "streams 4"]
    sigma: Float[np.ndarray | Array, "streams"]
    strata: Int[np.ndarray | Array, "streams 3"]
    first: UInt32[np.ndarray | Array, "streams"]
    frames: Int[np.ndarray | Array, "streams"]
    tables: Tables | None


class Job(NamedTuple):
    """The next frames of a tally."""

    ebn0_db: float
    sigma: float
    tally: Tally
    frames: int
    point: int = 0
    """Its row of the stratified estimator's tables."""


def request(jobs: Sequence[Job], seed: int, slots: int, tables: Tables | None = None) -> Request:
    """The jobs as arrays, padded to a fixed number of slots so that nothing recompiles."""
    jobs = [*jobs, *[Job(0.0, 1.0, Tally(), 0)] * (slots - len(jobs))]
    labels = [
        stream_label(seed, job.ebn0_db, job.tally.least_score, job.tally.pilot, job.tally.frames)
        for job in jobs
    ]
    return Request(
        np.array(labels, np.uint32),
        np.array([job.sigma for job in jobs], np.float32),
        np.array(
            [[job.point, job.tally.least_score, job.tally.most_score] for job in jobs], np.int32
        ),
        np.array([job.tally.frames % 2**32 for job in jobs], np.uint32),
        np.array([job.frames for job in jobs], np.int32),
        tables,
    )


def record(jobs: Sequence[Job], by_device: Histograms) -> None:
    """Adds a call's counts to the jobs' tallies."""
    totals = Histograms(*(np.asarray(part).sum(axis=0, dtype=np.int64) for part in by_device))
    for slot, job in enumerate(jobs):
        tally = job.tally
        tally.frames += int(totals.bursts[slot].sum())
        *step_bytes, likelier = totals.sums[slot].tolist()
        tally.steps += sum(
            part << shift for part, shift in zip(step_bytes, BYTE_SHIFTS, strict=True)
        )
        tally.likelier += likelier
        for name, least in (("bursts", 1), ("message_bursts", 1), ("exit_steps", 0)):
            row = getattr(totals, name)[slot]
            getattr(tally, name).update(
                {int(i): int(row[i]) for i in np.flatnonzero(row) if i >= least}
            )


def chunk_size(decoder: Decoder) -> int:
    """Frames that a device draws at once: on a CPU, about what stays in its cache."""
    values = 2**17 if devices.on_cpu() else 2**25
    n, lanes = decoder.code.n, min(decoder.pool_size, 1024)
    # Many pools' worth, since the frames in flight are drawn twice; but few of a long code.
    return max(values // n // 64 * 64, int(np.clip(32 * values // (n * lanes), 2, 16)) * lanes)


@functools.lru_cache(maxsize=32)
def compiled_count(link: Link, chunk: int, mesh: Mesh) -> Any:
    """A function of (decoder, request) that returns every device's `Histograms`."""

    def count(decoder: Decoder, request: Request) -> Histograms:
        keys = jax.vmap(stream_key)(jnp.asarray(request.labels))
        device = jax.lax.axis_index(devices.AXIS)
        totals = count_share(decoder, link, chunk, keys, request, device, mesh.size)
        return jax.lax.all_gather(totals, devices.AXIS)

    # With a device on every core, threads would only take turns with the other devices.
    return devices.spread(count, mesh, threads=mesh.size == 1)


def count_share(
    decoder: Decoder,
    link: Link,
    chunk: int,
    keys: PRNGKeyArray,
    request: Request,
    device: Int[Array, ""] | int = 0,
    sharers: int = 1,
) -> Histograms:
    """One device's share of the request, whose streams have these keys. Pure."""
    if link.gaussian_llr or link.channel.part:
        decoder = decoder.for_any_llr()
    if link.channel.erases:
        decoder = decoder.for_erasures()
    slots, ends = len(request.frames), jnp.cumsum(request.frames)
    # Or else XLA works the keys out again with every draw.
    words = devices.materialise(jax.random.key_data(keys))
    share = (ends[-1] - device + sharers - 1) // sharers

    def draw(own_places: Counts) -> tuple[Counts, Bool[Array, "frames n"], Received]:
        # Frames are dealt round the devices, so that each gets the same mix of SNRs.
        places = jnp.minimum(own_places, share) * sharers + device
        method = "compare_all" if slots <= LEAST_SLOTS else "scan_unrolled"
        streams = jnp.searchsorted(ends, places, side="right", method=method)
        known = jnp.minimum(streams, slots - 1)
        offsets = (places - (ends - request.frames)[known]).astype(jnp.uint32)
        return streams, *draw_frames(
            decoder.code,
            link,
            jax.random.wrap_key_data(words[known], impl=jax.random.key_impl(keys)),
            request.first[known] + offsets,
            request.sigma[known],
            request.strata[known],
            request.tables,
        )

    supply = feeding.Supply(draw, share, slots)
    if decoder.draws_in_lanes and decoder.iterations:
        return feeding.in_lanes(decoder, link, supply)
    return feeding.in_chunks(decoder, link, supply, chunk)
