"""The real training step and sweep, lowered for devices that this machine does not have."""

import functools
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ecc_jax import channels
from ecc_jax.channels.link import Link
from ecc_jax.config.settings import ANY_HYPERPARAMETERS
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.networks.network import Network
from ecc_jax.results import strata
from ecc_jax.runtime import devices
from ecc_jax.shapes import Tree
from ecc_jax.simulation import counting, frames, rounds
from ecc_jax.training import step
from experiments.support import cycles, h100


class Cost(NamedTuple):
    """What one chip does and holds, by the compiler's own analysis."""

    flops: float
    """With every loop's body counted once. A GPU's compiler does not count them."""
    memory_bytes: int
    operations: list[cycles.Operation]

    def at_depth(self, depth: int) -> list[cycles.Operation]:
        """At 1, a training step or a sweep's chunk; at 2, a step of the pool."""
        return [each for each in self.operations if each.depth == depth]


def platform_of(topology: str) -> str:
    """What a value of --compile_for lowers for."""
    return "cuda" if topology.lower() == h100.NAME else "tpu"


def without_the_chips() -> None:
    """Lets a TPU's or a GPU's compiler run on any machine. Call it before JAX starts."""
    h100.use_pips_toolkit()
    jax.config.update("jax_platforms", "cpu")
    # A program for absent devices cannot be loaded back, so caching it would only warn.
    jax.config.update("jax_enable_compilation_cache", False)
    # Without it, libtpu asks the cloud's metadata server what it is running on.
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    usual = {"ACCELERATOR_TYPE": "v5litepod-8", "WORKER_HOSTNAMES": "localhost", "WORKER_ID": "0"}
    for name, value in usual.items():
        os.environ.setdefault(f"TPU_{name}", value)


@functools.cache
def mesh_of(topology: str) -> Mesh:
    """One H100, or the chips of a TPU such as "v5e:2x4". It needs their compiler, but no chip.

    Two descriptions give unequal chips, for which every program would be compiled again.
    """
    from jax.experimental import topologies

    is_a_gpu = platform_of(topology) == "cuda"
    options = {"target_config": h100.target(), "topology": "1x1x1"} if is_a_gpu else {}
    try:
        name = "" if is_a_gpu else topology
        chips = topologies.get_topology_desc(name, platform_of(topology), **options).devices
    except (RuntimeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"cannot compile for {topology!r}: {h100.NAME} needs Python 3.12 and the h100 extra, "
            "and a TPU topology such as v5e:2x4 needs the tpu extra. JAX says: "
            + str(error).partition("\n")[0]
        ) from None
    return Mesh(np.array(chips), (devices.AXIS,))


def lower_training(
    network: Network, mesh: Mesh, platform: str, runs: int = 1
) -> jax.stages.Lowered:
    """The program that `train` runs, or a grid of so many runs."""
    with devices.targeting(platform):
        run = (
            step.state_shapes(network),
            ANY_HYPERPARAMETERS,
            np.int32(1),
            *step.blank_frames(network),
        )
        arguments = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((runs, *leaf.shape), leaf.dtype), run
        )
        # Past the cache, whose entries were built for this machine's own platform.
        program = step.compiled_steps.__wrapped__(network.shape(), mesh, runs)
        return _lower(program, mesh, platform, *arguments)


def lower_sweep(decoder: Decoder, link: Link, mesh: Mesh, platform: str) -> jax.stages.Lowered:
    """The program that `sweep` runs; a stratified one as for a single point at 4 dB."""
    with devices.targeting(platform):
        count = counting.compiled_count.__wrapped__(link, counting.chunk_size(decoder), mesh)
        sigma = channels.noise_sigma(4, decoder.code.rate)
        tables = strata.tables(decoder.code.n, [sigma]) if link.stratified else None
        request = rounds.request([], 0, frames.LEAST_SLOTS, tables)
        return _lower(count, mesh, platform, decoder, request)


def cost(lowered: jax.stages.Lowered, platform: str = "tpu") -> Cost:
    """Compiles a program and reads its cost."""
    try:
        compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise InputError("the job does not fit a chip: " + str(error).partition("\n")[0]) from None
    memory: Any = compiled.memory_analysis()
    parts = "argument", "output", "temp", "generated_code"
    held = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
    text = compiled.as_text() or ""
    if platform == "cuda":
        return Cost(0, held, cycles.kernels(text, h100.BYTES_A_NANOSECOND, h100.LEAST_NANOSECONDS))
    analysis: Any = compiled.cost_analysis()
    return Cost(analysis["flops"], held, cycles.operations(text))


def _lower(function: Any, mesh: Mesh, platform: str, *arguments: Tree) -> jax.stages.Lowered:
    sharding = NamedSharding(mesh, PartitionSpec())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
    )
    return function.trace(*shapes).lower(lowering_platforms=(platform,))
