"""The stages of `benchmarks.gpu`: ECCT at its paper's size, in three implementations.

All train on batches of the same size without dropout, and sweep at 4 dB. The peers draw the zero
codeword and decode every frame, as the authors' program does.
"""

import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import ecc_jax
from benchmarks import timing
from benchmarks.plain_ecct import PlainECCT
from ecc_jax.shapes import Tree
from ecc_jax.training import step

_LEVEL = 4


class Size(NamedTuple):
    """What is timed."""

    code: str
    settings: dict[str, Any]
    steps: int
    frames: int
    """Of a sweep, which a peer takes in eight batches."""


FULL = Size("bch_63_45", {"batch_size": 128}, 100, 2**16)
SHORT = Size("hamming_7_4", {"batch_size": 8, "width": 8, "num_heads": 2, "num_layers": 1}, 10, 256)


class Sides(NamedTuple):
    """One implementation's work, each returning its frames."""

    device: str
    train: timing.Work
    sweep: timing.Work


def _pieces(size: Size, **changes: Any) -> ecc_jax.Pieces:
    settings: dict[str, Any] = {"attention_dropout": 0} | size.settings | changes
    return ecc_jax.pieces(size.code, **{"preset": "paper_ecct"} | settings)


def _ours(size: Size, folder: Path, **changes: Any) -> Sides:
    network = (pieces := _pieces(size, **changes)).network
    settings, state = network.config.settings, jax.device_get(step.fresh_state(network))
    take_steps = step.lone_run(network, step.training_mesh(settings), state)
    model = pieces.model(take_steps(size.steps)[0].weights, size.steps)
    if not (folder / "model.npz").exists():
        model.save(folder / "model.npz")

    def train() -> float:
        take_steps(size.steps)
        return size.steps * settings.batch_size

    sweep = timing.sweeping(model.decoder(), _LEVEL, size.frames)
    return Sides(jax.devices()[0].device_kind, train, sweep)


def _plain_flax(size: Size, folder: Path) -> Sides:
    config, optimizer = _pieces(size).network.config, optax.adam(1e-4)
    code, settings = config.code, config.settings
    module = PlainECCT(code, settings.width, settings.num_layers, settings.num_heads)
    sigma = ecc_jax.channels.noise_sigma(_LEVEL, code.rate)

    def logits_and_flips(weights: Tree, seed: int, frames: int) -> tuple[Any, jax.Array]:
        signal = 1 + sigma * jax.random.normal(jax.random.key(seed), (frames, code.n))
        flips = (signal < 0).astype(jnp.float32)
        return module.apply(weights, abs(signal), 1 - 2 * (flips @ code.parity_check.T % 2)), flips

    @jax.jit
    def update(weights: Tree, moments: Tree, seed: int) -> Tree:
        def loss(weights: Tree) -> jax.Array:
            pair = logits_and_flips(weights, seed, settings.batch_size)
            return jnp.mean(optax.sigmoid_binary_cross_entropy(*pair))

        updates, moments = optimizer.update(jax.grad(loss)(weights), moments)
        return optax.apply_updates(weights, updates), moments

    @jax.jit
    def errors(weights: Tree, seed: int) -> jax.Array:
        logits, flips = logits_and_flips(weights, seed, size.frames // 8)
        return jnp.sum((logits > 0) != flips)

    first = jax.jit(module.init)(jax.random.key(0), jnp.ones((1, code.n)), jnp.ones((1, code.m)))

    def train() -> float:
        state = first, optimizer.init(first)
        for seed in range(size.steps):
            state = update(*state, seed)
        jax.block_until_ready(state)
        return size.steps * settings.batch_size

    def sweep() -> float:
        jax.block_until_ready([errors(first, seed) for seed in range(8)])
        return size.frames

    return Sides(jax.devices()[0].device_kind, train, sweep)


def _torch(size: Size, folder: Path, is_compiled: bool) -> Sides:
    import torch

    from benchmarks.eager_baseline import EagerModel

    torch.set_default_device("cuda" if (has_gpu := torch.cuda.is_available()) else "cpu")
    torch.set_float32_matmul_precision("high")  # TF32, which JAX uses too
    pieces = _pieces(size)
    peer = EagerModel(pieces.model(pieces.init(jax.random.key(0))))
    network = torch.compile(peer.__call__) if is_compiled else peer
    optimizer, batch_size = torch.optim.Adam(peer.weights.values(), 1e-4), peer.settings.batch_size
    sigma = ecc_jax.channels.noise_sigma(_LEVEL, peer.code.rate)

    def sweep() -> float:
        with torch.no_grad():
            signals = (1 + sigma * torch.randn(size.frames // 8, peer.code.n) for _ in range(8))
            int(sum(((network(signal) > 0) != (signal < 0)).sum() for signal in signals))
        return size.frames

    return Sides(
        torch.cuda.get_device_name() if has_gpu else "cpu",
        lambda: batch_size * peer.train(optimizer, batch_size, size.steps, network),
        sweep,
    )


class Stage(NamedTuple):
    """A row of the report."""

    summary: str
    make: Callable[[Size, Path], Sides]


STAGES = {
    "ours": Stage("ecc_jax, bfloat16", functools.partial(_ours, compute_dtype="bfloat16")),
    "flax": Stage("plain Flax, float32", _plain_flax),
    "torch": Stage("eager PyTorch, float32", functools.partial(_torch, is_compiled=False)),
    "soap": Stage(
        "ecc_jax, bfloat16, with SOAP in place of Adam",
        functools.partial(_ours, compute_dtype="bfloat16", optimizer="soap"),
    ),
    "float32": Stage("ecc_jax, float32", _ours),
    "torch_compiled": Stage("torch.compile, float32", functools.partial(_torch, is_compiled=True)),
}
"""The most telling first, should the time run out."""


def measured(name: str, folder: Path, size: Size) -> dict[str, Any]:
    """The stage's device, and its frames a second in training and in a sweep."""
    sides = STAGES[name].make(size, folder)
    training, sweep = timing.interleave(sides.train, sides.sweep, rounds=3)
    return {"device": sides.device, "training": training.median, "sweep": sweep.median}


if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1], Path(sys.argv[2]), SHORT if sys.argv[3:] else FULL)))
