"""The sweep's compiled call, with two ways to keep the lanes supplied that give equal counts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from ecc_jax import channels
from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, needs_steps, pool_of
from ecc_jax.decoding.pool import Lanes, step_open_lanes
from ecc_jax.decoding.state import Received, State
from ecc_jax.runtime import bitwise, devices
from ecc_jax.shapes import Counts, Flags, Tree, Words
from ecc_jax.simulation import error_counts
from ecc_jax.simulation.error_counts import Histograms
from ecc_jax.simulation.frames import FrameSource, Request, stream_key

MAX_FRAMES_A_DEVICE = 2**23
"""In one call. With sums split into bytes, no int32 on the device can then overflow."""

_FEWEST_JUDGED, _LANES_A_SUSPECT = 8, 64
"""Doubtful frames are judged a few at a time, and more of them where the pool is wide."""


def chunk_size(decoder: Decoder) -> int:
    """Frames that a device draws at once: on a CPU, about what stays in its cache."""
    values = 2**17 if devices.on_cpu() else 2**25
    n, lanes = decoder.code.n, min(pool_of(decoder).size, 1024)
    # Many pools' worth, since the frames in flight are drawn twice; but few of a long code.
    return max(values // n // 64 * 64, int(np.clip(32 * values // (n * lanes), 2, 16)) * lanes)


def draws_in_lanes(decoder: Decoder) -> bool:
    """Whether each lane draws its own frames, in place of a chunk and a queue."""
    return decoder.tuning.draws_in_lanes and decoder.iterations > 0


@functools.lru_cache(maxsize=32)
def compiled_count(link: Link, chunk: int, mesh: Mesh, version: tuple[Any, ...] = ()) -> Any:
    """A function of (decoder, request) that returns every device's `Histograms`.

    The `version` of the user's own code only keeps one program from standing in for another.
    """

    def count(decoder: Decoder, request: Request) -> Histograms:
        keys = jax.vmap(stream_key)(jnp.asarray(request.labels))
        device = jax.lax.axis_index(devices.AXIS)
        totals = count_share(decoder, link, chunk, keys, request, device, mesh.size)
        return jax.lax.all_gather(totals, devices.AXIS)

    # With a device on every core, threads would only take turns with the other devices.
    return devices.spread(count, mesh, threads=mesh.size == 1)


def count_share(
    decoder: Decoder,
    link: Link,
    chunk: int,
    keys: PRNGKeyArray,
    request: Request,
    device: Int[Array, ""] | int = 0,
    sharers: int = 1,
) -> Histograms:
    """One device's share of the request, whose streams have these keys. Pure."""
    decoder = decoder.bound(**link.link_traits)
    # Or else XLA works the keys out again with every draw.
    words = devices.materialise(jax.random.key_data(keys))
    source = FrameSource(decoder.code, link, request, words, device, sharers)
    if draws_in_lanes(decoder):
        return _in_lanes(decoder, source)
    return _in_chunks(decoder, source, chunk)


def _in_chunks(decoder: Decoder, source: FrameSource, chunk: int) -> Histograms:
    """Draws a chunk at a time, and queues those of its frames that need steps.

    The pool never drains between chunks: the frames still in flight are drawn again, as the first
    rows of the next chunk, and counted when they finish.
    """
    pool, nowhere = pool_of(decoder), source.frames
    chunks, rows = (source.frames + chunk - 1) // chunk, pool.size + chunk

    def add_chunk(number: Array, carry: Tree) -> Tree:
        totals, state, in_flight = carry
        places = jnp.concatenate([in_flight, number * chunk + jnp.arange(chunk)])
        streams, sent, received = source.draw(places)
        belief, steps = received.llr, jnp.zeros(rows, jnp.int32)
        if decoder.iterations:
            pending = (streams < source.streams) & (jnp.arange(rows) >= pool.size)
            pending &= needs_steps(decoder, received)
            owners = jnp.where(in_flight == nowhere, rows, jnp.arange(pool.size))
            (state, owners), (belief, steps) = pool.feed(
                Lanes(state, owners), received, pending, (belief, steps), number == chunks - 1
            )
            in_flight = jnp.where(owners < rows, places.at[owners].get(mode="clip"), nowhere)
            streams = streams.at[owners].set(source.streams, mode="drop")
        # At low error rates, most chunks hold nothing to judge.
        suspects = error_counts.needs_judging(decoder, channels.modulate(sent), belief)
        verdicts = jax.lax.cond(
            jnp.all(~suspects | (streams == source.streams)[:, None]),
            lambda: (jnp.zeros_like(steps),) * 3,
            lambda: error_counts.judge(decoder, source.link, sent, belief, received.llr),
        )
        return error_counts.add(totals, streams, steps, *verdicts), state, in_flight

    empty = error_counts.no_counts(decoder.code, source.streams)
    start = empty, _idle(decoder), jnp.full(pool.size, nowhere, jnp.int32)
    return jax.lax.fori_loop(0, chunks, add_chunk, start)[0]


