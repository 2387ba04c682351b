"""What tests on a CPU cannot vouch for, checked on whatever device JAX finds.

Each check raises AssertionError, or returns a few words on what it saw.
"""

import contextlib
import shutil
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecc_jax import classical, codes, storage
from ecc_jax.channels.link import Link
from ecc_jax.codes import gf2, tanner
from ecc_jax.config.networks import network_of
from ecc_jax.config.settings import Settings
from ecc_jax.decoding.decoder import Decoder, pool_of
from ecc_jax.methods.method import magnitude_inputs
from ecc_jax.models.loading import load_on_every_host
from ecc_jax.models.model import Model
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import devices, processes
from ecc_jax.shapes import Tree
from ecc_jax.simulation import speed
from ecc_jax.simulation.sweep import sweep
from ecc_jax.testing import require
from ecc_jax.training import estimate, train

_CLEARLY = 1.15
"""Timings differ by about a tenth from one run to the next."""
_FRAMES, _KNOWN_ERRORS = 50_000, {"frame_errors": 8088, "bit_errors": 50445}
"""Of BP-5 on ldpc_49_24 at 3 dB with seed 0, as a CPU counts them."""


def syndromes() -> str:
    """Products modulo 2 whose sums pass 256, where bfloat16 no longer holds every integer."""
    random = np.random.default_rng(0)
    code = codes.Code(random.random((24, 1100)) < 0.8)
    words, messages = (random.random((size, 256)) < 0.8 for size in (code.n, code.k))
    found = devices.jit(lambda x, u: (tanner.syndrome(code, x), tanner.encode(code, u)))(
        words, messages
    )
    wanted = code.parity_check.astype(int) @ words % 2, code.generator.T.astype(int) @ messages % 2
    wrong = sum(int(np.sum(ours != theirs)) for ours, theirs in zip(found, wanted, strict=True))
    require(not wrong, f"{wrong:,} bits of syndromes and codewords are wrong")
    return "equal to integer arithmetic"


def rankings() -> str:
    """Frames all but halfway between two codewords, which a rounded metric cannot tell apart."""
    random, code = np.random.default_rng(0), codes.get("bch_15_7")
    symbols = 1 - 2.0 * code.encode(gf2.all_words(code.k))
    signal = np.float32(random.normal(size=(512, code.n)))
    order = np.argsort(-signal @ symbols.T, axis=1)
    best, rival = symbols[order[:, 0]], symbols[order[:, 1]]
    lead = np.sum(signal * (best - rival), axis=1, keepdims=True)
    signal -= (lead - 1e-3) * (best - rival) / np.sum((best - rival) ** 2, axis=1, keepdims=True)
    wanted = symbols[np.argmax(signal @ symbols.T, axis=1)] < 0
    for decoder in (classical.ml(code), classical.osd(code, 4)):
        found = devices.jit(lambda y, decoder=decoder: decoder(llr=y).bits)(signal)
        wrong = int(np.any(found != wanted, axis=1).sum())
        require(not wrong, f"{decoder.record()['name']} misses the ML codeword in {wrong} of 512")
    return "equal to brute force in float64"


def forms() -> str:
    """Each platform's attention, scan and normalisation, in values and gradients."""
    settings = Settings(backbone="eccm", width=16, num_heads=2)
    network, random = network_of("bch_15_7", settings), np.random.default_rng(0)
    weights = jax.tree.map(
        lambda leaf: np.float32(0.3 * random.normal(size=leaf.shape)), weight_shapes(network)
    )
    signal = np.float32(1 + random.normal(size=(15, 8)))

    def loss(weights: Tree) -> jax.Array:
        outputs: Any = network.apply(
            weights, *magnitude_inputs(network.config.code, jnp.asarray(signal))
        )
        return jnp.sum(jnp.sin(outputs))

    results = []
    for platform in ("cpu", "gpu", "tpu"):
        with devices.targeting(platform), jax.default_matmul_precision("highest"):
            found = devices.jit(jax.value_and_grad(loss))(weights)
        results.append(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)]))
    error = max(np.linalg.norm(results[0] - it) for it in results[1:]) / np.linalg.norm(results[0])
    require(error < 1e-3, f"they differ by {error:.1e} of their size")
    return f"they differ by {error:.0e} of their size"


