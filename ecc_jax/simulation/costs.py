"""What a decoder costs: its weights, its arithmetic and its time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.retry import Retry
from ecc_jax.decoding.state import Received
from ecc_jax.decoding.wrapper import Wrapper
from ecc_jax.errors import InputError
from ecc_jax.plugins import edits
from ecc_jax.results.measurements import Measurements
from ecc_jax.runtime import arithmetic, isolation
from ecc_jax.simulation import speed
from ecc_jax.simulation.links import checked_link


class Cost(NamedTuple):
    """A decoder's cost at one point of a sweep. What cannot be counted or was not timed is NaN."""

    level: float
    weights: int
    flops: float
    """A frame's mean: a step's, with dense attention, times the mean steps."""
    multiply_adds: float
    """Those of them in matmuls, each of which is two FLOPs."""
    latency: float
    """Seconds for a frame alone on one device."""
    throughput: float
    """Frames a second in bulk, on all devices."""


@isolation.usual_settings()
def cost(
    decoder: Decoder, result: Measurements, *, timed: bool = True, channel: Any = None
) -> list[Cost]:
    """The weights, FLOPs a frame, latency and throughput at each point of the decoder's result.

    FLOPs count the steps alone, and are NaN for a decoder whose step is a search, such as
    `near_ml` or the OSD fallback. Pass a `channel` of your own again, since a result only names it.
    """
    if edits.agree(result.decoder, decoder.record()) is False:
        raise InputError(f"the result is of another decoder, {result.label}")
    link = _link_of(decoder, result, channel) if timed else None
    step, costs = of_a_step(decoder), []
    for point in result.points:
        untimed = speed.Speed(math.nan, math.nan)
        times = speed.measure(decoder, point.ebn0_db, link, result.seed) if link else untimed
        flops, multiply_adds = (point.mean_steps * part for part in step)
        costs.append(Cost(point.level, count_weights(decoder), flops, multiply_adds, *times))
    return costs


def _link_of(decoder: Decoder, result: Measurements, channel: Any) -> Any:
    """The link on which the result was measured."""
    if channel is None and result.channel_digest:
        raise InputError(f"to time it on the channel {result.channel}, pass that again")
    is_demapped = result.modulation != "bpsk"
    return checked_link(
        decoder,
        channel or result.channel,
        result.fading_known and not is_demapped,
        gaussian_llr=result.gaussian_llr,
        modulation=result.modulation,
        assumed_ebn0_offset=result.assumed_ebn0_offset,
    )


def count_weights(decoder: Decoder) -> int:
    """The number of its learned values."""
    return int(decoder.record().get("parameters", 0))


def of_a_step(decoder: Decoder) -> arithmetic.Arithmetic:
    """The arithmetic of what a result counts as one step of one frame."""
    if isinstance(decoder, Retry):
        return of_a_step(decoder.inner)
    if isinstance(decoder, Wrapper):
        return arithmetic.Arithmetic(math.nan, math.nan)
    if not decoder.iterations:
        return arithmetic.Arithmetic(0, 0)

    def first_step(decoder: Decoder) -> Any:
        frame = jnp.ones((decoder.code.n, 1), jnp.float32)
        return decoder.step(decoder.init(Received(frame, frame, frame[0])))

    whole = decoder.fixed_length()
    # One call of `step` may count as several: two of Heun's evaluations, or a stack of blocks.
    [counted] = np.asarray(jax.jit(lambda decoder: first_step(decoder).steps)(whole))
    return arithmetic.Arithmetic(
        *(part / max(counted, 1) for part in arithmetic.count(first_step, whole))
    )
