"""What `--compile_for` prints: the TPU compiler's estimates, as cycles, shares and hours."""

import functools
from collections import Counter
from typing import NamedTuple

from jax.sharding import Mesh

from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, pool_of
from ecc_jax.errors import InputError
from ecc_jax.model import Model
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import devices
from ecc_jax.simulation import counting
from ecc_jax.simulation.links import checked_link
from ecc_jax.training.step import split_work
from experiments.support import ahead, cycles, terminal

CAVEAT = "These are the compiler's estimates, not measurements, and leave out what has no estimate."
_SWEEP_PARTS = "drawing", "judging", "counting"
_LISTED = 6


class Chip(NamedTuple):
    """A generation of TPU."""

    peak: float
    """FLOPs a second in bfloat16, as Google publishes them."""
    hertz: float
    """The clock at which its matrix units would reach that."""


class Call(NamedTuple):
    """A call of a network in a sweep."""

    cycles_a_frame: float
    frames: int
    unestimated: int
    """The operations that the cycles leave out."""


CHIPS = {
    "TPU v4": Chip(2.75e14, 1.05e9),
    "TPU v5 lite": Chip(1.97e14, 1.5e9),
    "TPU v5": Chip(4.59e14, 1.75e9),
    "TPU v6 lite": Chip(9.18e14, 1.75e9),
}


def print_costs(
    topology: str, decoder: Decoder, link: Link, network: Network | None = None
) -> None:
    """Compiles the sweep, and a network's training step, and prints what they take on one chip."""
    mesh = ahead.tpu_mesh(topology)
    terminal.say(f"{topology}: {mesh.size} chips; figures are for one chip")
    with devices.targeting("tpu"):
        if network is not None:
            terminal.say("\n".join(_of_training(network, mesh)))
        terminal.say("\n".join(_of_sweep(decoder, link, mesh)))
    terminal.say(CAVEAT)


def seconds_a_step(network: Network, topology: str, chips: int) -> float:
    """The time of one training step, when so many of the topology's chips share its batch."""
    mesh = _first(topology, chips)
    return cycles.total(_training_cost(network.shape(), mesh).at_depth(1)) / _hertz(topology)


def seconds_a_call(network: Network, topology: str) -> float:
    """The time of one chip for one frame's way through the whole network in a sweep."""
    return call_in_a_sweep(network, topology).cycles_a_frame / _hertz(topology)


@functools.lru_cache(maxsize=256)
def call_in_a_sweep(network: Network, topology: str) -> Call:
    """One step of its usual decoder's pool on one chip."""
    decoder, mesh = Model(network, weight_shapes(network), 0).decoder(), _first(topology, 1)
    with devices.targeting("tpu"):
        cost = ahead.cost(ahead.lower_sweep(decoder, checked_link(decoder), mesh, "tpu"))
        lanes, frames = pool_of(decoder).size, network.lanes
    # Where frames exit between blocks, an inner loop takes the lanes through each, some at a time.
    outer, inner = cost.at_depth(2), [each for each in cost.operations if each.depth > 2]
    a_frame = cycles.total(outer) / lanes + cycles.total(inner) / frames
    return Call(a_frame, frames, cycles.unestimated(outer + inner).total())


def _first(topology: str, chips: int) -> Mesh:
    return Mesh(ahead.tpu_mesh(topology).devices[:chips], (devices.AXIS,))


def _hertz(topology: str) -> float:
    if not (chip := _chip(ahead.tpu_mesh(topology))):
        raise InputError(f"the clock of {topology} is not known; these are: {', '.join(CHIPS)}")
    return chip.hertz


def sweep_parts(cost: ahead.Cost) -> Counter[str]:
    """The cycles of a chunk, less its decoding."""
    parts = Counter(dict.fromkeys([*_SWEEP_PARTS, "queueing"], 0))
    for each in cost.at_depth(1):
        scopes = (name for name in _SWEEP_PARTS if f"/{name}/" in each.source)
        parts[next(scopes, "queueing")] += cycles.total([each])
    return parts


def _chip(mesh: Mesh) -> Chip | None:
    return CHIPS.get(mesh.devices.flat[0].device_kind)


@functools.lru_cache(maxsize=256)
def _training_cost(shape: Network, mesh: Mesh) -> ahead.Cost:
    return ahead.cost(ahead.lower_training(shape, mesh, "tpu"))


def _of_training(network: Network, mesh: Mesh) -> list[str]:
    _, share, micro_batch, _ = split_work(network, mesh)
    cost, steps = _training_cost(network.shape(), mesh), network.blueprint.settings.steps
    step = [each for each in cost.operations if each.depth]
    flops, total = cost.flops * share / micro_batch, cycles.total(step)
    lines = [
        f"training: {flops:.3g} FLOPs a step, {cost.memory_bytes / 2**20:,.0f} MiB of memory "
        f"({share} frames, {micro_batch} at a time)",
        f"  {total} cycles a step",
    ]
    if total and (chip := _chip(mesh)):
        seconds = total / chip.hertz
        lines.append(
            f"  {flops / seconds / chip.peak:.1%} of peak; at {chip.hertz / 1e9:g} GHz, the "
            f"{steps:,} steps take {seconds * steps / 3600:,.2f} hours"
        )
    return lines + _details(step)


def _of_sweep(decoder: Decoder, link: Link, mesh: Mesh) -> list[str]:
    cost, lanes = ahead.cost(ahead.lower_sweep(decoder, link, mesh, "tpu")), pool_of(decoder).size
    frames = lanes if counting.draws_in_lanes(decoder) else counting.chunk_size(decoder)
    parts, pool = sweep_parts(cost), [each for each in cost.operations if each.depth > 1]
    return [
        f"sweep: {cost.flops:.3g} FLOPs to draw {frames:,} frames and step {lanes:,} lanes once "
        f"(inner loops counted once), {cost.memory_bytes / 2**20:,.0f} MiB of memory",
        f"  {parts.total() - parts['judging']} cycles a chunk before decoding: "
        + ", ".join(f"{name} {count}" for name, count in parts.items() if name != "judging"),
        f"  {cycles.total(pool)} cycles to step the lanes once",
        f"  {parts['judging']} cycles to judge a chunk that holds an error",
        *_details(cost.at_depth(1) + pool),
    ]


def _details(operations: list[cycles.Operation]) -> list[str]:
    total, missing = max(cycles.total(operations), 1), cycles.unestimated(operations)
    costliest = cycles.costliest(operations).most_common(_LISTED)
    return [
        "  costliest: " + ", ".join(f"{name} {count / total:.0%}" for name, count in costliest),
        f"  {missing.total()} operations carry no estimate: "
        + ", ".join(f"{count} {kind}" for kind, count in missing.most_common()),
    ]
