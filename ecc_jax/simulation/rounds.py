"""The host's side of a sweep: which frames each compiled call takes, until every point stops."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, pool_of, version_of
from ecc_jax.results import strata
from ecc_jax.results.estimators import apportion
from ecc_jax.results.measurements import UNFINISHED, Measurements, Point
from ecc_jax.results.strata import Tables
from ecc_jax.results.tally import Tally
from ecc_jax.runtime import devices, processes, programs
from ecc_jax.runtime.pacing import Pacer
from ecc_jax.simulation import counting
from ecc_jax.simulation.error_counts import BYTE_SHIFTS, Histograms
from ecc_jax.simulation.frames import LEAST_SLOTS, Request, stream_label

_SECONDS_A_SAVE = 2.0


class Quota(NamedTuple):
    """The next frames of a tally."""

    ebn0_db: float
    sigma: float
    tally: Tally
    frames: int
    point: int = 0
    """Its row of the stratified estimator's tables."""


def simulate(
    decoder: Decoder,
    link: Link,
    result: Measurements,
    points: list[Point],
    target_fer: float | None,
    report: Callable[[bool], None],
    should_stop: Callable[[], bool],
) -> None:
    """Adds frames to the points. After each call, `report` is told whether a save is due."""
    if not _next_quotas(points, target_fer, 1):
        return
    result.note_versions()
    programs.make_room()
    mesh, version = devices.mesh(), (*version_of(decoder), result.channel_digest)
    count = counting.compiled_count(link, counting.chunk_size(decoder), mesh, version)
    slots = max(LEAST_SLOTS, 2 ** math.ceil(math.log2(sum(len(point.tallies) for point in points))))
    most = min(counting.MAX_FRAMES_A_DEVICE * mesh.size, 2**30)
    sigmas = [point.estimator.sigma for point in points]
    tables = strata.tables(decoder.code.n, sigmas) if link.stratified else None
    placed, tables = devices.replicate((decoder, tables), mesh)

    began = time.monotonic()
    jax.block_until_ready(count(placed, request([], result.seed, slots, tables)))
    result.compile_seconds += time.monotonic() - began

    pacer = Pacer(
        4 * pool_of(decoder).size * mesh.size, most, has_fixed_cost=decoder.iterations > 1
    )
    saved, stop = time.monotonic(), False
    while not stop and (quotas := _next_quotas(points, target_fer, pacer.size)):
        began = time.monotonic()
        record(quotas, count(placed, request(quotas, result.seed, slots, tables)))
        took, stop, overdue = processes.largest_of_all(
            time.monotonic() - began, should_stop(), time.monotonic() - saved > _SECONDS_A_SAVE
        )
        result.seconds += float(took)
        pacer.record(sum(quota.frames for quota in quotas), took)
        report(bool(overdue))
        saved = time.monotonic() if overdue else saved


def _next_quotas(points: list[Point], target_fer: float | None, size: int) -> list[Quota]:
    """Plans each point that has ended a round, and shares up to `size` frames among the rest."""
    quotas = []
    for row, point in enumerate(points):
        if all(tally.frames >= tally.planned for tally in point.tallies):
            point.stop_reason = point.estimator.plan(point.tallies, point.rule) or UNFINISHED
        for tally in point.tallies:
            # A call stays within one run of 2^32 frames, so that its indices fit a word.
            left = min(tally.planned - tally.frames, 2**32 - tally.frames % 2**32)
            if left > 0:
                quotas.append(Quota(point.ebn0_db, point.estimator.sigma, tally, left, row))
        if target_fer is not None and (quotas or point.fer.estimate < target_fer):
            break
    wanted = np.array([quota.frames for quota in quotas], float)
    if wanted.sum() <= size:
        return quotas
    shares = apportion(size, wanted)
    return [
        quota._replace(frames=min(share, quota.frames))
        for quota, share in zip(quotas, shares, strict=True)
    ]


def request(
    quotas: Sequence[Quota], seed: int, slots: int, tables: Tables | None = None
) -> Request:
    """The quotas as arrays, padded to a fixed number of slots so that nothing recompiles."""
    quotas = [*quotas, *[Quota(0.0, 1.0, Tally(), 0)] * (slots - len(quotas))]
    labels = [
        stream_label(
            seed, quota.ebn0_db, quota.tally.least_score, quota.tally.pilot, quota.tally.frames
        )
        for quota in quotas
    ]
    return Request(
        np.array(labels, np.uint32),
        np.array([quota.sigma for quota in quotas], np.float32),
        np.array(
            [[quota.point, quota.tally.least_score, quota.tally.most_score] for quota in quotas],
            np.int32,
        ),
        np.array([quota.tally.frames % 2**32 for quota in quotas], np.uint32),
        np.array([quota.frames for quota in quotas], np.int32),
        tables,
    )


def record(quotas: Sequence[Quota], by_device: Histograms) -> None:
    """Adds a call's counts to the quotas' tallies."""
    totals = Histograms(*(np.asarray(part).sum(axis=0, dtype=np.int64) for part in by_device))
    for slot, quota in enumerate(quotas):
        tally = quota.tally
        tally.frames += int(totals.bursts[slot].sum())
        *step_bytes, ml_errors = totals.sums[slot].tolist()
        tally.steps += sum(
            part << shift for part, shift in zip(step_bytes, BYTE_SHIFTS, strict=True)
        )
        tally.ml_errors += ml_errors
        for name, least in (("bursts", 1), ("message_bursts", 1), ("exit_steps", 0)):
            row = getattr(totals, name)[slot]
            getattr(tally, name).update(
                {int(i): int(row[i]) for i in np.flatnonzero(row) if i >= least}
            )
