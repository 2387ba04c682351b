"""Belief propagation on any H: three check rules, two schedules."""

import math
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecc_jax import codes, tanner
from ecc_jax.classical.layers import layers_of, routes_of
from ecc_jax.classical.min_sum import two_least
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import LARGE_LLR, LARGEST_LLR, Decoder, Received, State, static
from ecc_jax.errors import InputError, check_choice, check_count
from ecc_jax.runtime import devices, storage
from ecc_jax.shapes import Flags, Tree, Words

SCHEDULES = ("flooding", "layered")
CHECK_RULES = ("sum_product", "normalized_min_sum", "offset_min_sum")
_USUAL_CORRECTION = {"sum_product": 0.0, "normalized_min_sum": 0.75, "offset_min_sum": 0.5}

_LARGE_MESSAGE = 10
"""From here up, the uncapped form is exact to float32's precision."""

_FEW_LAYERS = 8
_MOST_CACHED_EDGES = 2**14

_Messages: TypeAlias = Float[Array, "degree checks frames"]


class Flooding(Decoder):
    """All checks update at once. A step is one iteration."""

    check_rule: str = static("sum_product")
    correction: float = static(0.0)
    is_uncapped: bool = static(False)
    """Whether sum-product has a second form for saturated frames; having it costs a third."""
    guesses: ClassVar[bool] = False

    def for_any_llr(self) -> Decoder:
        return self.replace(is_uncapped=self.check_rule == "sum_product")

    @property
    def needs_sigma(self) -> bool:
        return self.check_rule != "normalized_min_sum"

    @property
    def has_cheap_steps(self) -> bool:
        return self.check_rule != "sum_product"

    @property
    def pool_size(self) -> int:
        edges = tanner.graph(self.code).columns.size
        least = tanner.LEAST_LANES * (
            2 if self.has_cheap_steps and edges <= _MOST_CACHED_EDGES else 1
        )
        return self.lanes or devices.lanes_for(3 * edges, least)

    def remember(self, received: Received) -> Tree:
        shape = *tanner.graph(self.code).columns.shape, len(received.sigma)
        return received.llr, jnp.zeros(shape, jnp.float32), self._saturated(received)

    def step(self, state: State) -> State:
        saturated = state.memory[-1]
        if not self.is_uncapped:
            belief, memory = self.iterate(state, None)
        else:
            belief, memory = jax.lax.cond(
                jnp.any(saturated & ~state.done),
                lambda: self.iterate(state, saturated),
                lambda: self.iterate(state, None),
            )
        return self.advance(state, belief, (*state.memory[:-2], memory, saturated))

    def _saturated(self, received: Received) -> Flags | None:
        return jnp.any(jnp.abs(received.llr) > LARGE_LLR, axis=0) if self.is_uncapped else None

    def iterate(self, state: State, saturated: Flags | None) -> tuple[Words, Array]:
        """The next belief and messages."""
        graph, (llr, messages, _) = tanner.graph(self.code), state.memory
        incoming = tanner.take(state.belief, graph.columns) - messages
        messages = self.reply(incoming, graph.has_column, saturated)
        return llr + tanner.sum_at_bits(graph, messages), messages

    def reply(
        self,
        incoming: _Messages,
        present: Bool[np.ndarray | Array, "degree checks"],
        saturated: Flags | None,
    ) -> _Messages:
        """What each check tells each of its bits."""
        if self.check_rule == "sum_product":
            usual = tanner.sum_product(incoming, present)
            if saturated is None:
                return usual
            large = tanner.saturated_sum_product(incoming, present, LARGEST_LLR)
            return jnp.where(saturated & (jnp.abs(large) > _LARGE_MESSAGE), large, usual)
        incoming = jnp.where(present[..., None], incoming, LARGEST_LLR)
        least, runner_up, is_odd = two_least(incoming)
        others = jnp.where(jnp.abs(incoming) == least, runner_up, least)
        if self.check_rule == "normalized_min_sum":
            others *= self.correction
        else:
            others = jnp.maximum(others - self.correction, 0)
        return jnp.where(is_odd != (incoming < 0), -others, others)

    def describe(self) -> dict[str, Any]:
        schedule = "layered" if isinstance(self, Layered) else "flooding"
        unusual = [
            word for word in (schedule, self.check_rule) if word not in ("flooding", "sum_product")
        ]
        return {
            "name": " ".join([f"BP-{self.iterations}", *unusual]).replace("_", "-"),
            "iterations": self.iterations,
            "schedule": schedule,
            "check_rule": self.check_rule,
            "correction": self.correction,
        }


