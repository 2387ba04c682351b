"""What `--compile_for` prints: estimates from a TPU's or a GPU's compiler, and hours."""

import functools
from collections import Counter
from typing import NamedTuple

from jax.sharding import Mesh

from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, pool_of
from ecc_jax.errors import InputError
from ecc_jax.models.model import Model
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import devices
from ecc_jax.simulation import counting
from ecc_jax.simulation.links import checked_link
from ecc_jax.training.step import split_work
from experiments.support import ahead, cycles, h100, terminal

CAVEATS = {
    "tpu": "These are the compiler's estimates, not measurements, and leave out what has no "
    "estimate.",
    "cuda": "These are estimates, not measurements. Each compiled kernel is given the time that "
    f"its inputs and outputs take at {h100.BYTES_A_NANOSECOND / 1000:g} TB/s, and at least "
    f"{h100.LEAST_NANOSECONDS / 1000:g} microseconds. That leaves out the arithmetic, the cache, "
    "autotuning and SOAP's QR.",
}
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
    mesh, platform = ahead.mesh_of(topology), ahead.platform_of(topology)
    of_training, of_sweep = _REPORTS[platform]
    terminal.say(f"{topology}: {mesh.size} chip{'s' * (mesh.size > 1)}; figures are for one chip")
    with devices.targeting(platform):
        if network is not None:
            terminal.say("\n".join(of_training(network, mesh)))
        terminal.say("\n".join(of_sweep(decoder, link, mesh)))
    terminal.say(CAVEATS[platform])


def seconds_a_step(network: Network, topology: str, chips: int) -> float:
    """The time of one training step, when so many of the topology's chips share its batch."""
    platform = ahead.platform_of(topology)
    cost = _training_cost(network.shape(), _first(topology, chips), platform)
    step = _of_every_step(cost) if platform == "cuda" else cost.at_depth(1)
    return cycles.total(step) / _hertz(topology)


def seconds_a_call(network: Network, topology: str) -> float:
    """The time of one chip for one frame's way through the whole network in a sweep."""
    return call_in_a_sweep(network, topology).cycles_a_frame / _hertz(topology)


@functools.lru_cache(maxsize=256)
def call_in_a_sweep(network: Network, topology: str) -> Call:
    """One step of its usual decoder's pool on one chip."""
    decoder, mesh = Model(network, weight_shapes(network), 0).decoder(), _first(topology, 1)
    with devices.targeting(platform := ahead.platform_of(topology)):
        lowered = ahead.lower_sweep(decoder, checked_link(decoder), mesh, platform)
        cost = ahead.cost(lowered, platform)
        lanes, frames = pool_of(decoder).size, network.lanes
    # Where frames exit between blocks, an inner loop takes the lanes through each, some at a time.
    outer, inner = cost.at_depth(2), [each for each in cost.operations if each.depth > 2]
    a_frame = cycles.total(outer) / lanes + cycles.total(inner) / frames
    return Call(a_frame, frames, cycles.unestimated(outer + inner).total())


def _first(topology: str, chips: int) -> Mesh:
    return Mesh(ahead.mesh_of(topology).devices[:chips], (devices.AXIS,))


def _hertz(topology: str) -> float:
    if ahead.platform_of(topology) == "cuda":
        return 1e9
    if not (chip := _chip(ahead.mesh_of(topology))):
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
def _training_cost(shape: Network, mesh: Mesh, platform: str) -> ahead.Cost:
    return ahead.cost(ahead.lower_training(shape, mesh, platform), platform)


def _of_training(network: Network, mesh: Mesh) -> list[str]:
    _, share, micro_batch, *_ = split_work(network, mesh)
    cost, steps = _training_cost(network.shape(), mesh, "tpu"), network.config.settings.steps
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


def _costliest(operations: list[cycles.Operation]) -> str:
    total, places = max(cycles.total(operations), 1), cycles.costliest(operations)
    shares = (f"{name} {count / total:.0%}" for name, count in places.most_common(_LISTED))
    return f"  costliest: {', '.join(shares)}"


def _details(operations: list[cycles.Operation]) -> list[str]:
    missing = cycles.unestimated(operations)
    return [
        _costliest(operations),
        f"  {missing.total()} operations carry no estimate: "
        + ", ".join(f"{count} {kind}" for kind, count in missing.most_common()),
    ]


def _of_every_step(cost: ahead.Cost) -> list[cycles.Operation]:
    return [each for each in cost.operations if each.depth and not each.is_conditional]


def _training_on_a_gpu(network: Network, mesh: Mesh) -> list[str]:
    _, share, micro_batch, *_ = split_work(network, mesh)
    cost, settings = _training_cost(network.shape(), mesh, "cuda"), network.config.settings
    step, seldom = _of_every_step(cost), [each for each in cost.operations if each.is_conditional]
    seconds = cycles.total(step) / 1e9
    lines = [
        f"training: {_traffic(step)} a step, {cost.memory_bytes / 2**20:,.0f} MiB of memory "
        f"({share} frames, {micro_batch} at a time, in {settings.compute_dtype})",
        f"  at {seconds * 1e3:.1f} ms a step, the {settings.steps:,} steps take "
        f"{seconds * settings.steps / 3600:,.2f} hours",
        _costliest(step),
    ]
    if solvers := cycles.unestimated(seldom).total():
        lines.append(
            f"  now and then, as when SOAP turns its bases, a step adds {_traffic(seldom)}, "
            f"with {solvers} calls of a solver that carry no estimate"
        )
    return lines


def _sweep_on_a_gpu(decoder: Decoder, link: Link, mesh: Mesh) -> list[str]:
    cost = ahead.cost(ahead.lower_sweep(decoder, link, mesh, "cuda"), "cuda")
    lanes, pool = pool_of(decoder).size, [each for each in cost.operations if each.depth > 1]
    frames = lanes if counting.draws_in_lanes(decoder) else counting.chunk_size(decoder)
    return [
        f"sweep: {_traffic(pool)} to step {lanes:,} lanes once (inner loops counted once), in "
        f"{cycles.total(pool) / 1e6:.1f} ms, {cost.memory_bytes / 2**20:,.0f} MiB of memory",
        f"  {_traffic(cost.at_depth(1))} to draw and judge {frames:,} frames, in "
        f"{cycles.total(cost.at_depth(1)) / 1e6:.1f} ms",
        _costliest(pool),
    ]


def _traffic(kernels: list[cycles.Operation]) -> str:
    moved = sum(each.traffic * each.times for each in kernels)
    return f"{sum(each.times for each in kernels)} kernels, {moved / 1e9:.2f} GB"


_REPORTS = {"tpu": (_of_training, _of_sweep), "cuda": (_training_on_a_gpu, _sweep_on_a_gpu)}
