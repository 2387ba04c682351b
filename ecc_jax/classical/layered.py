"""Belief propagation by layers: groups of checks that share no bit."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from ecc_jax.classical import min_sum
from ecc_jax.classical.flooding import Flooding
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.state import Received, State
from ecc_jax.runtime.devices import materialise
from ecc_jax.shapes import Flags, Messages, Tree, Words

_FEW_LAYERS = 8


class Layered(Flooding):
    """Each layer of checks sees the updates of those before it."""

    schedule: ClassVar[str] = "layered"

    def remember(self, received: Received) -> Tree:
        layers, frames = tanner.layers(self.code)[1], len(received.sigma)
        if len(layers) > _FEW_LAYERS:
            return jnp.zeros((*layers.shape, frames), jnp.float32), self._saturated(received)
        kept: Tree = [
            jnp.zeros((*route.shape, frames), jnp.float32) for route in routes_of(self.code)[:-1]
        ]
        if self.check_rule != "sum_product":
            kept = [min_sum.Summary(zeros, zeros[0], zeros[0]) for zeros in kept]
        return kept, self._saturated(received)

    def iterate(self, state: State, saturated: Flags | None) -> tuple[Words, Tree]:
        is_few = len(tanner.layers(self.code)[1]) <= _FEW_LAYERS
        return (self._routed if is_few else self._in_place)(state, saturated)

    def _in_place(self, state: State, saturated: Flags | None) -> tuple[Words, Tree]:
        def update(belief: Words, layer: Tree) -> tuple[Words, Messages]:
            columns, messages = layer
            incoming = belief.at[columns].get(mode="clip") - messages
            messages = self.reply(incoming, columns < self.code.n, saturated)
            return belief.at[columns].set(incoming + messages, mode="drop"), messages

        return jax.lax.scan(update, state.belief, (tanner.layers(self.code)[1], state.memory[0]))

    def _routed(self, state: State, saturated: Flags | None) -> tuple[Words, Tree]:
        """Each of a few layers takes all the bits from the one before, which spares the scatter."""
        rows = state.belief
        memory: list[Messages | min_sum.Summary] = []
        *tables, last = routes_of(self.code)
        is_bit = tanner.layers(self.code)[1] < self.code.n
        for present, sources, kept in zip(is_bit, tables, state.memory[0], strict=True):
            incoming = materialise(tanner.take(rows, sources) - self._sent(kept, present))
            if self.check_rule == "sum_product":
                reply = self.reply(incoming[: len(present)], present, saturated)
                memory.append(materialise(jnp.zeros_like(incoming).at[: len(present)].set(reply)))
            else:
                memory.append(min_sum.summarise(incoming, present))
            rows = (incoming + self._sent(memory[-1], present)).reshape(sources.size, -1)
        return tanner.take(rows, last), memory

    def _sent(
        self, kept: Messages | min_sum.Summary, present: Bool[np.ndarray, "degree checks"]
    ) -> Messages:
        """Min-sum's messages cost less to work out twice than to store."""
        if isinstance(kept, min_sum.Summary):
            kept = kept.replies(self.check_rule, self.correction)
        return jnp.where(
            np.pad(present, ((0, len(kept) - len(present)), (0, 0)))[..., None], kept, 0
        )


@functools.lru_cache(maxsize=8)
def routes_of(code: Code) -> list[Int[np.ndarray, "..."]]:
    """Where each layer's bits, and then those it leaves alone, lay in the layer before.

    The last entry puts the bits back in order.
    """
    routes, places = [], np.arange(code.n)
    for columns in tanner.layers(code)[1]:
        others = np.setdiff1d(np.arange(code.n), columns)
        others = np.pad(others, (0, -len(others) % columns.shape[1]), constant_values=code.n)
        bits = np.append(columns, others)
        routes.append(places[bits % code.n].reshape(-1, columns.shape[1]))
        places = np.argsort(bits, kind="stable")[: code.n]
    return [*routes, places]
