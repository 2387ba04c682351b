"""Comparing what was decoded with what was sent, and counting the outcomes by stream."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecc_jax import tanner
from ecc_jax.channels import own
from ecc_jax.channels.link import Link
from ecc_jax.classical import bases
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.shapes import Counts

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


def judge(
    decoder: Decoder,
    link: Link,
    sent: Bool[Array, "frames n"],
    belief: Float[Array, "frames n"],
    llr: Float[Array, "frames n"],
) -> tuple[Counts, Counts, Counts]:
    """Each frame's wrong code bits, its wrong message bits, and whether ML would err too.

    Only the true LLRs can tell the last. A belief that is not a number is wrong.
    """
    code = decoder.code
    if link.channel.erases:
        belief = jnp.where(_left_open(decoder, llr, belief), jnp.nan, belief)
    decided = belief < 0
    wrong = (sent != decided) | jnp.isnan(belief)
    if code.recovery is None:
        wrong_message = wrong & np.isin(np.arange(code.n), code.information_set)[None]
    else:
        wrong_message = tanner.multiply(wrong[:, code.information_set], code.recovery)
    likelier = jnp.zeros(len(sent), bool)
    if not link.gaussian_llr and own.knows_llr(link.channel, code.transmission.width):
        # The log-likelihood ratio of the word sent to the word decided.
        margin = jnp.sum(jnp.where(sent != decided, jnp.where(sent, -llr, llr), 0), axis=1)
        likelier = (margin < -_TIE) & tanner.rows_are_codewords(code, decided)
    return (
        jnp.sum(wrong, axis=1, dtype=jnp.int32),
        jnp.sum(wrong_message, axis=1, dtype=jnp.int32),
        likelier.astype(jnp.int32),
    )


def needs_judging(
    decoder: Decoder, link: Link, symbols: Float[Array, "*shape"], belief: Float[Array, "*shape"]
) -> Bool[Array, "*shape"]:
    """The bits that are not plainly right. An erased one may be right by a mere guess."""
    return ~(symbols * belief > 0) | (link.channel.erases and decoder.guesses)


def add(
    totals: Histograms,
    streams: Counts,
    steps: Counts,
    bursts: Counts,
    message_bursts: Counts,
    likelier: Counts,
) -> Histograms:
    """Counts the frames in; those past the last stream are padding, and drop out."""
    sums = jnp.stack([*(steps >> shift & 0xFF for shift in BYTE_SHIFTS), likelier], axis=1)
    return Histograms(
        totals.bursts.at[streams, bursts].add(1, mode="drop"),
        totals.message_bursts.at[streams, message_bursts].add(1, mode="drop"),
        totals.exit_steps.at[streams, jnp.minimum(steps, EXIT_BINS - 1)].add(1, mode="drop"),
        totals.sums.at[streams].add(sums, mode="drop"),
    )


def _left_open(
    decoder: Decoder, llr: Float[Array, "frames n"], belief: Float[Array, "frames n"]
) -> Bool[Array, "frames n"]:
    """The erasures that were not filled in, or only by a guess that no decoder could check."""
    if not decoder.guesses:
        return belief == 0
    erased = jnp.pad(llr == 0, ((0, -len(llr) % tanner.LEAST_LANES), (0, 0)))
    loose = jax.lax.map(
        lambda rows: bases.undetermined(decoder.code, rows.T).T,
        erased.reshape(-1, tanner.LEAST_LANES, decoder.code.n),
    )
    return (belief == 0) | loose.reshape(erased.shape)[: len(llr)]