class _Frames(NamedTuple):
    state: State
    streams: Counts
    symbols: Words
    llr: Words


def _in_lanes(decoder: Decoder, source: FrameSource) -> Histograms:
    """Lets each lane draw its own next frame, so that none is ever queued or transposed.

    All lanes pay for each draw. That suits a decoder whose steps are about as cheap, or whose
    lanes all finish at once.
    """
    size = pool_of(decoder).size

    def turn(carry: Tree) -> Tree:
        totals, places, old = carry
        streams, sent, batch = source.draw(places)
        received = jax.tree.map(jnp.transpose, batch)
        is_done = (streams == source.streams) | decoder.is_settled(received.llr)
        state = decoder.init(received)._replace(done=is_done)
        frames = _Frames(state, streams, channels.modulate(sent.T), received.llr)
        if decoder.iterations > 1:  # or else no lane is ever left under way
            frames = jax.tree.map(lambda *pair: jnp.where(old.state.done, *pair), frames, old)
        frames = frames._replace(state=_until_worth_refilling(decoder, frames.state))
        finished = jnp.where(frames.state.done, frames.streams, source.streams)
        verdicts = _judge_suspects(decoder, source.link, frames, finished < source.streams)
        totals = error_counts.add(totals, finished, frames.state.steps, *verdicts)
        return totals, jnp.minimum(places + size * old.state.done, source.frames), frames

    def has_work(carry: Tree) -> Array:
        return jnp.any((carry[1] < source.frames) | ~carry[2].state.done)

    state = _idle(decoder)._replace(done=jnp.ones(size, bool))
    idle = _Frames(state, state.steps, state.belief, state.belief)
    start = error_counts.no_counts(decoder.code, source.streams), jnp.arange(size), idle
    return jax.lax.while_loop(has_work, turn, start)[0]


def _idle(decoder: Decoder) -> State:
    ones = jnp.ones((decoder.code.n, pool_of(decoder).size), jnp.float32)
    return decoder.init(Received(ones, ones, ones[0]))


def _until_worth_refilling(decoder: Decoder, state: State) -> State:
    """Steps until the finished lanes have idled enough to be worth a draw."""

    def goes_on(carry: Tree) -> Array:
        done, wasted = carry[0].done, carry[1]
        return (wasted < decoder.tuning.patience * len(done)) & ~jnp.all(done)

    def step(carry: Tree) -> Tree:
        new = step_open_lanes(decoder.step, carry[0])
        return new, carry[1] + jnp.sum(new.done)

    return jax.lax.while_loop(goes_on, step, (state, jnp.int32(0)))[0]


def _judge_suspects(
    decoder: Decoder, link: Link, frames: _Frames, finished: Flags
) -> tuple[Counts, Counts, Counts]:
    """`error_counts.judge`, spared the frames that are plainly right."""
    belief = frames.state.belief
    together = min(max(_FEWEST_JUDGED, len(finished) // _LANES_A_SUSPECT), len(finished))

    def judge_some(carry: Tree) -> Tree:
        suspects, verdicts = carry
        lanes = jax.lax.top_k(suspects.astype(jnp.float32), together)[1]
        symbols, *rest = (part[:, lanes].T for part in (frames.symbols, belief, frames.llr))
        found = error_counts.judge(decoder, link, symbols < 0, *rest)
        verdicts = jax.tree.map(lambda old, new: old.at[lanes].set(new), verdicts, found)
        return suspects.at[lanes].set(False), verdicts

    suspects = finished & ~bitwise.none_of(
        error_counts.needs_judging(decoder, frames.symbols, belief)
    )
    start = suspects, (jnp.zeros_like(frames.streams),) * 3
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), judge_some, start)[1]
