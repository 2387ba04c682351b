"""Another decoder first, and then OSD on the frames that it leaves unresolved."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from ecc_jax.classical.ordered_statistics import OrderedStatistics, osd
from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, pool_of, static
from ecc_jax.decoding.pool import Pool
from ecc_jax.decoding.state import Decoded, Received, State, belief_of, discrepancy
from ecc_jax.decoding.wrapper import Wrapper
from ecc_jax.errors import check_choice
from ecc_jax.shapes import Flags, Tree, Words

ORDERINGS = ("summed", "last")


def _summing(decoder: Decoder) -> Pool:
    """The decoder's pool, in which a frame that fails ends with the sum of its beliefs.

    The beliefs of such a frame swing, and grow sure of wrong bits. So the t-th counts by 1 / t,
    the channel's being the first.
    """

    def init(received: Received) -> State:
        own = decoder.init(received)
        return own._replace(memory=(own, own.belief, jnp.ones_like(received.sigma)))

    def step(state: State) -> State:
        own, total, count = state.memory
        own = decoder.step(own._replace(done=state.done))
        total += own.belief / (count + 1)
        belief = jnp.where(decoder.is_settled(own.belief), own.belief, total)
        return State(belief, own.steps, own.done, (own, total, count + 1))

    has_several = decoder.iterations > 1 and not isinstance(decoder, Wrapper)
    return pool_of(decoder)._replace(init=init, step=step) if has_several else pool_of(decoder)


class Handover(Wrapper):
    """One step: the inner decoder, whose steps are counted, then `rescue` on a second pool."""

    rescuer: Any = struct.field(default=None)
    ordering: str = static("summed")

    @property
    def traits(self) -> Traits:
        return super().traits._replace(guesses=True, believes_in_signal=False)

    @property
    def tuning(self) -> Tuning:
        # Wide, so that the few frames handed over still fill the rescuer's lanes.
        return super().tuning._replace(lanes=32 * pool_of(self.rescuer).size, draws_in_lanes=True)

    def first_try(self, received: Received, wanted: Flags) -> tuple[Decoded, Flags]:
        """The inner decoder's answers, and which of them stand."""
        pool = _summing(self.inner) if self.ordering == "summed" else None
        decoded = self.run_inner(received, wanted, pool)
        return decoded, self.is_settled(decoded.belief)

    def take_over(self, received: Received, belief: Words) -> State:
        """The rescuer's first state."""
        return self.rescuer.init(received)._replace(belief=belief)

    def rescue(self, state: State) -> State:
        """The rescuer's step."""
        return self.rescuer.step(state)

    def step(self, state: State) -> State:
        received: Received = state.memory
        (belief, steps), stands = self.first_try(received, ~state.done)
        pool = Pool(lambda pair: self.take_over(*pair), self.rescue, pool_of(self.rescuer).size)
        batch = jax.tree.map(jnp.transpose, (received, belief))
        rescued, _ = pool.run(batch, ~state.done & ~stands, (belief.T, steps))
        return State(rescued.T, steps, jnp.ones_like(state.done), received)


class Fallback(Handover):
    """Hands over to OSD of a fixed order."""

    def rescue(self, state: State) -> State:
        llr, search = state.memory.llr, self.rescuer
        assert isinstance(search, OrderedStatistics)
        if self.ordering == "last":
            bits = search.likeliest(state.belief, llr)
        else:
            guides: Tree = jnp.stack([state.belief, llr])
            guided, plain = jax.lax.map(lambda guide: search.likeliest(guide, llr), guides)
            bits = jnp.where(discrepancy(plain, llr) < discrepancy(guided, llr), plain, guided)
        return State(belief_of(bits, llr), state.steps, jnp.ones_like(state.done), state.memory)

    def describe(self) -> dict[str, Any]:
        order = self.rescuer.order
        return self.around("fallback", f"OSD-{order}", osd_order=order, osd_ordering=self.ordering)


def with_osd(decoder: Decoder, order: int = 1, *, ordering: str = "summed") -> Decoder:
    """Hands the frames that `decoder` leaves unresolved to OSD.

    Args:
        decoder: Any decoder.
        order: OSD's.
        ordering: "summed" orders the bits by the decoder's beliefs over all its steps, and again
            by the channel alone, and keeps the likelier codeword. "last" uses the last beliefs.
    """
    check_choice("ordering", ordering, ORDERINGS)
    return Fallback(
        decoder.code, inner=decoder, rescuer=osd(decoder.code, order), ordering=ordering
    )