class Layered(Flooding):
    """Each layer of checks sees the updates of those before it."""

    def remember(self, received: Received) -> Tree:
        layers, frames = layers_of(self.code), len(received.sigma)
        if len(layers) > _FEW_LAYERS:
            return jnp.zeros((*layers.shape, frames), jnp.float32), self._saturated(received)
        routes = routes_of(self.code)[:-1]
        messages = [jnp.zeros((*route.shape, frames), jnp.float32) for route in routes]
        return messages, self._saturated(received)

    def iterate(self, state: State, saturated: Flags | None) -> tuple[Words, Tree]:
        layers, n = layers_of(self.code), self.code.n
        if len(layers) > _FEW_LAYERS:

            def update(belief: Words, layer: Tree) -> tuple[Words, _Messages]:
                columns, messages = layer
                incoming = belief.at[columns].get(mode="clip") - messages
                messages = self.reply(incoming, columns < n, saturated)
                return belief.at[columns].set(incoming + messages, mode="drop"), messages

            return jax.lax.scan(update, state.belief, (layers, state.memory[0]))

        # A few layers each touch most bits. So each takes all the bits from the one before, in
        # its own order, which spares the scatter.
        rows, replies = state.belief, []
        *tables, last = routes_of(self.code)
        for columns, sources, messages in zip(layers, tables, state.memory[0], strict=True):
            incoming = devices.materialise(tanner.take(rows, sources) - messages)
            degree = len(columns)
            reply = self.reply(incoming[:degree], columns < n, saturated)
            reply = jnp.where((columns < n)[..., None], reply, 0)
            replies.append(
                devices.materialise(jnp.pad(reply, ((0, len(sources) - degree), (0, 0), (0, 0))))
            )
            rows = (incoming + replies[-1]).reshape(sources.size, -1)
        return tanner.take(rows, last), replies


def bp(
    code: Code | storage.PathLike,
    iterations: int = 50,
    *,
    schedule: str = "flooding",
    check_rule: str = "sum_product",
    correction: float | None = None,
) -> Decoder:
    """Belief propagation, stopping at a codeword.

    Args:
        code: The code; BP's error rate depends on the form of its H.
        iterations: The most iterations; 0 gives the hard decisions.
        schedule: "flooding" or "layered".
        check_rule: "sum_product", "normalized_min_sum" or "offset_min_sum".
        correction: Min-sum's factor (default 0.75) or offset (default 0.5).
    """
    check_count("iterations", iterations, 0, 2**20)
    check_choice("schedule", schedule, SCHEDULES)
    check_choice("check_rule", check_rule, CHECK_RULES)
    if correction is None:
        correction = _USUAL_CORRECTION[check_rule]
    elif check_rule == "sum_product":
        raise InputError("correction applies only to the min-sum check rules")
    elif check_rule == "normalized_min_sum" and not 0 < correction <= 1:
        raise InputError(f"the correction factor must be above 0 and at most 1, not {correction}")
    elif not 0 <= correction < math.inf:
        raise InputError(f"the correction offset must be finite and not negative, not {correction}")
    kind = Flooding if schedule == "flooding" else Layered
    return kind(codes.get(code), iterations, check_rule=check_rule, correction=float(correction))