def counts() -> str:
    """A device's own tanh and log may tip a few frames."""
    decoder = classical.bp("ldpc_49_24", 5)
    [point] = sweep(decoder, 3, min_frames=_FRAMES, max_frames=_FRAMES).points
    for name, known in _KNOWN_ERRORS.items():
        found = getattr(point, name)
        require(abs(found - known) < 0.002 * known, f"{name} is {found}, where a CPU has {known}")
    return f"{point.frame_errors} frame errors, where a CPU has {_KNOWN_ERRORS['frame_errors']}"


def training(root: storage.Location) -> str:
    """A short run in a folder of its own, which is removed again."""
    losses: list[float] = []
    with _scratch(root) as folder:
        trained = train.train(
            "hamming_7_4",
            folder,
            callback=lambda now, _: losses.append(now.loss),
            progress=False,
            **dict[str, Any](backbone="mlp", steps=300, log_every=10, learning_rate=0.01),
            batch_size=32 * jax.device_count(),
            train_ebn0=[0],
        )
        loaded = load_on_every_host(folder)
    require(losses[-1] < 0.8 * losses[0], f"the loss went from {losses[0]:.3f} to {losses[-1]:.3f}")
    same = jax.tree.leaves(jax.tree.map(np.array_equal, trained.weights, loaded.weights))
    require(all(same), "the checkpoint that was read back has other weights")
    return f"the loss fell from {losses[0]:.3f} to {losses[-1]:.3f}, and the checkpoint reads back"


def pool_sizes() -> str:
    """BP's frames a second on ldpc_121_80 at 4 dB, by the lanes of its pool."""
    return _by_lanes(classical.bp("ldpc_121_80"))


def network_pool_sizes() -> str:
    """The same for an ECCT on bch_63_45."""
    network = _timed_network()
    weights = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), weight_shapes(network))
    return _by_lanes(Model(network, weights, 0).decoder())


def micro_batches() -> str:
    """That ECCT's training frames a second, by `micro_batch`."""
    network = _timed_network()
    frames = 2 * network.lanes * jax.device_count()

    def rate(size: int) -> float:
        changed = network.config.settings.changed(batch_size=frames, micro_batch=size)
        return frames / estimate.seconds_a_step(network.with_settings(changed))

    return advice("micro_batch", network.lanes, rate)


def advice(flag: str, usual: int, rate: Callable[[int], float]) -> str:
    """The rates at the sizes around the usual one, and the flag to set if another clearly wins."""
    rates = {size: rate(size) for size in (usual // 2, usual, 2 * usual)}
    said = [f"{size}{' (usual)' * (size == usual)}: {rates[size]:,.0f}" for size in rates]
    best = max(rates, key=rates.__getitem__)
    is_clear = rates[best] > _CLEARLY * rates[usual]
    return "; ".join(said + [f"for a decoder of this size, set --{flag}={best}"] * is_clear)


def _timed_network() -> Network:
    settings = Settings(backbone="ecct", num_layers=1, width=32 if devices.on_cpu() else 128)
    return network_of("bch_63_45", settings)


def _by_lanes(decoder: Decoder) -> str:
    return advice(
        "lanes",
        pool_of(decoder).size,
        lambda size: speed.measure(decoder.replace(lanes=size), 4, Link(), 0, False).throughput,
    )


@contextlib.contextmanager
def _scratch(root: storage.Location) -> Iterator[storage.Location]:
    folder = root / processes.from_leader(lambda: f"check-{uuid.uuid4().hex[:8]}")

    def remove() -> None:
        if storage.is_remote(folder):
            for name in storage.files_below(folder):
                (folder / name).unlink()
        else:
            shutil.rmtree(folder, ignore_errors=True)

    try:
        yield folder
    finally:
        processes.by_leader(remove)
