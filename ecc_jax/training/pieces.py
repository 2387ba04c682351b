"""The pure pieces of training, for a loop of one's own."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax import storage
from ecc_jax.codes import Code
from ecc_jax.config import presets
from ecc_jax.config.run import RunConfig
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods import building
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.models.model import Model
from ecc_jax.networks import statistics
from ecc_jax.networks.network import Network
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree
from ecc_jax.training import step
from ecc_jax.training.plan import plan


@dataclasses.dataclass(frozen=True)
class Pieces:
    """What `pieces` returns. Each method is pure, and works under `jit`, `vmap` and `grad`.

    The weights are Flax's variables. Give your optimiser `weights["params"]`: some networks keep
    other variables beside those, which are not trained.
    """

    network: Network = dataclasses.field(repr=False)
    options: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    @isolation.usual_arithmetic()
    def init(self, key: PRNGKeyArray) -> Tree:
        """Fresh weights."""
        return jax.jit(functools.partial(step.first_weights, self.network))(isolation.own_key(key))

    @isolation.usual_arithmetic()
    def batch(self, key: PRNGKeyArray, frames: int | None = None) -> Draw:
        """The randomness of so many frames, or of `batch_size`; the loss picks their noise level.

        It has `codewords` as `[n, frames]`, and `received(sigma)[0]` is their signal.
        """
        frames = self.network.config.settings.batch_size if frames is None else frames
        check_count("frames", frames, 1)
        return building.batch_of(
            self.network.config, jax.random.split(isolation.own_key(key), frames)
        )

    def loss(self, weights: Tree, batch: Draw, average: Tree | None = None) -> Float[Array, ""]:
        """The method's mean loss, in training mode. ECCFM's moving-average loss takes `average`."""
        fixed = {name: jax.lax.stop_gradient(weights[name]) for name in weights.keys() - {"params"}}
        return self._loss(weights | fixed, batch, average)

    def with_statistics(self, weights: Tree, batch: Draw) -> Tree:
        """The weights, with any batch statistics of your module moved on by this batch."""
        return statistics.moved(weights, jax.grad(self._loss)(weights, batch, None))[0]

    def model(self, weights: Tree, step: int = 0) -> Model:
        """The model with these weights, whose `decoder()` is pure too."""
        settings = self.network.config.settings.changed(steps=max(step, 1))
        return Model(self.network.with_settings(settings), weights, step, options=self.options)

    @isolation.usual_arithmetic()
    def _loss(self, weights: Tree, batch: Draw, average: Tree | None) -> Float[Array, ""]:
        average = jax.lax.stop_gradient(weights if average is None else average)
        weights = self.network.in_training(weights, average, batch.key("dropout"))
        losses = building.losses(BoundNetwork(self.network, weights), batch)
        return jnp.sum(losses) / len(batch.level)


@isolation.usual_settings()
def pieces(
    code: Code | storage.PathLike | None = None, *, preset: str | None = None, **settings: Any
) -> Pieces:
    """The weights, batches, loss and model that `train` would use with the same arguments."""
    job = plan(RunConfig(code, presets.read(preset), settings))
    if job.network.config.others:
        raise InputError("pieces takes one code; with shared weights, make those of each in turn")
    if job.dataset:
        raise InputError("pieces draws fresh frames, so it takes no data; use train")
    return Pieces(job.network, dict(job.options))
