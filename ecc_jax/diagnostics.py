"""The papers' looks inside a decoder. For the histogram of exit steps, see `Point.exit_steps`."""

from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from ecc_jax import channels, tanner
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, Received, receive
from ecc_jax.errors import InputError, check_count
from ecc_jax.files import layouts
from ecc_jax.methods import method_of
from ecc_jax.model import Model
from ecc_jax.runtime import devices, isolation
from ecc_jax.simulation.frames import draw_frames, stream_key, stream_label
from ecc_jax.simulation.intervals import Rate, Sample, plain_rate

__all__ = ["StepRates", "Trajectory", "attention_maps", "error_rates_by_step", "trajectory"]


class StepRates(NamedTuple):
    """The error rates if decoding were cut off after this many steps or blocks."""

    steps: int
    ber: Rate
    fer: Rate


class Trajectory(NamedTuple):
    """Frames on their way to a codeword. Row 0 is what was received."""

    belief: Float[np.ndarray, "steps ... n"]
    hard_syndrome: Int[np.ndarray, "steps ..."]
    """The number of failed checks."""
    soft_syndrome: Float[np.ndarray, "steps ..."]


@isolation.usual_settings()
def error_rates_by_step(
    decoder: Decoder, ebn0_db: float, frames: int = 10_000, seed: int = 0
) -> list[StepRates]:
    """BER and FER after 0, 1, 2, ... steps on AWGN, on the frames that `sweep` would draw."""
    check_count("frames", frames, 1, 2**31)
    code, size = decoder.code, devices.lanes_for(decoder.footprint)
    sigma = channels.noise_sigma(ebn0_db, code.rate)

    @devices.jit
    def wrong_bits(decoder: Decoder, indices: Array) -> Int[Array, "steps frames"]:
        key = stream_key(jnp.array(stream_label(seed, ebn0_db), jnp.uint32))
        sent, batch = draw_frames(
            code,
            Link(),
            jnp.broadcast_to(key, size),
            indices,
            jnp.full(size, sigma, jnp.float32),
        )
        return jnp.sum((_beliefs(decoder, batch) < 0) != sent.T[None], axis=1)

    bursts: list[Counter[int]] = [Counter() for _ in range(decoder.iterations + 1)]
    for first in range(0, frames, size):
        counts = np.asarray(wrong_bits(decoder, np.arange(first, first + size, dtype=np.uint32)))
        for histogram, row in zip(bursts, counts[:, : frames - first], strict=True):
            histogram.update(row[row > 0].tolist())
    return [
        StepRates(
            steps,
            plain_rate(Sample(frames, seen), code.n),
            plain_rate(Sample(frames, {1: seen.total()}), 1),
        )
        for steps, seen in enumerate(bursts)
    ]


@isolation.usual_settings()
def trajectory(decoder: Decoder, signal: ArrayLike, ebn0_db: float) -> Trajectory:
    """The belief and both syndromes after each step, for channel outputs `[..., n]`."""
    code = decoder.code
    rows, leading = _rows(signal, code)
    sigma = channels.noise_sigma(ebn0_db, code.rate)
    beliefs = jax.jit(_beliefs)(
        decoder.for_any_llr(), receive(rows, jnp.full(len(rows), sigma, jnp.float32))
    )
    if decoder.believes_in_signal:
        beliefs = beliefs.at[0].set(rows.T)
    llr = beliefs * (2 / sigma**2 if decoder.believes_in_signal else 1)
    hard = jax.vmap(lambda words: jnp.sum(tanner.syndrome(code, words < 0), axis=0))(llr)
    soft = jax.vmap(lambda words: tanner.soft_syndrome(code, words))(llr)
    shape = len(beliefs), *leading
    return Trajectory(
        np.reshape(beliefs.swapaxes(1, 2), (*shape, code.n)),
        np.reshape(hard, shape),
        np.reshape(soft, shape),
    )


@isolation.usual_settings()
def attention_maps(
    model: Model, signal: ArrayLike, ebn0_db: float = 4.0
) -> Float[np.ndarray, "... layers heads tokens tokens"]:
    """Each attention layer's weights for channel outputs `[..., n]`; bits first, then checks.

    Where the layers repeat, these are of the first pass.
    """
    if model.network.blueprint.own.method:
        raise InputError("attention maps need to know the method's inputs, so it must be built in")
    code = model.code
    rows, leading = _rows(signal, code)
    sigma = jnp.full(len(rows), channels.noise_sigma(ebn0_db, code.rate), jnp.float32)
    inputs = method_of(model.network.blueprint).inputs(model.network, rows.T, sigma)
    _, sown = model.network.apply(model.weights, *inputs, mutable=["attention"])
    layers = traverse_util.flatten_dict(sown)
    if not layers:
        raise InputError("this model has no attention layers")
    maps = []
    for path in sorted(layers, key=lambda path: int(path[-2].rpartition("_")[2])):
        parts = [np.asarray(part) for part in layers[path]]
        if parts[0].shape[-1] == code.m:  # cross-attention
            whole = np.zeros((*parts[0].shape[:2], code.n + code.m, code.n + code.m), np.float32)
            whole[..., : code.n, code.n :], whole[..., code.n :, : code.n] = parts
            parts = [whole]
        maps.append(np.concatenate(parts, axis=1))
    stacked = np.stack(maps, axis=1)
    return stacked.reshape(*leading, *stacked.shape[1:])


def _beliefs(decoder: Decoder, batch: Received) -> Float[Array, "steps n frames"]:
    lanes = jax.tree.map(jnp.transpose, batch)
    later = [decoder.trajectory(lanes)] if decoder.iterations else []
    return jnp.concatenate([lanes.llr[None], *later])


def _rows(signal: ArrayLike, code: Code) -> tuple[Float[Array, "frames n"], tuple[int, ...]]:
    frames = np.asarray(signal)
    if frames.shape[-1:] not in ((code.n,), code.sent.shape):
        width = code.transmission.width
        raise InputError(f"frames must have {width} values each, but the shape is {frames.shape}")
    rows = layouts.real_frames(np.real_if_close(frames).reshape(-1, frames.shape[-1]))
    return jnp.asarray(code.transmission.in_place(rows)), frames.shape[:-1]
