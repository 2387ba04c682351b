"""More tries for the frames that a decoder leaves in doubt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecc_jax.codes import light_checks
from ecc_jax.decoding.decoder import Decoder, Tuning, pool_of, static
from ecc_jax.decoding.pool import Pool
from ecc_jax.decoding.state import (
    LARGE_LLR,
    LARGEST_LLR,
    Decoded,
    Received,
    State,
    belief_of,
    discrepancy,
    seeds_of,
)
from ecc_jax.decoding.wrapper import Wrapper
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime import devices, threefry
from ecc_jax.shapes import Bits, Counts, Flags, Tree, Values, Words

OPTIONS = "attempts", "residual_passes", "agreement", "perturbation"
_LONGEST_FOR_DISTANCE = 256


class _Search(NamedTuple):
    received: Received
    attempts: Counts
    least_discrepancy: Values
    votes: Counts


class Retry(Wrapper):
    """A step is one attempt, under the next automorphism. `steps` counts the inner decoder's."""

    residual_passes: int = static(0)
    agreement: int = static(1)
    perturbation: float = static(0.0)
    distance: int = static(0)
    """The code's minimum distance, or 0 if it is not known."""

    @property
    def tuning(self) -> Tuning:
        return super().tuning._replace(lanes=self._pool().size * (4 if self.residual_passes else 1))

    def remember(self, received: Received) -> _Search:
        none = jnp.zeros(received.sigma.shape, jnp.int32)
        return _Search(received, none, jnp.full_like(received.sigma, jnp.inf), none)

    def step(self, state: State) -> State:
        received, attempts, least, votes = state.memory
        table = self.code.automorphisms(self.iterations)
        forward, backward = (
            jnp.asarray(rows, jnp.int32)[attempts % len(table)].T
            for rows in (table, np.argsort(table, axis=1))
        )
        signal, llr = (jnp.take_along_axis(part, forward, 0, mode="clip") for part in received[:2])
        if self.perturbation:
            noisy = _perturbed(signal, llr, attempts, self.perturbation)
            signal, llr = (self._still_erased(part, llr) for part in noisy)
        belief, steps = self._attempt(Received(signal, llr, received.sigma), ~state.done)
        belief = jnp.take_along_axis(belief, backward, 0, mode="clip")

        found = self.is_settled(belief)
        cost = discrepancy(belief < 0, received.llr)
        again = found & (votes > 0) & jnp.all((belief < 0) == (state.belief < 0), axis=0)
        better = found & ~again & (cost < least)
        votes = jnp.where(better, 1, votes + again)
        # Until some attempt finds a codeword, the attempts' mean is the best guess of each bit.
        mean = state.belief + (belief - state.belief) / (attempts + 1).astype(jnp.float32)
        belief = jnp.where(better, belief, jnp.where(votes > 0, state.belief, mean))
        done = (votes >= self.agreement) | (attempts + 1 >= self.iterations)
        if self.distance:
            done |= better & _cannot_be_beaten(belief < 0, received.llr, self.distance)
        search = _Search(received, attempts + 1, jnp.where(better, cost, least), votes)
        return State(belief, state.steps + steps, done, search)

    def describe(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in OPTIONS[1:]}
        return self.around("retries", "retries", attempts=self.iterations, **options)

    def _pool(self) -> Pool:
        """The last hopeless frame takes every pass of every attempt, each at a pool's price."""
        pool = pool_of(self.inner)
        if self.inner.lanes or not (self.residual_passes and devices.on_cpu()):
            return pool
        return pool._replace(size=max(pool.size // 4, min(pool.size, 32)))

    def _attempt(self, received: Received, wanted: Flags) -> Decoded:
        """Decodes; then again from the corrected signs, which leave a smaller syndrome."""

        def one_pass(_: int, so_far: Decoded) -> Decoded:
            bits = so_far.belief < 0
            signal, llr = (
                self._still_erased(belief_of(bits, part), so_far.belief) for part in received[:2]
            )
            again = Received(signal, llr, received.sigma)
            belief, steps = self.run_inner(again, wanted, self._pool())
            return Decoded(jnp.where(steps > 0, belief, so_far.belief), so_far.steps + steps)

        start = Decoded(received.llr, jnp.zeros(wanted.shape, jnp.int32))
        return jax.lax.fori_loop(0, self.residual_passes + 1, one_pass, start)

    def _still_erased(self, values: Words, before: Words) -> Words:
        """The values, with 0 where a bit was open; any other value there would be a guess."""
        return (
            jnp.where(self.leaves_open(before), 0, values) if self.link_traits.erasures else values
        )


def _perturbed(signal: Words, llr: Words, attempts: Counts, size: float) -> list[Words]:
    """Both with the same noise added, but for a first attempt. The frame itself seeds it."""
    noise = threefry.normal((seeds_of(llr), attempts.astype(jnp.uint32)), len(llr))
    noise = jnp.where(attempts > 0, size * noise, 0)
    return [
        part + noise * jnp.mean(jnp.minimum(jnp.abs(part), LARGE_LLR), axis=0)
        for part in (signal, llr)
    ]


def _cannot_be_beaten(bits: Bits, llr: Words, distance: int) -> Flags:
    """Taipale and Pursley's test that a codeword is the likeliest.

    Any other differs in `distance` places, so it must overrule at least `distance` - w of the
    bits that this one, with its w flips, keeps.
    """
    flipped = bits != (llr < 0)
    sizes = jnp.where(flipped, LARGEST_LLR, jnp.abs(llr))
    needed = distance - jnp.sum(flipped, axis=0)

    # On a CPU, these few passes are far faster than `top_k`.
    def take_least(_: int, carry: Tree) -> Tree:
        sizes, needed, total = carry
        least = jnp.min(sizes, axis=0)
        taken = jnp.clip(needed, 0, jnp.sum(sizes == least, axis=0))
        return jnp.where(sizes == least, LARGEST_LLR, sizes), needed - taken, total + taken * least

    start = sizes, needed, jnp.zeros_like(llr[0])
    return discrepancy(bits, llr) <= jax.lax.fori_loop(0, distance, take_least, start)[-1]


def check_retries(
    attempts: int, residual_passes: int = 0, agreement: int = 1, perturbation: float = 0.0
) -> None:
    """Refuses bad arguments of `with_retries`, without its searches."""
    check_count("attempts", attempts, 1, 4096)
    check_count("residual_passes", residual_passes, 0, 1000)
    check_count("agreement", agreement, 1)
    if not 0 <= perturbation <= 1:
        raise InputError(f"perturbation must be from 0 to 1, not {perturbation}")


def with_retries(
    decoder: Decoder,
    attempts: int = 16,
    *,
    residual_passes: int = 0,
    agreement: int = 1,
    perturbation: float = 0.0,
) -> Decoder:
    """Retries a frame under the code's automorphisms, and keeps the likeliest codeword.

    Args:
        decoder: Any decoder.
        attempts: The most permutations to try, counting the identity; fewer if the code has fewer
            and there is no perturbation.
        residual_passes: Within an attempt, how often to decode the decoder's own output again
            while it is not a codeword.
        agreement: Stop once the likeliest codeword so far has been found this many times, or
            (for n up to 256) as soon as no other could be likelier.
        perturbation: Each retry also adds Gaussian noise of this share of the frame's mean size.
            It helps where the automorphisms all give one answer, and works on any code.
    """
    check_retries(attempts, residual_passes, agreement, perturbation)
    available = attempts if perturbation else len(decoder.code.automorphisms(attempts))
    if attempts > 1 and available == 1:
        raise InputError(
            f"found no automorphisms of {decoder.code.name}; a perturbation, or one attempt with "
            "residual passes, works for any code"
        )
    worth_finding = agreement > 1 and decoder.code.n <= _LONGEST_FOR_DISTANCE
    return Retry(
        decoder.code,
        available,
        inner=decoder,
        residual_passes=residual_passes,
        agreement=agreement,
        perturbation=float(perturbation) if attempts > 1 else 0.0,
        distance=light_checks.least_weight(decoder.code.generator) if worth_finding else 0,
    )
