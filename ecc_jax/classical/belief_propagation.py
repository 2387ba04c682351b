"""Belief propagation on any H: three check rules, two schedules."""

import functools
import math
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecc_jax import channels, codes, tanner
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
    def pool_size(self) -> int:
        edges = tanner.graph(self.code).columns.size
        return self.lanes or devices.lanes_for(3 * edges, tanner.LEAST_LANES)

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
        sizes, signs = jnp.minimum(jnp.abs(incoming), LARGEST_LLR), channels.modulate(incoming < 0)
        least = jnp.min(sizes, axis=0)
        is_least = sizes == least
        runner_up = jnp.min(jnp.where(is_least, LARGEST_LLR, sizes), axis=0)
        others = jnp.where(is_least & (jnp.sum(is_least, axis=0) == 1), runner_up, least)
        if self.check_rule == "normalized_min_sum":
            others *= self.correction
        else:
            others = jnp.maximum(others - self.correction, 0)
        return jnp.prod(signs, axis=0) * signs * others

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
        shape = *_layers(self.code).shape, len(received.sigma)
        return jnp.zeros(shape, jnp.float32), self._saturated(received)

    def iterate(self, state: State, saturated: Flags | None) -> tuple[Words, Array]:
        def update(belief: Words, layer: Tree) -> tuple[Words, _Messages]:
            columns, messages = layer
            incoming = belief.at[columns].get(mode="clip") - messages
            messages = self.reply(incoming, columns < self.code.n, saturated)
            return belief.at[columns].set(incoming + messages, mode="drop"), messages

        return jax.lax.scan(update, state.belief, (_layers(self.code), state.memory[0]))


@functools.lru_cache(maxsize=8)
def _layers(code: Code) -> Int[np.ndarray, "layers degree checks"]:
    """Each check's bits, padded with n; a check joins the first layer that shares none of them."""
    graph = tanner.graph(code)
    columns = np.where(graph.has_column, graph.columns, code.n)
    members: list[list[int]] = []
    touched: list[set[int]] = []
    for check, bits in enumerate(set(row) - {code.n} for row in columns.T.tolist()):
        layer = next((i for i, used in enumerate(touched) if used.isdisjoint(bits)), len(touched))
        if layer == len(touched):
            members.append([])
            touched.append(set())
        members[layer].append(check)
        touched[layer] |= bits
    table = np.full((len(members), len(columns), max(map(len, members))), code.n, np.int32)
    for layer, checks in enumerate(members):
        table[layer, :, : len(checks)] = columns[:, checks]
    return table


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
