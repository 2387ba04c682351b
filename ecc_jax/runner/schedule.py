"""Which runs train together, on how many devices, and in what order.

The schedule follows from the whole list of runs and never from a clock or from what is done. A
resumed table therefore puts each run on as many devices, and in the same group, as before. Its
sums then round alike.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices
from ecc_jax.training import estimate, step
from ecc_jax.training.plan import Job

_MOST_RUNS, _MOST_VALUES = 64, 2**28
"""In one program. Each run holds a lock open, and every device a copy of all their states."""


class Pace(NamedTuple):
    """A platform's nominal speed. Only the schedule's order depends on it."""

    work_a_second: float
    compile_seconds: float
    scaling: float
    """A batch that d devices share goes d to this power as fast."""


CPU, ACCELERATOR = Pace(6e7, 10, 0.9), Pace(9e9, 30, 2 / 3)


class RunGroup(NamedTuple):
    """Runs of one shape, which train as one program on so many devices."""

    members: tuple[int, ...]
    width: int


class Schedule(NamedTuple):
    """The groups in the order in which they are offered devices."""

    groups: list[RunGroup]
    seconds: list[float]
    """Of each group."""
    ends: list[float]


def sources(jobs: Sequence[Job]) -> list[int | None]:
    """For each job, the one among them whose weights it starts from."""
    places = {str(job.folder): index for index, job in enumerate(jobs) if job.folder}
    return [places.get(str(job.start_from)) if job.folder else None for job in jobs]


def plan(jobs: Sequence[Job], count: int, pace: Pace, *, in_turn: bool = False) -> Schedule:
    """A device for each group at first. The one that ends last is widened while that pays."""
    before, work = sources(jobs), [estimate.work(job.network) for job in jobs]

    def seconds(group: RunGroup) -> float:
        settings = [jobs[index].network.config.settings for index in group.members]
        subsets, sharers = split(group, jobs[group.members[0]].network)
        if pace is ACCELERATOR and sharers * subsets < group.width:
            return math.inf
        alone = sum(each.steps for each in settings) * work[group.members[0]] / pace.work_a_second
        return pace.compile_seconds + alone / subsets / sharers**pace.scaling

    def tried(groups: Sequence[RunGroup]) -> Schedule:
        return simulated(_longest_first(groups, seconds, before), seconds, before, count)

    # Batch statistics depend on the devices that share a batch, so such a run has them all.
    groups = [
        RunGroup(members, count if step.has_statistics(jobs[members[0]].network) else 1)
        for members in _by_shape(jobs, before)
    ]
    best = tried([group._replace(width=count) for group in groups])
    for _ in range(4 * count * count.bit_length() if groups and not in_turn else 0):
        trial = tried(groups)
        best = min(best, trial, key=lambda each: max(each.ends))
        narrow = [
            pair for pair in zip(trial.ends, trial.groups, strict=True) if pair[1].width < count
        ]
        if not narrow:
            break
        last = max(narrow)[1]
        groups = [*(group for group in groups if group != last), *_widened(last, count)]
    return best


def split(group: RunGroup, network: Network) -> tuple[int, int]:
    """The subsets of devices that have runs of their own, and the devices in each."""
    subsets = math.gcd(len(group.members), group.width)
    return subsets, math.gcd(network.config.settings.batch_size, group.width // subsets)


def _longest_first(
    groups: Sequence[RunGroup], seconds: Callable[[RunGroup], float], before: Sequence[int | None]
) -> list[RunGroup]:
    waits = {group: waited_for(group, groups, before) for group in groups}

    def with_followers(group: RunGroup) -> float:
        followers = (with_followers(other) for other in groups if group in waits[other])
        return seconds(group) + max(followers, default=0)

    return sorted(groups, key=lambda group: (-with_followers(group), group))


def simulated(
    order: list[RunGroup],
    seconds: Callable[[RunGroup], float],
    before: Sequence[int | None],
    count: int,
) -> Schedule:
    """When each group ends if, in this order, each takes the first devices that are free."""
    waits = {group: waited_for(group, order, before) for group in order}
    ends: dict[RunGroup, float] = {}
    free_at, now = [0.0] * count, 0.0
    while len(ends) < len(order):
        for group in order:
            if group not in ends and all(ends.get(each, math.nan) <= now for each in waits[group]):
                free = [device for device in range(count) if free_at[device] <= now]
                for device in next(blocks(group.width, free), ()):
                    ends[group] = free_at[device] = now + seconds(group)
        now = min((time for time in free_at if time > now), default=now)
    return Schedule(order, list(map(seconds, order)), [ends[group] for group in order])


def waited_for(
    group: RunGroup, groups: Sequence[RunGroup], before: Sequence[int | None]
) -> list[RunGroup]:
    """The groups whose weights it starts from."""
    needed = {before[index] for index in group.members} - {None}
    return [other for other in groups if needed.intersection(other.members)] if needed else []


def blocks(width: int, free: Collection[int]) -> Iterator[range]:
    """Runs of free devices that begin at a multiple of their width, as neighbouring chips do."""
    aligned = (range(first, first + width) for first in sorted(free) if first % width == 0)
    return (block for block in aligned if all(device in free for device in block))


def widths(count: int) -> list[int]:
    """The sizes of block that fill a machine."""
    return [width for width in range(1, count + 1) if count % width == 0]


def for_this_machine(jobs: Sequence[Job]) -> Schedule:
    """On a pod every host must run the same programs, so the groups take all chips in turn."""
    pace = CPU if devices.on_cpu() else ACCELERATOR
    return plan(jobs, jax.device_count(), pace, in_turn=jax.process_count() > 1)


def _by_shape(jobs: Sequence[Job], before: Sequence[int | None]) -> Iterator[tuple[int, ...]]:
    def stage(index: int) -> int:
        source = before[index]
        return 0 if source is None else 1 + stage(source)

    shapes: dict[tuple[Network, int], list[int]] = {}
    for index, job in enumerate(jobs):
        shapes.setdefault((job.network.shape(), stage(index)), []).append(index)
    for (shape, _), members in shapes.items():
        size = _most_together(shape) if members[1:] and not step.has_statistics(shape) else 1
        yield from (tuple(members[first : first + size]) for first in range(0, len(members), size))


def _most_together(shape: Network) -> int:
    """Tracing takes seconds, so our own networks are taken for transformers with four states."""
    settings, code = shape.config.settings, shape.config.code
    layers = 12 * settings.num_layers * settings.width**2
    values = 4 * (layers + (code.n + code.m) * (settings.width + code.n))
    if shape.config.own.backbone:
        values = sum(leaf.size for leaf in jax.tree.leaves(step.state_shapes(shape)))
    return int(np.clip(_MOST_VALUES // values, 1, _MOST_RUNS))


def _widened(group: RunGroup, count: int) -> list[RunGroup]:
    """On the next size of block. Runs that would not share it evenly stay behind."""
    width = next(width for width in widths(count) if width > group.width)
    even = len(group.members) // width * width or len(group.members)
    parts = RunGroup(group.members[:even], width), RunGroup(group.members[even:], group.width)
    return [part for part in parts if part.members]
