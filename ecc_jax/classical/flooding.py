"""Belief propagation in which all checks update at once."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ecc_jax.classical import min_sum
from ecc_jax.codes import tanner
from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, static
from ecc_jax.decoding.state import LARGE_LLR, LARGEST_LLR, Received, State
from ecc_jax.runtime import devices
from ecc_jax.shapes import Flags, Messages, Tree, Words

_LARGE_MESSAGE = 10
"""From here up, the uncapped form is exact to float32's precision."""

_MOST_CACHED_EDGES = 2**14


class Flooding(Decoder):
    """A step is one iteration."""

    check_rule: str = static("sum_product")
    correction: float = static(0.0)
    schedule: ClassVar[str] = "flooding"

    @property
    def traits(self) -> Traits:
        needs_sigma = self.check_rule != "normalized_min_sum"
        return Traits(needs_sigma, guesses=False, saturates=self.check_rule == "sum_product")

    @property
    def tuning(self) -> Tuning:
        edges, is_min_sum = tanner.graph(self.code).columns.size, self.check_rule != "sum_product"
        lanes = devices.lanes_for(3 * edges, tanner.LEAST_LANES)
        if is_min_sum and edges <= _MOST_CACHED_EDGES:
            # Its operations are so short that more lanes pay even past the cache.
            lanes = devices.lanes_for(2 * edges, 2 * tanner.LEAST_LANES)
        return Tuning(lanes, draws_in_lanes=is_min_sum)

    @property
    def belief_is(self) -> str:
        """Min-sum's totals have the LLRs' signs, but overstate their sizes."""
        return "llr" if self.check_rule == "sum_product" else "ranking"

    def remember(self, received: Received) -> Tree:
        shape = *tanner.graph(self.code).columns.shape, len(received.sigma)
        return received.llr, jnp.zeros(shape, jnp.float32), self._saturated(received)

    def step(self, state: State) -> State:
        saturated = state.memory[-1]
        if saturated is None:
            belief, memory = self.iterate(state, None)
        else:
            belief, memory = jax.lax.cond(
                jnp.any(saturated & ~state.done),
                lambda: self.iterate(state, saturated),
                lambda: self.iterate(state, None),
            )
        return self.advance(state, belief, (*state.memory[:-2], memory, saturated))

    def _saturated(self, received: Received) -> Flags | None:
        """The frames that need sum-product's uncapped form. Having that form costs a third."""
        is_needed = self.link_traits.large_llrs
        return jnp.any(jnp.abs(received.llr) > LARGE_LLR, axis=0) if is_needed else None

    def iterate(self, state: State, saturated: Flags | None) -> tuple[Words, Array]:
        """The next belief and messages."""
        graph, (llr, messages, _) = tanner.graph(self.code), state.memory
        incoming = tanner.take(state.belief, graph.columns) - messages
        messages = self.reply(incoming, graph.has_column, saturated)
        return llr + tanner.sum_at_bits(graph, messages), messages

    def reply(
        self,
        incoming: Messages,
        present: Bool[np.ndarray | Array, "degree checks"],
        saturated: Flags | None,
    ) -> Messages:
        """What each check tells each of its bits."""
        if self.check_rule == "sum_product":
            usual = tanner.sum_product(incoming, present)
            if saturated is None:
                return usual
            large = tanner.saturated_sum_product(incoming, present, LARGEST_LLR)
            return jnp.where(saturated & (jnp.abs(large) > _LARGE_MESSAGE), large, usual)
        return min_sum.summarise(incoming, present).replies(self.check_rule, self.correction)

    def describe(self) -> dict[str, Any]:
        unusual = [
            word
            for word in (self.schedule, self.check_rule)
            if word not in ("flooding", "sum_product")
        ]
        return {
            "kind": "bp",
            "name": " ".join([f"BP-{self.iterations}", *unusual]).replace("_", "-"),
            "iterations": self.iterations,
            "schedule": self.schedule,
            "check_rule": self.check_rule,
            "correction": self.correction,
        }
