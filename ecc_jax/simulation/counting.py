"""The sweep's compiled call: draw, decode and count frames of every SNR, on every device."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, UInt32

from ecc_jax import devices, tanner
from ecc_jax.decoding.decoder import Decoder, discrepancy
from ecc_jax.shapes import Counts
from ecc_jax.simulation.frames import Link, draw_frames, stream_key, stream_label
from ecc_jax.simulation.tally import Tally

MAX_FRAMES_A_DEVICE = 2**23
"""In one call. With sums split into bytes, no int32 on the device can then overflow."""

EXIT_BINS = 256
"""The last bin of the exit histogram holds every frame that took that many steps or more."""

LEAST_SLOTS = 16
"""Requests are padded to a power of two, so that most lists of SNRs share one program."""

_BYTE_SHIFTS = (0, 8, 16, 24)


class Request(NamedTuple):
    """For each stream, the run of its frames that one call simulates."""

    labels: UInt32[np.ndarray | Array, "streams 4"]
    sigma: Float[np.ndarray | Array, "streams"]
    flips: Int[np.ndarray | Array, "streams"]
    first: UInt32[np.ndarray | Array, "streams"]
    frames: Int[np.ndarray | Array, "streams"]


class Histograms(NamedTuple):
    """What one call counted."""

    bursts: Int[Array, "... streams n_plus_1"]
    message_bursts: Int[Array, "... streams k_plus_1"]
    exit_steps: Int[Array, "... streams bins"]
    sums: Int[Array, "... streams 5"]
    """The steps taken, a byte at a time, and then the errors that ML would make too."""


class Job(NamedTuple):
    """The next frames of a tally."""

    ebn0_db: float
    sigma: float
    tally: Tally
    frames: int


def request(jobs: Sequence[Job], seed: int, slots: int) -> Request:
    """The jobs as arrays, padded to a fixed number of slots so that nothing recompiles."""
    jobs = [*jobs, *[Job(0.0, 1.0, Tally(), 0)] * (slots - len(jobs))]
    labels = [
        stream_label(seed, job.ebn0_db, job.tally.flips, job.tally.pilot, job.tally.frames)
        for job in jobs
    ]
    return Request(
        np.array(labels, np.uint32),
        np.array([job.sigma for job in jobs], np.float32),
        np.array([job.tally.flips for job in jobs], np.int32),
        np.array([job.tally.frames % 2**32 for job in jobs], np.uint32),
        np.array([job.frames for job in jobs], np.int32),
    )


def record(jobs: Sequence[Job], by_device: Histograms) -> None:
    """Adds a call's counts to the jobs' tallies."""
    totals = Histograms(*(np.asarray(part).sum(axis=0, dtype=np.int64) for part in by_device))
    for slot, job in enumerate(jobs):
        tally = job.tally
        tally.frames += int(totals.bursts[slot].sum())
        *step_bytes, likelier = totals.sums[slot].tolist()
        tally.steps += sum(
            part << shift for part, shift in zip(step_bytes, _BYTE_SHIFTS, strict=True)
        )
        tally.likelier += likelier
        for name, least in (("bursts", 1), ("message_bursts", 1), ("exit_steps", 0)):
            row = getattr(totals, name)[slot]
            getattr(tally, name).update(
                {int(i): int(row[i]) for i in np.flatnonzero(row) if i >= least}
            )


def chunk_size(decoder: Decoder) -> int:
    """Frames that a device draws at once: enough that the pool's final drain costs little."""
    values = 2**20 if devices.on_cpu() else 2**25
    return max(values // decoder.code.n // 64 * 64, 16 * min(decoder.pool_size, 1024))


@functools.lru_cache(maxsize=32)
def compiled_count(link: Link, chunk: int, mesh: Mesh) -> Any:
    """A function of (decoder, request) that returns every device's `Histograms`."""

    def count(decoder: Decoder, request: Request) -> Histograms:
        code, slots = decoder.code, len(request.frames)
        keys = jax.vmap(stream_key)(jnp.asarray(request.labels))
        ends = jnp.cumsum(request.frames)
        device = jax.lax.axis_index(devices.AXIS)

        def add_chunk(number: Array, totals: Histograms) -> Histograms:
            # Frames are dealt round the devices, so that each gets the same mix of SNRs.
            places = (number * chunk + jnp.arange(chunk)) * mesh.size + device
            streams = jnp.searchsorted(
                ends, places, side="right", method="compare_all" if slots <= LEAST_SLOTS else "scan"
            )
            known = jnp.minimum(streams, slots - 1)
            indices = request.first[known] + (places - (ends - request.frames)[known]).astype(
                jnp.uint32
            )
            sent, received = draw_frames(
                code, link, keys[known], indices, request.sigma[known], request.flips[known]
            )
            belief, steps = decoder.run(received, streams < slots)
            return _add(totals, streams, steps, *_judge(decoder, sent, belief < 0, received.llr))

        sizes = code.n + 1, code.k + 1, EXIT_BINS, len(_BYTE_SHIFTS) + 1
        empty = Histograms(*(jnp.zeros((slots, size), jnp.int32) for size in sizes))
        chunks = (ends[-1] + chunk * mesh.size - 1) // (chunk * mesh.size)
        return jax.lax.all_gather(jax.lax.fori_loop(0, chunks, add_chunk, empty), devices.AXIS)

    return devices.spread(count, mesh)


def _judge(
    decoder: Decoder, sent: Array, decided: Array, llr: Array
) -> tuple[Counts, Counts, Counts]:
    """Each frame's wrong code bits, its wrong message bits, and whether ML would err too."""
    code, wrong = decoder.code, sent != decided
    if code.recovery is None:
        wrong_message = wrong & np.isin(np.arange(code.n), code.information_set)[None]
    else:
        wrong_message = tanner.multiply(code.recovery.T, wrong.T[code.information_set]).T
    likelier = tanner.is_codeword(code, decided.T) & (
        discrepancy(decided.T, llr.T) < discrepancy(sent.T, llr.T)
    )
    bursts = jnp.sum(wrong, axis=1, dtype=jnp.int32)
    return (
        bursts,
        jnp.sum(wrong_message, axis=1, dtype=jnp.int32),
        (likelier & (bursts > 0)).astype(jnp.int32),
    )


def _add(
    totals: Histograms,
    streams: Counts,
    steps: Counts,
    bursts: Counts,
    message_bursts: Counts,
    likelier: Counts,
) -> Histograms:
    """Counts the frames in; those past the last stream are padding, and drop out."""
    sums = jnp.stack([*(steps >> shift & 0xFF for shift in _BYTE_SHIFTS), likelier], axis=1)
    return Histograms(
        totals.bursts.at[streams, bursts].add(1, mode="drop"),
        totals.message_bursts.at[streams, message_bursts].add(1, mode="drop"),
        totals.exit_steps.at[streams, jnp.minimum(steps, EXIT_BINS - 1)].add(1, mode="drop"),
        totals.sums.at[streams].add(sums, mode="drop"),
    )
