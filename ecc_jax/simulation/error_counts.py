"""Comparing what was decoded with what was sent, and counting the outcomes by stream."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecc_jax.channels.link import Link
from ecc_jax.classical import bases
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.shapes import Counts
from ecc_jax.simulation import platform_ops

EXIT_BINS = 256
"""The last bin of the exit histogram holds every frame that took that many steps or more."""

BYTE_SHIFTS = (0, 8, 16, 24)
_TIE = 1e-4
"""Likelihoods this close are equal but for rounding, as they often are on the BSC."""


class Histograms(NamedTuple):
    """What one call counted."""

    bursts: Int[Array, "... streams n_plus_1"]
    message_bursts: Int[Array, "... streams k_plus_1"]
    exit_steps: Int[Array, "... streams bins"]
    sums: Int[Array, "... streams 5"]
    """The steps taken, a byte at a time, and then the errors that ML would make too."""


def no_counts(code: Code, streams: int) -> Histograms:
    """Where a count starts."""
    sizes = code.n + 1, code.k + 1, EXIT_BINS, len(BYTE_SHIFTS) + 1
    return Histograms(*(jnp.zeros((streams, size), jnp.int32) for size in sizes))


@jax.named_scope("judging")
def judge(
    decoder: Decoder,
    link: Link,
    sent: Bool[Array, "frames n"],
    belief: Float[Array, "frames n"],
    llr: Float[Array, "frames n"],
) -> tuple[Counts, Counts, Counts]:
    """Each frame's wrong code bits, its wrong message bits, and whether ML would err too.

    Only the true LLRs can tell the last. An open bit is wrong. The decoder is bound to the link.
    """
    code, decided = decoder.code, belief < 0
    is_open = decoder.leaves_open(belief)
    wrong = (sent != decided) | is_open
    if code.recovery is None:
        wrong_message = wrong & np.isin(np.arange(code.n), code.information_set)[None]
    else:
        # Wrong bits may cancel on the way to the message, but open ones never do.
        read, recovery = code.information_set, code.recovery
        feeding = jnp.matmul(is_open[:, read].astype(jnp.float32), recovery, precision="highest")
        wrong_message = tanner.multiply(wrong[:, read], recovery) | (feeding > 0)
    if _may_guess(decoder):
        guessed_bits, guessed_message = _guessed(code, decoder.leaves_open(llr))
        wrong, wrong_message = wrong | guessed_bits, wrong_message | guessed_message
    ml_errors = jnp.zeros(len(sent), bool)
    if link.has_ml_bound(code):
        # The log-likelihood ratio of the word sent to the word decided.
        margin = jnp.sum(jnp.where(sent != decided, jnp.where(sent, -llr, llr), 0), axis=1)
        ml_errors = (margin < -_TIE) & tanner.rows_are_codewords(code, decided)
    return (
        jnp.sum(wrong, axis=1, dtype=jnp.int32),
        jnp.sum(wrong_message, axis=1, dtype=jnp.int32),
        ml_errors.astype(jnp.int32),
    )


def needs_judging(
    decoder: Decoder, symbols: Float[Array, "*shape"], belief: Float[Array, "*shape"]
) -> Bool[Array, "*shape"]:
    """The bits that are not plainly right. An erased one may be right by a mere guess."""
    return ~(symbols * belief > 0) | _may_guess(decoder)


@jax.named_scope("counting")
def add(
    totals: Histograms,
    streams: Counts,
    steps: Counts,
    bursts: Counts,
    message_bursts: Counts,
    ml_errors: Counts,
) -> Histograms:
    """Counts the frames in; those past the last stream are padding, and drop out."""
    form = platform_ops.here()
    sums = [*(steps >> shift & 0xFF for shift in BYTE_SHIFTS), ml_errors]
    return Histograms(
        form.histogram(totals.bursts, streams, bursts),
        form.histogram(totals.message_bursts, streams, message_bursts),
        form.histogram(totals.exit_steps, streams, jnp.minimum(steps, EXIT_BINS - 1)),
        form.sums(totals.sums, streams, sums),
    )


def _may_guess(decoder: Decoder) -> bool:
    return decoder.link_traits.erasures and decoder.traits.guesses


def _guessed(code: Code, erased: Bool[Array, "frames n"]) -> tuple[Array, Array]:
    """The code bits and the message bits that the erasures leave open to any decoder."""
    whole = code if code.recovery is None else _with_its_message(code)
    frames = len(erased)
    unknown = jnp.pad(erased, ((0, 0), (0, whole.n - code.n)), constant_values=True)
    unknown = jnp.pad(unknown, ((0, -frames % tanner.LEAST_LANES), (0, 0)))
    loose = jax.lax.map(
        lambda rows: bases.undetermined(whole, rows.T).T,
        unknown.reshape(-1, tanner.LEAST_LANES, whole.n),
    ).reshape(unknown.shape)[:frames]
    if code.recovery is None:
        return loose, loose & np.isin(np.arange(code.n), code.information_set)[None]
    return loose[:, : code.n], loose[:, code.n :]


@functools.lru_cache(maxsize=8)
def _with_its_message(code: Code) -> Code:
    """The code whose words are followed by their messages. A sum of open bits may be known."""
    return Code.from_generator(np.hstack([code.generator, np.eye(code.k, dtype=np.uint8)]))
