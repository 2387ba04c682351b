"""Another decoder first, and then OSD on the frames that it leaves unresolved."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from ecc_jax.classical.ordered_statistics import OrderedStatistics, osd
from ecc_jax.decoding.decoder import (
    Decoded,
    Decoder,
    Received,
    State,
    belief_of,
    discrepancy,
    static,
)
from ecc_jax.decoding.retry import Wrapper
from ecc_jax.errors import check_choice
from ecc_jax.shapes import Flags, Tree, Words

ORDERINGS = ("summed", "last")


class Summed(Wrapper):
    """Steps as its inner decoder does, but a frame that fails ends with the sum of its beliefs.

    The beliefs of such a frame swing, and grow sure of wrong bits. So the t-th counts by 1 / t,
    the channel's being the first.
    """

    @property
    def pool_size(self) -> int:
        return self.inner.pool_size

    def init(self, received: Received) -> State:
        inner = self.inner.init(received)
        return inner._replace(memory=(inner, inner.belief, jnp.ones_like(received.sigma)))

    def step(self, state: State) -> State:
        inner, total, count = state.memory
        inner = self.inner.step(inner._replace(done=state.done))
        total += inner.belief / (count + 1)
        belief = jnp.where(self.inner.is_settled(inner.belief), inner.belief, total)
        return State(belief, inner.steps, inner.done, (inner, total, count + 1))


def summed(decoder: Decoder) -> Decoder:
    """The decoder with its beliefs summed, if it has more than one to sum."""
    if decoder.iterations < 2 or isinstance(decoder, Wrapper):
        return decoder
    return Summed(decoder.code, decoder.iterations, inner=decoder)


class Handover(Wrapper):
    """One step: the inner decoder, whose steps are counted, then `rescue` on a second pool."""

    rescuer: Any = struct.field(default=None)

    @property
    def pool_size(self) -> int:
        # Wide, so that the few frames handed over still fill the rescuer's lanes.
        return self.lanes or 32 * self.rescuer.pool_size

    @property
    def draws_in_lanes(self) -> bool:
        return True

    def first_try(self, received: Received, wanted: Flags) -> tuple[Decoded, Flags]:
        """The inner decoder's answers, and which of them stand."""
        decoded = self.run_inner(received, wanted)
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
        pool = self.rescuer.pool._replace(init=lambda pair: self.take_over(*pair), step=self.rescue)
        batch = jax.tree.map(jnp.transpose, (received, belief))
        rescued, _ = pool.run(batch, ~state.done & ~stands, (belief.T, steps))
        return State(rescued.T, steps, jnp.ones_like(state.done), received)


class Fallback(Handover):
    """Hands over to OSD of a fixed order."""

    ordering: str = static("summed")

    @property
    def driven(self) -> Decoder:
        return summed(self.inner) if self.ordering == "summed" else self.inner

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

    def former_versions(self) -> list[Decoder]:
        inners = self.inner, *self.inner.former_versions()
        return [self.replace(ordering="last", inner=inner) for inner in inners]

    def describe(self) -> dict[str, Any]:
        inner, order = self.inner.record(), self.rescuer.order
        record = inner | {"name": f"{inner['name']} + OSD-{order}", "osd_order": order}
        return record if self.ordering == "last" else record | {"osd_ordering": self.ordering}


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
