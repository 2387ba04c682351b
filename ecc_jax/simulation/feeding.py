"""Two ways to keep a decoder's lanes supplied with frames. Both give the same counts.

A device's frames are numbered through, and a frame is known by that place alone.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ecc_jax import channels
from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, Received, State
from ecc_jax.decoding.pool import Lanes
from ecc_jax.runtime import bitwise
from ecc_jax.shapes import Counts, Flags, Tree, Words
from ecc_jax.simulation import judging
from ecc_jax.simulation.judging import Histograms

Draw: TypeAlias = Callable[[Counts], tuple[Counts, Bool[Array, "frames n"], Received]]
"""From places to their frames' streams, the words sent and what is received."""

_PATIENCE = 0.7
"""The idle steps a lane that are worth a refill. Speed is about level from 0.6 to 1.5."""
_JUDGED_TOGETHER = 8


class Supply(NamedTuple):
    """One device's frames. A place from `frames` on is padding, in the stream past the last."""

    draw: Draw
    frames: Int[Array, ""]
    streams: int


def in_chunks(decoder: Decoder, link: Link, supply: Supply, chunk: int) -> Histograms:
    """Draws a chunk at a time, and queues those of its frames that need steps.

    The pool never drains between chunks: the frames still in flight are drawn again, as the first
    rows of the next chunk, and counted when they finish.
    """
    pool, nowhere = decoder.pool, supply.frames
    chunks, rows = (supply.frames + chunk - 1) // chunk, pool.size + chunk

    def add_chunk(number: Array, carry: Tree) -> Tree:
        totals, state, in_flight = carry
        places = jnp.concatenate([in_flight, number * chunk + jnp.arange(chunk)])
        streams, sent, received = supply.draw(places)
        belief, steps = received.llr, jnp.zeros(rows, jnp.int32)
        if decoder.iterations:
            pending = (streams < supply.streams) & (jnp.arange(rows) >= pool.size)
            pending &= decoder.needs_steps(received)
            owners = jnp.where(in_flight == nowhere, rows, jnp.arange(pool.size))
            (state, owners), (belief, steps) = pool.feed(
                Lanes(state, owners), received, pending, (belief, steps), number == chunks - 1
            )
            in_flight = jnp.where(owners < rows, places.at[owners].get(mode="clip"), nowhere)
            streams = streams.at[owners].set(supply.streams, mode="drop")
        # At low error rates, most chunks hold nothing to judge.
        suspects = judging.needs_judging(decoder, link, channels.modulate(sent), belief)
        verdicts = jax.lax.cond(
            jnp.all(~suspects | (streams == supply.streams)[:, None]),
            lambda: (jnp.zeros_like(steps),) * 3,
            lambda: judging.judge(decoder, link, sent, belief, received.llr),
        )
        return judging.add(totals, streams, steps, *verdicts), state, in_flight

    empty = judging.no_counts(decoder.code, supply.streams)
    start = empty, _idle(decoder), jnp.full(pool.size, nowhere, jnp.int32)
    return jax.lax.fori_loop(0, chunks, add_chunk, start)[0]


class _Frames(NamedTuple):
    state: State
    streams: Counts
    symbols: Words
    llr: Words


def in_lanes(decoder: Decoder, link: Link, supply: Supply) -> Histograms:
    """Lets each lane draw its own next frame, so that none is ever queued or transposed.

    All lanes pay for each draw. That suits a decoder whose steps are about as cheap, or whose
    lanes all finish at once.
    """
    size = decoder.pool_size

    def turn(carry: Tree) -> Tree:
        totals, places, old = carry
        streams, sent, batch = supply.draw(places)
        received = jax.tree.map(jnp.transpose, batch)
        is_done = (streams == supply.streams) | decoder.is_settled(received.llr)
        state = decoder.init(received)._replace(done=is_done)
        new = _Frames(state, streams, channels.modulate(sent.T), received.llr)
        frames = jax.tree.map(lambda *pair: jnp.where(old.state.done, *pair), new, old)
        frames = frames._replace(state=_until_worth_refilling(decoder, frames.state))
        finished = jnp.where(frames.state.done, frames.streams, supply.streams)
        verdicts = _judge_suspects(decoder, link, frames, finished < supply.streams)
        totals = judging.add(totals, finished, frames.state.steps, *verdicts)
        return totals, jnp.minimum(places + size * old.state.done, supply.frames), frames

    def has_work(carry: Tree) -> Array:
        return jnp.any((carry[1] < supply.frames) | ~carry[2].state.done)

    state = _idle(decoder)._replace(done=jnp.ones(size, bool))
    idle = _Frames(state, state.steps, state.belief, state.belief)
    start = judging.no_counts(decoder.code, supply.streams), jnp.arange(size), idle
    return jax.lax.while_loop(has_work, turn, start)[0]


def _idle(decoder: Decoder) -> State:
    ones = jnp.ones((decoder.code.n, decoder.pool_size), jnp.float32)
    return decoder.init(Received(ones, ones, ones[0]))


def _until_worth_refilling(decoder: Decoder, state: State) -> State:
    """Steps until the finished lanes have idled enough to be worth a draw."""

    def goes_on(carry: Tree) -> Array:
        done, wasted = carry[0].done, carry[1]
        return (wasted < _PATIENCE * len(done)) & ~jnp.all(done)

    def step(carry: Tree) -> Tree:
        old, wasted = carry
        new = decoder.step(old)
        belief, steps = (jnp.where(old.done, *pair) for pair in zip(old[:2], new[:2], strict=True))
        done = old.done | new.done
        return State(belief, steps, done, new.memory), wasted + jnp.sum(done)

    return jax.lax.while_loop(goes_on, step, (state, jnp.int32(0)))[0]


def _judge_suspects(
    decoder: Decoder, link: Link, frames: _Frames, finished: Flags
) -> tuple[Counts, Counts, Counts]:
    """`judging.judge`, spared the frames that are plainly right."""
    belief = frames.state.belief

    together = min(max(_JUDGED_TOGETHER, len(finished) // _JUDGED_TOGETHER**2), len(finished))

    def judge_some(carry: Tree) -> Tree:
        suspects, verdicts = carry
        lanes = jax.lax.top_k(suspects.astype(jnp.float32), together)[1]
        symbols, *rest = (part[:, lanes].T for part in (frames.symbols, belief, frames.llr))
        found = judging.judge(decoder, link, symbols < 0, *rest)
        verdicts = jax.tree.map(lambda old, new: old.at[lanes].set(new), verdicts, found)
        return suspects.at[lanes].set(False), verdicts

    suspects = finished & ~bitwise.none_of(
        judging.needs_judging(decoder, link, frames.symbols, belief)
    )
    start = suspects, (jnp.zeros_like(frames.streams),) * 3
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), judge_some, start)[1]
