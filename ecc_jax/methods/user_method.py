"""A user's batch-first `loss` and `step` as a method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from ecc_jax import plugins
from ecc_jax.codes import Code
from ecc_jax.errors import InputError
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.methods.method import Method
from ecc_jax.plugins import Part
from ecc_jax.plugins.fields import supplied
from ecc_jax.shapes import Tree, Values, Words


class Batch(NamedTuple):
    """What a user's loss is given."""

    codewords: Int[Array, "frames n"]
    """Random, as 0 and 1."""
    signal: Float[Array, "frames n"]
    sigma: Values
    """The signal's noise level, at one of the `train_ebn0` values."""
    level: Values
    """Uniform on [0, 1), to choose a noise level of one's own by."""
    receive: Callable[[Values], Float[Array, "frames n"]]
    """The signal at other noise levels, with the same randomness."""
    key: Callable[[str], PRNGKeyArray]
    """By a name, a key for each frame that is independent of the channel."""


class BatchFirst(NamedTuple):
    """The network with its weights, as a user's method calls it."""

    bound: BoundNetwork
    part: Part

    @property
    def code(self) -> Code:
        """The code, with H in the form that the network is built on."""
        return self.bound.network.config.code

    @property
    def weights(self) -> Tree:
        """Flax's variables."""
        return self.bound.weights

    def __call__(
        self,
        values: Float[Array, "frames n"],
        syndrome: Shaped[Array, "frames m"],
        condition: Values | None = None,
    ) -> Float[Array, "frames n"]:
        """The outputs, for a value a bit, a syndrome of 0 and 1, and a scalar a frame."""
        if (condition is None) != (self.bound.network.condition == "none"):
            raise InputError(
                f"{self.part} must pass a condition if, and only if, it sets conditioned = True"
            )
        shapes = [jnp.shape(each) for each in (values, syndrome, condition) if each is not None]
        wanted = [(len(values), self.code.n), (len(values), self.code.m), (len(values),)]
        if shapes != wanted[: len(shapes)]:
            raise InputError(
                f"{self.part} must call the network with [frames, n], [frames, m] and, if any, a "
                f"condition [frames]: {wanted}, not {shapes}"
            )
        return self.bound(values.T, syndrome.T != 0, condition).T


class OwnMethod(Method):
    """Wraps an object or class with `loss(network, batch)` and `step(network, signal)`."""

    part: Part = supplied()

    skip_gain = 0.0
    believes_in_signal = True
    counts_calls = False

    @property
    def condition(self) -> str:
        return "scalar" if getattr(_object(self.part), "conditioned", False) else "none"

    @property
    def usual_iterations(self) -> int:
        return getattr(_object(self.part), "iterations", 1)

    def loss_terms(self, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
        def receive(sigma: Values) -> Float[Array, "frames n"]:
            return batch.received(jnp.broadcast_to(sigma, batch.level.shape))[0].T

        sigma, codewords = self.noise_level(batch), batch.codewords.T.astype(jnp.int32)
        given = Batch(codewords, receive(sigma), sigma, batch.level, receive, batch.key)
        with self.part.blamed(f"loss(network, batch of shape [frames, n] = {codewords.shape})"):
            losses = _object(self.part).loss(BatchFirst(network, self.part), given)
        self.part.check_shape("each frame's loss", losses, sigma.shape, "frames")
        return {"loss": losses}

    def step(
        self, network: BoundNetwork, state: tuple[Words, Values]
    ) -> tuple[tuple[Words, Values], Words]:
        step, signal = _object(self.part).step, state[0].T
        extra = {"sigma": state[1]} if "sigma" in plugins.parameters(step) else {}
        with self.part.blamed(f"step(network, signal of shape [frames, n] = {signal.shape})"):
            moved = step(BatchFirst(network, self.part), signal, **extra)
        self.part.check_shape("the next signal", moved, signal.shape, "frames, n")
        if not jnp.issubdtype(moved.dtype, jnp.floating):
            raise InputError(f"the step of {self.part} must return floats, negative for a 1")
        moved = moved.T.astype(jnp.float32)
        return (moved, state[1]), moved

    def check_settings(self) -> None:
        for name in ("loss", "step"):
            if not callable(getattr(_object(self.part), name, None)):
                raise InputError(f"{self.part} needs a {name} function")


@functools.lru_cache(maxsize=32)
def _object(part: Part) -> Any:
    with part.blamed("being made without arguments"):
        return part.value() if isinstance(part.value, type) else part.value
