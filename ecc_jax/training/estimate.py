"""What a run would cost: its time on this machine, from a few timed steps, or its arithmetic."""

import functools
import time

import jax
import numpy as np

from ecc_jax.methods import building
from ecc_jax.methods.batches import draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.networks.ecct import ECCT
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import arithmetic, devices, processes
from ecc_jax.shapes import Tree
from ecc_jax.training import step

_PROBED_LAYERS = 2
_LEAST_SECONDS = 0.5
_COST_OF_DROPOUT = 1.7
"""By the TPU compiler's estimate, it makes a step 1.4 (CrossMPT) to 1.9 (ECCT) times as long."""


def timed_step(network: Network, probe: Network) -> float:
    """The seconds of one step, scaled from those of `probe`: the same model on another code.

    Compiling takes longer than timing, so one probe serves a whole table, and a stack of like
    layers is timed on its first two.
    """
    probe = _shallow(probe)
    return seconds_a_step(probe) * scale(network, probe)


def flops_a_step(network: Network, probe: Network) -> float:
    """Roughly the arithmetic of one step, scaled from `probe`'s in the same way."""
    probe = _shallow(probe)
    return _flops_a_step(probe) * scale(network, probe)


def scale(network: Network, probe: Network) -> float:
    """Roughly how many of the probe's steps one of the network's is worth."""
    return work(network) / work(probe)


@functools.cache
def matmul_rate() -> float:
    """The FLOPs a second that all devices together reach on large matmuls."""
    mesh, size = devices.mesh(), 1024 if devices.on_cpu() else 8192
    square = devices.spread(lambda matrix: matrix @ matrix, mesh)
    matrix, seconds = devices.replicate(np.zeros((size, size), np.float32), mesh), []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(square(matrix))
        seconds.append(time.perf_counter() - began)
    return 2 * size**3 * mesh.size / min(seconds)


def _shallow(network: Network) -> Network:
    settings = network.config.settings
    if isinstance(network.kind, ECCT):
        layers = min(settings.num_layers, _PROBED_LAYERS)
        settings = settings.changed(num_layers=layers, repeats=1)
    return network.with_settings(settings)


def work(network: Network) -> float:
    """The floats that pass through a step's blocks, with which its time roughly grows."""
    settings, method = network.config.settings, building.method_of(network.config)
    footprint = sum(each.footprint for each in network.on_each_code())
    a_call = footprint * network.depth * (_COST_OF_DROPOUT if settings.attention_dropout else 1)
    return a_call * method.training_calls * settings.batch_size


@functools.lru_cache(maxsize=64)
def _flops_a_step(network: Network) -> float:
    """The backward pass is taken for twice the forward one."""
    config = network.config

    def loss(weights: Tree) -> Tree:
        batch = draw(config, jax.random.split(jax.random.key(0), 1))
        return building.losses(BoundNetwork(network, weights | {"average": weights}), batch)

    return 3 * config.settings.batch_size * arithmetic.count(loss, weight_shapes(network)).flops


@functools.lru_cache(maxsize=16)
def seconds_a_step(network: Network) -> float:
    """The time of one step on this machine."""
    mesh = step.training_mesh(network.config.settings)
    # The weights do not change the time, and drawing them would be one more compilation.
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), step.state_shapes(network))
    take_steps, count = step.lone_run(network, mesh, state), 1
    take_steps(1)
    while True:
        began = time.perf_counter()
        take_steps(count)
        [seconds] = processes.largest_of_all(time.perf_counter() - began)
        if seconds > _LEAST_SECONDS:
            return float(seconds) / count
        count *= 4
