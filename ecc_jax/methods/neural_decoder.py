"""The decoder of a trained network: its method's step, taken until no check fails."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from flax import struct

from ecc_jax import plugins
from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, static
from ecc_jax.decoding.state import Received, State
from ecc_jax.methods import probing
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.methods.method import Method
from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network
from ecc_jax.shapes import Tree


@dataclasses.dataclass(frozen=True)
class Origin:
    """How some weights were trained. All are equal, so that a grid's decoders compile once."""

    training: dict[str, Any] | None = dataclasses.field(default=None, compare=False)
    has_seen_the_code: bool | None = dataclasses.field(default=None, compare=False)
    """None unless the weights serve any code."""


class NeuralDecoder(Decoder):
    """Its memory is the method's state."""

    network: Network = static(None)
    weights: Tree = struct.field(default=None)
    chosen: Method = static(None)
    """The method, with the options that the decoder was made with."""
    origin: Origin = static(Origin())

    @property
    def method(self) -> Method:
        """The same, with the two options that any decoder can be given afterwards."""
        changes = {"iterations": self.iterations, "early_exit": self.early_exit}
        return dataclasses.replace(self.chosen, **changes)  # type: ignore[arg-type]

    @property
    def traits(self) -> Traits:
        needs_sigma = probing.step_cost(self.method, self.network).needs_sigma
        return Traits(needs_sigma, True, self.chosen.believes_in_signal)

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.network.lanes)

    @property
    def belief_is(self) -> str:
        if self.chosen.believes_in_signal:
            return "signal"
        return "llr" if self.chosen.believes_in_llrs else "ranking"

    def init(self, received: Received) -> State:
        state = super().init(received)
        return state._replace(belief=received.signal) if self.chosen.believes_in_signal else state

    def remember(self, received: Received) -> Tree:
        return probing.checked_start(self.method, self.network, received.signal, received.sigma)

    def step(self, state: State) -> State:
        network = BoundNetwork(self.network, self.weights)
        memory, belief = probing.checked_step(self.method, network, state.memory)
        return self.advance(
            state, belief, memory, probing.step_cost(self.method, self.network).calls
        )

    def describe(self) -> dict[str, Any]:
        settings, options = self.network.config.settings, self.method.recorded_options()
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.weights)]
        record = _of_own_parts(self.method, self.network) | {
            "kind": "network",
            "name": f"{settings.method} ({settings.backbone})",
            "method": settings.method,
            "backbone": settings.backbone,
            "num_layers": settings.num_layers,
            "width": settings.width,
            "parity_form": settings.parity_form,
            "compute_dtype": settings.compute_dtype,
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(self.weights["params"])),
            "weights": hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()[:16],
            "iterations": self.iterations,
        }
        if (is_seen := self.origin.has_seen_the_code) is not None:
            graph = f", {self.code.m} light checks" * (settings.parity_form == "light")
            name = f"{record['name']}, {'a seen' if is_seen else 'an unseen'} code{graph}"
            record |= {"name": name, "trained_on_this_code": is_seen}
        return record | options


@functools.lru_cache(maxsize=64)
def _of_own_parts(method: Method, network: Network) -> dict[str, Any]:
    names = network.config.settings.method, *method.recorded_options().values()
    if not any(map(plugins.is_reference, names)):
        return behaviour.fingerprint(network)
    if method.counts_calls:
        probing.check_apart(method, network)
    return behaviour.fingerprint(network) | probing.step_fingerprint(method, network)
