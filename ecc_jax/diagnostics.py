"""The papers' looks inside a decoder. A result's points have the histogram of its steps."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Float, Int, Shaped
from numpy.typing import ArrayLike

from ecc_jax import channels, storage
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.decoder import Decoder, pool_of
from ecc_jax.decoding.state import Received, receive
from ecc_jax.errors import InputError, check_choice, check_count
from ecc_jax.methods.building import method_of
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.methods.ddecc import DDECC
from ecc_jax.methods.neural_decoder import NeuralDecoder
from ecc_jax.methods.user_method import OwnMethod
from ecc_jax.models.model import Model
from ecc_jax.receiving import arrangement
from ecc_jax.results.intervals import Rate, Sample, plain_rate
from ecc_jax.runtime import devices, isolation
from ecc_jax.simulation.costs import Cost, cost
from ecc_jax.simulation.frames import draw_frames, stream_label
from ecc_jax.storage import metrics

__all__ = [
    "Cost",
    "StepRates",
    "Trajectory",
    "attention_maps",
    "cost",
    "error_rates_by_step",
    "step_lengths",
    "steps_to_loss",
    "trajectory",
]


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
    code, bursts = decoder.code, [Counter[int]() for _ in range(decoder.iterations + 1)]
    for counts in _over_frames(_wrong_bits, decoder, ebn0_db, frames, seed):
        for histogram, row in zip(bursts, counts, strict=True):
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
def step_lengths(
    decoder: Decoder, ebn0_db: float, frames: int = 10_000, seed: int = 0
) -> dict[float, int]:
    """How often DDECC's line search chooses each length, over all steps of so many AWGN frames."""
    method = decoder.method if isinstance(decoder, NeuralDecoder) else None
    if not (isinstance(method, DDECC) and method.line_search):
        raise InputError("only DDECC's decoder with its line search chooses step lengths")
    chosen: Counter[float] = Counter()
    for lengths in _over_frames(_lengths, decoder, ebn0_db, frames, seed):
        chosen.update(round(length, 5) for length in lengths[lengths > 0].tolist())
    return dict(sorted(chosen.items()))


def steps_to_loss(workdir: storage.PathLike, target: float, part: str | None = None) -> int | None:
    """The first logged step of a run whose mean loss is at most `target`; None if there is none.

    A `part`, such as ECCFM's "consistency", stands in for the whole loss. A row of the metrics is
    the mean over `log_every` steps, which sets both the resolution and the smoothing.
    """
    rows = metrics.read(storage.resolve(workdir))
    if not rows:
        raise InputError(f"{workdir} holds no metrics")
    if part is not None:
        known = [name.removeprefix("loss_") for name in rows[0] if name.startswith("loss_")]
        check_choice("part of the loss", part, known)
    column = "loss" if part is None else f"loss_{part}"
    return next((int(row["step"]) for row in rows if row.get(column, math.inf) <= target), None)


@isolation.usual_settings()
def trajectory(decoder: Decoder, signal: ArrayLike, ebn0_db: float) -> Trajectory:
    """The belief and both syndromes after each step, for channel outputs `[..., n]`."""
    code = decoder.code
    rows, leading = _rows(signal, code)
    sigma = channels.noise_sigma(ebn0_db, code.rate)
    beliefs = devices.jit(_beliefs)(
        decoder.bound(large_llrs=True), receive(rows, jnp.full(len(rows), sigma, jnp.float32))
    )
    if decoder.traits.believes_in_signal:
        beliefs = beliefs.at[0].set(rows.T)
    llr = beliefs * (2 / sigma**2 if decoder.traits.believes_in_signal else 1)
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
    if isinstance(method := method_of(model.network.config), OwnMethod):
        raise InputError(
            "attention maps need the method's inputs: a built-in one's or a subclass's"
        )
    code = model.code
    rows, leading = _rows(signal, code)
    sigma = jnp.full(len(rows), channels.noise_sigma(ebn0_db, code.rate), jnp.float32)
    inputs = method.inputs(rows.T, sigma)
    apply = devices.jit(functools.partial(model.network.apply, mutable=["attention"]))
    _, sown = apply(model.weights, *inputs)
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


def _over_frames(
    measure: Callable[..., Array], decoder: Decoder, ebn0_db: float, frames: int, seed: int
) -> Iterator[Shaped[np.ndarray, "steps frames"]]:
    """`measure(decoder, sent, batch)` on the frames that `sweep` would draw, a few at a time."""
    check_count("frames", frames, 1, 2**31)
    size, program = pool_of(decoder).size, _on_drawn_frames(measure)
    sigma = np.float32(channels.noise_sigma(ebn0_db, decoder.code.rate))
    label, placed = np.array(stream_label(seed, ebn0_db), np.uint32), jax.device_put(decoder)
    for first in range(0, frames, size):
        indices = np.arange(first, first + size, dtype=np.uint32)
        yield np.asarray(program(placed, label, indices, sigma))[:, : frames - first]


@functools.cache
def _on_drawn_frames(measure: Callable[..., Array]) -> Any:
    def program(decoder: Decoder, label: Array, indices: Array, sigma: Array) -> Array:
        return measure(decoder, *draw_frames(decoder.code, Link(), label, indices, sigma))

    return devices.jit(program)


def _wrong_bits(decoder: Decoder, sent: Array, batch: Received) -> Int[Array, "steps frames"]:
    return jnp.sum((_beliefs(decoder, batch) < 0) != sent.T[None], axis=1)


def _lengths(decoder: NeuralDecoder, _: Array, batch: Received) -> Float[Array, "steps frames"]:
    """Each step's length; 0 once a frame is done."""
    method, network = decoder.method, BoundNetwork(decoder.network, decoder.weights)
    assert isinstance(method, DDECC)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, signal, lengths = carry
        length = method.step_length(signal, method.move(network, signal))
        is_done = decoder.is_settled(signal)
        signal = jnp.where(is_done, signal, method.step(network, signal)[1])
        return index + 1, signal, lengths.at[index].set(jnp.where(is_done, 0, length))

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < decoder.iterations) & ~jnp.all(decoder.is_settled(carry[1]))

    none = jnp.zeros((max(decoder.iterations, 1), len(batch.sigma)), jnp.float32)
    return jax.lax.while_loop(goes_on, step, (jnp.int32(0), batch.signal.T, none))[2]


def _beliefs(decoder: Decoder, batch: Received) -> Float[Array, "steps n frames"]:
    lanes = jax.tree.map(jnp.transpose, batch)
    later = [decoder.trajectory(lanes)] if decoder.iterations else []
    return jnp.concatenate([lanes.llr[None], *later])


def _rows(signal: ArrayLike, code: Code) -> tuple[Float[Array, "frames n"], tuple[int, ...]]:
    frames = np.asarray(signal)
    if frames.shape[-1:] not in ((code.n,), code.sent.shape):
        width = code.transmission.width
        raise InputError(f"frames must have {width} values each, but the shape is {frames.shape}")
    rows = arrangement.real_frames(np.real_if_close(frames).reshape(-1, frames.shape[-1]))
    return jnp.asarray(code.transmission.in_place(rows)), frames.shape[:-1]
