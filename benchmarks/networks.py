"""Sweeps and training steps against the eager PyTorch baseline."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.sharding import Mesh

import ecc_jax
from benchmarks import timing
from benchmarks.eager_baseline import EagerModel, Tensor
from ecc_jax.config.networks import network_of
from ecc_jax.methods.method import magnitude_inputs
from ecc_jax.runtime import devices
from ecc_jax.training import step

_BATCH = 128
_TRAINING_ROUNDS = 15
"""More than usual: these ratios are small beside a shared machine's swings."""


def sweeps() -> Iterator[list[str]]:
    """Frames a second with the reference checkpoints."""
    reference = os.environ.get("ECC_JAX_REFERENCE_DATA")
    if not reference:
        raise ecc_jax.InputError("the sweeps need ECC_JAX_REFERENCE_DATA, for its checkpoints")
    yield timing.HEADER
    for name in ("ddecc", "ecct", "crossmpt", "sbecc"):
        with tempfile.TemporaryDirectory() as folder:
            state_dict = Path(reference, "checkpoints", f"{name}_ldpc_n49_k24.state_dict.npz")
            model = ecc_jax.convert(state_dict, folder, num_heads=4)
        peer, decoder = EagerModel(model), model.decoder()
        for ebn0 in (4, 6):
            frames = 512 if name == "ddecc" else 8192
            _, signal, _ = timing.transmission(model.code, ebn0, frames)
            tensor = torch.tensor(signal)
            mode, timings = timing.against_fastest(
                timing.sweeping(decoder, ebn0, 10_000 if (name, ebn0) == ("ddecc", 4) else 50_000),
                {
                    f"batch {size}": functools.partial(_decode, peer, tensor, size)
                    for size in (32, 128, 1024)
                },
            )
            alike = (ecc_jax.decode(decoder, signal).bits == peer.decode(tensor).numpy()).all(
                axis=1
            )
            yield timing.row(
                f"{name}, {ebn0} dB ({mode})", timings, check=f"{alike.mean():.1%} alike"
            )


def training() -> Iterator[list[str]]:
    """Steps a second of CrossMPT, batch 128, float32."""
    peak = _matmul_rate(devices.mesh())
    yield timing.HEADER
    for layers, width, steps in ((2, 32, 20), (6, 128, 2)):
        for name in ("bch_63_45", "ldpc_121_80"):
            network = network_of(
                name, ecc_jax.Settings(num_layers=layers, width=width, batch_size=_BATCH)
            )
            mesh, state = step.training_mesh(network.config.settings), step.fresh_state(network)
            peer = EagerModel(ecc_jax.Model(network, state.weights, 0))
            _, signal, _ = timing.transmission(peer.code, 4, 8)
            outputs = jax.jit(network.apply)(
                state.weights, *magnitude_inputs(network.config.code, jnp.asarray(signal.T))
            )
            difference = np.abs(outputs.T - peer(torch.tensor(signal)).detach().numpy()).max()
            ours, theirs = timing.interleave(
                functools.partial(_take_steps, step.lone_run(network, mesh, state), steps),
                functools.partial(
                    peer.train, torch.optim.Adam(peer.weights.values(), 1e-4), _BATCH, steps
                ),
                rounds=_TRAINING_ROUNDS,
            )
            # Twelve width x width matrices a token and layer; 2 FLOPs forward and 4 backward.
            flops = 6 * 12 * width**2 * layers * (peer.code.n + peer.code.m) * _BATCH * ours.median
            check = (
                f"outputs within {difference:.0e}; {flops / peak:.0%} of {peak / 1e9:.0f} GFLOP/s"
            )
            yield timing.row(f"{name}, N={layers}, d={width}", [ours, theirs], check)


def _decode(peer: EagerModel, signal: Tensor, size: int) -> float:
    return sum(len(peer.decode(part)) for part in signal.split(size))


def _take_steps(take_steps: Callable[[int], object], steps: int) -> float:
    take_steps(steps)
    return steps


def _matmul_rate(mesh: Mesh) -> float:
    """The FLOP/s of large float32 matmuls on all devices."""
    matrix = devices.replicate(np.eye(1024, dtype=np.float32), mesh)
    power = devices.spread(lambda x: jax.lax.fori_loop(0, 20, lambda _, y: y @ x, x), mesh)

    def work() -> float:
        jax.block_until_ready(power(matrix))
        return 20 * 2 * 1024**3 * mesh.size

    return timing.interleave(work)[0].median
