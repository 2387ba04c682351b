"""Belief propagation on a graph that has more bits than its code."""

from typing import Any

import jax.numpy as jnp
from flax import struct

from ecc_jax.decoding.decoder import Decoder, Traits, Tuning
from ecc_jax.decoding.state import Received, State


class OnHiddenBits(Decoder):
    """Steps a decoder of the extended code, and shows the code's own bits alone."""

    inner: Decoder = struct.field(default=None)

    @property
    def belief_is(self) -> str:
        return self.inner.belief_is

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    @property
    def tuning(self) -> Tuning:
        return self.inner.tuning

    def fixed_length(self) -> Decoder:
        return self.replace(early_exit=False, inner=self.inner.fixed_length())

    def remember(self, received: Received) -> State:
        unsent = (0, self.inner.code.n - self.code.n), (0, 0)
        signal, llr = jnp.pad(received.signal, unsent), jnp.pad(received.llr, unsent)
        return self.inner.init(Received(signal, llr, received.sigma))

    def step(self, state: State) -> State:
        whole = self.inner.step(state.memory._replace(done=state.done))
        return self.advance(state, whole.belief[: self.code.n], whole._replace(done=state.done))

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"hidden_bits": self.inner.code.n - self.code.n}
