"""The whole sweep as one pure call, for use inside one's own jitted programs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from ecc_jax import channels, codes, plugins, storage
from ecc_jax.channels import axes
from ecc_jax.channels.link import Link
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.user_decoder import as_decoder
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree
from ecc_jax.simulation import counting
from ecc_jax.simulation.error_counts import BYTE_SHIFTS
from ecc_jax.simulation.frames import Request, stream_key
from ecc_jax.simulation.links import checked_link, usual_link


class ErrorRates(NamedTuple):
    """Each field has the shape of the Eb/N0 values. A rate is 0 where no error was seen."""

    ber: Float[Array, "..."]
    fer: Float[Array, "..."]
    message_ber: Float[Array, "..."]
    mean_steps: Float[Array, "..."]
    frame_errors: UInt32[Array, "..."]


@isolation.usual_arithmetic()
def error_rates(
    decoder: Any,
    key: PRNGKeyArray,
    ebn0_db: ArrayLike | None = None,
    frames: int | None = None,
    *,
    esn0_db: ArrayLike | None = None,
    probability: ArrayLike | None = None,
    code: Code | storage.PathLike | None = None,
    channel: Any = None,
    modulation: str | None = None,
    fading_known: bool = False,
    gaussian_llr: bool = False,
) -> ErrorRates:
    """Error rates on `frames` random codewords at each Eb/N0, as a pure function of the key.

    It composes with `jax.jit` and `jax.vmap`, and compiles once for any key and Eb/N0 values.
    With `jax.random.key(seed)` it meets the frames that `sweep` does with that seed. It uses one
    device, and gives no intervals.

    >>> import ecc_jax
    >>> decoder = ecc_jax.classical.hard("hamming_7_4")
    >>> error_rates(decoder, jax.random.key(0), jnp.array([[0.0, 2.0, 4.0]]), 1000).ber.shape
    (1, 3)

    Args:
        decoder: Any decoder, or whatever `as_decoder` takes.
        key: Fixes every frame.
        ebn0_db: Values in dB, of any shape.
        frames: How many at each value; a Python integer.
        esn0_db: The values as Es/N0 in place of `ebn0_db`. The frames then differ from `sweep`'s.
        probability: The values as the chance of a flip or an erasure, on the bsc and bec.
        code: Needed only for a decoder of your own.
        channel: One of `channels.NAMES`, or a function of your own. The default is `sweep`'s.
        modulation: "bpsk", "qpsk", "qam16" or "qam64".
        fading_known: Gives a classical decoder the Rayleigh gains.
        gaussian_llr: Gives the decoder the LLRs of AWGN in place of the channel's own.
    """
    # A file may have changed since the last call, so what is remembered is its code.
    code = None if code is None else codes.get(code)
    decoder = (
        as_decoder(decoder, code)
        if isinstance(decoder, Decoder)
        else _once(as_decoder, decoder, code)
    )
    channel, modulation = usual_link(decoder, channel, modulation)
    channel = _once(plugins.find, "channel", channel) or channel
    link = checked_link(decoder, channel, fading_known, "plain", gaussian_llr, modulation)
    if isinstance(frames, jax.core.Tracer):
        raise InputError("frames must be a Python integer; under jit, make it a static argument")
    check_count("frames", frames, 1, 2**32 - 1)
    if not isinstance(key, jax.Array) or jax.eval_shape(isolation.own_key, key).shape:
        raise InputError("key must be one JAX key, such as jax.random.key(0); vmap over several")
    rate, given = decoder.code.rate, {"esn0_db": esn0_db, "probability": probability}
    axis, values = axes.chosen(link.channel, rate, ebn0_db=ebn0_db, **given)
    levels = axis.ebn0(jnp.asarray(values, jnp.float32), rate, link.channel.name, modulation)
    return _error_rates(decoder, key, levels.astype(jnp.float32), link, int(frames or 0))


def _once(wrap: Callable[..., Any], *arguments: Any) -> Any:
    """Wraps a user's function only once, so that, as under `jit`, it compiles only once."""
    try:
        hash(arguments)
    except TypeError:
        return wrap(*arguments)
    return _remembered(wrap, *arguments)


@functools.lru_cache(maxsize=32)
def _remembered(wrap: Callable[..., Any], *arguments: Any) -> Any:
    return wrap(*arguments)


@functools.partial(jax.jit, static_argnames=("link", "frames"))
def _error_rates(
    decoder: Decoder, key: PRNGKeyArray, ebn0_db: Float[Array, "..."], link: Link, frames: int
) -> ErrorRates:
    code, levels = decoder.code, ebn0_db.ravel()
    if not levels.size:
        raise InputError("ebn0_db needs at least one value")
    labels = jnp.zeros((len(levels), 4), jnp.uint32)
    labels = labels.at[:, 1].set(_millionths(levels).astype(jnp.uint32))
    keys = jax.vmap(stream_key, (0, None))(labels, isolation.own_key(key))
    sigma = jnp.asarray(channels.noise_sigma(levels, code.rate))  # type: ignore[arg-type]
    size = min(frames, counting.MAX_FRAMES_A_DEVICE, 2**30 // len(levels))
    chunk = min(counting.chunk_size(decoder), size * len(levels))

    def add_round(number: Array, totals: Tree) -> Tree:
        first = jnp.full(len(levels), number, jnp.uint32) * size
        count = jnp.minimum(jnp.uint32(frames) - first, size).astype(jnp.int32)
        no_strata = jnp.zeros((len(levels), 3), jnp.int32)
        request = Request(labels, sigma, no_strata, first, count, None)
        counted = counting.count_share(decoder, link, chunk, keys, request)
        sums = (
            _weighed(counted.bursts, range(code.n + 1)),
            _weighed(counted.message_bursts, range(code.k + 1)),
            _weighed(counted.sums[:, :-1], [2**shift for shift in BYTE_SHIFTS]),
            jnp.sum(counted.bursts[:, 1:], axis=1, dtype=jnp.uint32),
        )
        return jax.tree.map(jnp.add, totals, sums)

    none = jnp.zeros(len(levels), jnp.float32)
    bits, message_bits, steps, errors = jax.lax.fori_loop(
        0, -(-frames // size), add_round, (none, none, none, none.astype(jnp.uint32))
    )
    totals = bits / code.n, errors.astype(jnp.float32), message_bits / code.k, steps
    rates = (jnp.where(jnp.isnan(levels), jnp.nan, total / float(frames)) for total in totals)
    return ErrorRates(*(field.reshape(ebn0_db.shape) for field in (*rates, errors)))


def _millionths(levels: Float[Array, "levels"]) -> Int[Array, "levels"]:
    """The levels as `sweep` names them. Past 8 dB, float32 cannot hold a millionth.

    So a level is read as the value with four decimals that rounds to it, if there is one.
    """
    whole = jnp.trunc(levels)
    fine, coarse = (jnp.round((levels - whole) * scale) for scale in (1e6, 1e4))
    is_coarse = jnp.abs(fine - 100 * coarse) <= jnp.round(0.5e6 * jnp.abs(jnp.spacing(levels)))
    return 10**6 * whole.astype(jnp.int32) + jnp.where(is_coarse, 100 * coarse, fine).astype(
        jnp.int32
    )


def _weighed(counts: Array, weights: Any) -> Float[Array, "streams"]:
    return jnp.sum(counts.astype(jnp.float32) * jnp.asarray(list(weights), jnp.float32), axis=1)
