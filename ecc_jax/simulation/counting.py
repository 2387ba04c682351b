"""The sweep's compiled call: draw, decode and count frames of every SNR, on every device."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ecc_jax import tanner
from ecc_jax.channels import own
from ecc_jax.channels.link import Link
from ecc_jax.classical import bases
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, Received
from ecc_jax.decoding.pool import Lanes
from ecc_jax.runtime import devices
from ecc_jax.shapes import Counts, Tree
from ecc_jax.simulation.frames import draw_frames, stream_key, stream_label
from ecc_jax.simulation.strata import Tables
from ecc_jax.simulation.tally import Tally

MAX_FRAMES_A_DEVICE = 2**23
"""In one call. With sums split into bytes, no int32 on the device can then overflow."""

EXIT_BINS = 256
"""The last bin of the exit histogram holds every frame that took that many steps or more."""

LEAST_SLOTS = 16
"""Requests are padded to a power of two, so that most lists of SNRs share one program."""

BYTE_SHIFTS = (0, 8, 16, 24)
_TIE = 1e-4
"""Likelihoods this close are equal but for rounding, as they often are on the BSC."""
_NOWHERE = 2**31 - 1
"""A place past the end of any request."""


class Request(NamedTuple):
    """For each stream, the run of its frames that one call simulates."""

    labels: UInt32[np.ndarray | Array, "streams 4"]
    sigma: Float[np.ndarray | Array, "streams"]
    strata: Int[np.ndarray | Array, "streams 3"]
    first: UInt32[np.ndarray | Array, "streams"]
    frames: Int[np.ndarray | Array, "streams"]
    tables: Tables | None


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

    return devices.spread(count, mesh)


def count_share(
    decoder: Decoder,
    link: Link,
    chunk: int,
    keys: PRNGKeyArray,
    request: Request,
    device: Int[Array, ""] | int = 0,
    sharers: int = 1,
) -> Histograms:
    """One device's share of the request, whose streams have these keys. Pure.

    The request's frames are numbered through, and a frame is known by that place alone. So the
    pool never drains between chunks: the frames still in flight are drawn again, as the first
    rows of the next chunk, and counted when they finish.
    """
    if link.gaussian_llr or link.channel.part:
        decoder = decoder.for_any_llr()
    if link.channel.erases:
        decoder = decoder.for_erasures()
    code, pool, slots = decoder.code, decoder.pool, len(request.frames)
    bounds_ml = not link.gaussian_llr and own.knows_llr(link.channel, code.transmission.width)
    ends = jnp.cumsum(request.frames)
    chunks = (ends[-1] + chunk * sharers - 1) // (chunk * sharers)
    rows = pool.size + chunk

    def draw(places: Counts) -> tuple[Counts, Bool[Array, "frames n"], Received]:
        method = "compare_all" if slots <= LEAST_SLOTS else "scan_unrolled"
        streams = jnp.searchsorted(ends, places, side="right", method=method)
        known = jnp.minimum(streams, slots - 1)
        offsets = (places - (ends - request.frames)[known]).astype(jnp.uint32)
        indices = request.first[known] + offsets
        return streams, *draw_frames(
            code,
            link,
            keys[known],
            indices,
            request.sigma[known],
            request.strata[known],
            request.tables,
        )

    def add_chunk(number: Array, carry: Tree) -> Tree:
        totals, state, in_flight = carry
        # Frames are dealt round the devices, so that each gets the same mix of SNRs.
        fresh = (number * chunk + jnp.arange(chunk)) * sharers + device
        places = jnp.concatenate([in_flight, fresh])
        streams, sent, received = draw(places)
        belief, steps = received.llr, jnp.zeros(rows, jnp.int32)
        if decoder.iterations:
            pending = (streams < slots) & (jnp.arange(rows) >= pool.size)
            pending &= decoder.needs_steps(received)
            owners = jnp.where(in_flight == _NOWHERE, rows, jnp.arange(pool.size))
            (state, owners), (belief, steps) = pool.feed(
                Lanes(state, owners), received, pending, (belief, steps), number == chunks - 1
            )
            in_flight = places.at[owners].get(mode="fill", fill_value=_NOWHERE)
            streams = streams.at[owners].set(slots, mode="drop")
        if link.channel.erases:
            belief = jnp.where(_left_open(decoder, received.llr, belief), jnp.nan, belief)
        verdicts = _judge(code, sent, belief, received.llr if bounds_ml else None)
        return _add(totals, streams, steps, *verdicts), state, in_flight

    sizes = code.n + 1, code.k + 1, EXIT_BINS, len(BYTE_SHIFTS) + 1
    empty = Histograms(*(jnp.zeros((slots, size), jnp.int32) for size in sizes))
    ones = jnp.ones((code.n, pool.size), jnp.float32)
    idle = pool.init(Received(ones, ones, ones[0])), jnp.full(pool.size, _NOWHERE, jnp.int32)
    totals, *_ = jax.lax.fori_loop(0, chunks, add_chunk, (empty, *idle))
    return totals


def _left_open(
    decoder: Decoder, llr: Float[Array, "frames n"], belief: Float[Array, "frames n"]
) -> Bool[Array, "frames n"]:
    """The erasures that were not filled in, or only by a guess that no decoder could check."""
    if not decoder.guesses:
        return belief == 0
    erased = jnp.pad(llr == 0, ((0, -len(llr) % tanner.LEAST_LANES), (0, 0)))
    loose = jax.lax.map(
        lambda rows: bases.undetermined(decoder.code, rows.T).T,
        erased.reshape(-1, tanner.LEAST_LANES, decoder.code.n),
    )
    return (belief == 0) | loose.reshape(erased.shape)[: len(llr)]


def _judge(
    code: Code,
    sent: Bool[Array, "frames n"],
    belief: Float[Array, "frames n"],
    llr: Float[Array, "frames n"] | None,
) -> tuple[Counts, Counts, Counts]:
    """Each frame's wrong code bits, its wrong message bits, and whether ML would err too.

    Only the true LLRs can tell the last. A belief that is not a number is wrong.
    """
    decided = belief < 0
    wrong = (sent != decided) | jnp.isnan(belief)
    if code.recovery is None:
        wrong_message = wrong & np.isin(np.arange(code.n), code.information_set)[None]
    else:
        wrong_message = tanner.multiply(wrong[:, code.information_set], code.recovery)
    likelier = jnp.zeros(len(sent), bool)
    if llr is not None:
        # The log-likelihood ratio of the word sent to the word decided.
        margin = jnp.sum(jnp.where(sent != decided, jnp.where(sent, -llr, llr), 0), axis=1)
        likelier = (margin < -_TIE) & tanner.rows_are_codewords(code, decided)
    return (
        jnp.sum(wrong, axis=1, dtype=jnp.int32),
        jnp.sum(wrong_message, axis=1, dtype=jnp.int32),
        likelier.astype(jnp.int32),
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
    sums = jnp.stack([*(steps >> shift & 0xFF for shift in BYTE_SHIFTS), likelier], axis=1)
    return Histograms(
        totals.bursts.at[streams, bursts].add(1, mode="drop"),
        totals.message_bursts.at[streams, message_bursts].add(1, mode="drop"),
        totals.exit_steps.at[streams, jnp.minimum(steps, EXIT_BINS - 1)].add(1, mode="drop"),
        totals.sums.at[streams].add(sums, mode="drop"),
    )
