"""Min-sum in saturating integers, as hardware runs it.

A message has `message_bits` bits and a total two more, both with a range that is symmetric about
0. The channel's LLRs are rounded to messages. A factor is a whole number of sixteenths, and its
product is rounded to the nearest unit, halves away from 0.
"""

import math
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int16, Integer

from ecc_jax.classical.flooding import Flooding
from ecc_jax.classical.layered import routes_of
from ecc_jax.codes import tanner
from ecc_jax.decoding.decoder import Traits, Tuning, static
from ecc_jax.decoding.state import Received, State
from ecc_jax.errors import InputError, check_count
from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Tree

_Totals: TypeAlias = Int16[Array, "n frames"]
_Edges: TypeAlias = Integer[Array, "degree checks frames"]

_MOST_BITS = 12
"""With more, a message in sixteenths would overflow int16."""
_FEW_LAYERS = 16


class FixedFlooding(Flooding):
    """All checks hear the totals of the iteration before."""

    message_bits: int = static(8)
    llr_step: float = static(0.25)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(needs_sigma=True)

    @property
    def tuning(self) -> Tuning:
        return super().tuning._replace(patience=1.5)

    def remember(self, received: Received) -> Tree:
        units = jnp.round(received.llr / self.llr_step)
        channel = jnp.clip(units, -self._largest, self._largest).astype(jnp.int16)
        return channel, self._at_first(channel)

    def step(self, state: State) -> State:
        total, kept = self._iterated(*state.memory)
        total = materialise(total)
        return self.advance(state, total * jnp.float32(self.llr_step), (total, kept))

    def describe(self) -> dict[str, Any]:
        usual = super().describe()
        name = f"{usual['name']}, {self.message_bits} bits"
        return usual | {"name": name, "message_bits": self.message_bits, "llr_step": self.llr_step}

    @property
    def _largest(self) -> int:
        return int(2 ** (self.message_bits - 1) - 1)

    @property
    def _dtype(self) -> Any:
        return jnp.int8 if self.message_bits <= 8 else jnp.int16

    def _silence(self, edges: np.ndarray, channel: _Totals) -> _Edges:
        return jnp.zeros((*edges.shape, channel.shape[1]), self._dtype)

    def _at_first(self, channel: _Totals) -> Tree:
        return channel, self._silence(tanner.graph(self.code).columns, channel)

    def _iterated(self, total: _Totals, kept: Tree) -> tuple[_Totals, Tree]:
        graph, (channel, messages) = tanner.graph(self.code), kept
        incoming = materialise(tanner.take(total, graph.columns) - messages)
        messages = materialise(self._replies(incoming, graph.has_column))
        wide = jnp.int16 if (len(graph.edges) + 1) * self._largest < 2**15 else jnp.int32
        total = channel + tanner.sum_at_bits(graph, messages, wide)
        return self._within_range(total), (channel, messages)

    def _within_range(self, total: Array) -> Array:
        return jnp.clip(total, -4 * self._largest - 3, 4 * self._largest + 3).astype(jnp.int16)

    def _replies(
        self, incoming: _Edges, present: Bool[np.ndarray | Array, "degree checks"]
    ) -> _Edges:
        """What each check tells each of its bits; 0 in the rows past those of `present`."""
        edges = jnp.where(present[..., None], incoming[: len(present)], self._largest)
        least = runner_up = jnp.full_like(edges[0], self._largest)
        sign = jnp.zeros_like(least)
        for edge in edges:
            runner_up = jnp.minimum(runner_up, jnp.maximum(least, jnp.abs(edge)))
            least, sign = jnp.minimum(least, jnp.abs(edge)), sign ^ edge
        if self.message_bits <= 8:
            # In one word, since XLA's CPU backend makes a pass for each result.
            sign = materialise(least | runner_up << 7 | sign & -(2**15))
            least, runner_up = sign & 127, sign >> 7 & 127
        else:
            least, runner_up, sign = map(materialise, (least, runner_up, sign))
        others = least + runner_up - jnp.minimum(jnp.abs(incoming), runner_up)
        if self.check_rule == "normalized_min_sum":
            others = (others * round(16 * self.correction) + 8) >> 4
        else:
            others = jnp.maximum(others - round(self.correction / self.llr_step), 0)
        is_edge = jnp.pad(present, ((0, len(incoming) - len(present)), (0, 0)))[..., None]
        replies = jnp.where((sign ^ incoming) < 0, -others, others)
        return jnp.where(is_edge, replies, 0).astype(self._dtype)


class FixedLayered(FixedFlooding):
    """Each layer of checks sees the updates of those before it, in the two forms of `Layered`."""

    schedule: ClassVar[str] = "layered"

    def _at_first(self, channel: _Totals) -> Tree:
        if len(layers := tanner.layers(self.code)[1]) > _FEW_LAYERS:
            return self._silence(layers, channel)
        return [self._silence(route, channel) for route in routes_of(self.code)[:-1]]

    def _iterated(self, total: _Totals, kept: Tree) -> tuple[_Totals, Tree]:
        def in_place(total: _Totals, layer: Tree) -> tuple[_Totals, _Edges]:
            columns, old = layer
            incoming = total.at[columns].get(mode="clip") - old
            new = self._replies(incoming, columns < self.code.n)
            return total.at[columns].set(self._within_range(incoming + new), mode="drop"), new

        if len(layers := tanner.layers(self.code)[1]) > _FEW_LAYERS:
            return jax.lax.scan(in_place, total, (layers, kept))
        (*routes, last), memory = routes_of(self.code), []
        for present, sources, old in zip(layers < self.code.n, routes, kept, strict=True):
            incoming = materialise(tanner.take(total, sources) - old)
            memory.append(materialise(self._replies(incoming, present)))
            total = self._within_range(incoming + memory[-1]).reshape(sources.size, -1)
        return tanner.take(total, last), memory


SCHEDULES = {kind.schedule: kind for kind in (FixedFlooding, FixedLayered)}


def options(
    message_bits: int, llr_step: float | None, check_rule: str, correction: float
) -> dict[str, Any]:
    """A decoder's fields, with the correction as the integers will have it."""
    check_count("message_bits", message_bits, 2, _MOST_BITS)
    if check_rule == "sum_product":
        raise InputError("message_bits needs check_rule=normalized_min_sum or offset_min_sum")
    step = 2.0 ** -((message_bits - 3) // 2) if llr_step is None else float(llr_step)
    if not 1e-6 <= step <= 1e3:
        raise InputError(f"llr_step must be from 1e-6 to 1000, not {llr_step}")
    unit = 1 / 16 if check_rule == "normalized_min_sum" else step
    units = min(math.floor(correction / unit + 0.5), 2**_MOST_BITS)
    if correction and not units:
        raise InputError(f"the correction {correction} would be rounded to 0, in steps of {unit}")
    fields = {"message_bits": int(message_bits), "llr_step": step}
    return fields | {"check_rule": check_rule, "correction": units * unit}
