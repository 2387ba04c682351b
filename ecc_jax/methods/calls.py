"""The network as a method calls it, and a cheap stand-in for finding out what a method does."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ecc_jax.errors import InputError
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.plugins import samples
from ecc_jax.shapes import Checks, Counts, Tree, Values, Words

MARK = "network call"
"""The name of a stand-in's outputs in a traced program."""


class Inputs(NamedTuple):
    """A network's arguments."""

    values: Words
    syndrome: Checks
    """True where a check fails."""
    condition: Counts | Values | None = None


class BoundNetwork:
    """The `network` that a hook is given, with its `weights`."""

    def __init__(self, network: Network, weights: Tree) -> None:
        self.network, self.weights = network, weights

    def __call__(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Words:
        """The outputs. Where they are logits, a positive one means that the bit was flipped."""
        inputs = checked(self.network, Inputs(values, syndrome, condition))
        return jnp.asarray(self.network.apply(self.weights, *inputs))

    def every_block(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Float[Array, "blocks n frames"]:
        """The outputs after each block."""
        inputs = checked(self.network, Inputs(values, syndrome, condition))
        return jnp.asarray(self.network.apply(self.weights, *inputs, method="every_block"))

    def averaged(self) -> "BoundNetwork":
        """In training with an `ema_decay`, the network with the moving average of its weights."""
        return BoundNetwork(self.network, self.weights["average"])


def _scrambled(inputs: Inputs) -> Words:
    """Outputs that depend on every input, and are the same in every release."""
    n, m = len(inputs.values), len(inputs.syndrome)
    phase = jnp.sin(np.arange(1, m + 1, dtype=np.float32)) @ inputs.syndrome
    phase += 0 if inputs.condition is None else inputs.condition
    place = np.arange(n, dtype=np.float32)[:, None]
    return 2 * jnp.sin(inputs.values + 0.3 * jnp.roll(inputs.values, 1, 0) + phase + place) - 1.5


class StandIn(BoundNetwork):
    """Takes the same calls as the network, and answers them by a plain function."""

    def __init__(self, network: Network, function: Callable[[Inputs], Words] = _scrambled) -> None:
        self.network, self._function = network, function

    @functools.cached_property
    def weights(self) -> Tree:  # type: ignore[override]
        """For a loss that reads them. Finding their shapes can take seconds."""
        return samples.seeded_like(weight_shapes(self.network))

    def __call__(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Words:
        inputs = checked(self.network, Inputs(values, syndrome, condition))
        return checkpoint_name(self._function(inputs), MARK)

    def every_block(
        self, values: Words, syndrome: Checks, condition: Counts | Values | None = None
    ) -> Float[Array, "blocks n frames"]:
        outputs = self(values, syndrome, condition)
        return jnp.broadcast_to(outputs, (self.network.depth, *outputs.shape))

    def averaged(self) -> BoundNetwork:
        return self


def checked(network: Network, inputs: Inputs) -> Inputs:
    """The inputs, unless the network would misread or ignore one."""
    code, (values, syndrome, condition) = network.config.code, inputs
    if (condition is None) != (network.condition == "none"):
        raise InputError(
            "the network takes a condition if, and only if, the method's `condition` is "
            f"'scalar' or 'count'; it is {network.condition!r}"
        )
    frames = jnp.shape(values)[-1]
    shapes = [jnp.shape(each) for each in inputs if each is not None]
    if shapes != (wanted := [(code.n, frames), (code.m, frames), (frames,)][: len(shapes)]):
        raise InputError(
            f"the network takes values [n, frames], a syndrome [m, frames] and any condition as "
            f"[frames]: {wanted}, not {shapes}"
        )
    if syndrome.dtype != bool:
        raise InputError(f"the syndrome must be True where a check fails, not {syndrome.dtype}")
    return Inputs(values.astype(jnp.float32), syndrome, condition)
