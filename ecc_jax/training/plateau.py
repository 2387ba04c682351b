"""Noticing a run that has learned nothing: its loss is no lower than a constant output's."""

import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecc_jax.config.settings import Hyperparameters
from ecc_jax.methods import building
from ecc_jax.methods.batches import StoredFrames
from ecc_jax.methods.calls import StandIn
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices
from ecc_jax.training.datasets import Dataset

_FIRST_CHECK = 100, 1000
"""A fifth of the run, kept within these steps. SB-ECC's own code idles for about 700."""
_MARGIN = 0.95
_SAMPLED_BITS = 2**18


class Watch:
    """Warns at an early step, at each doubling of it and at the end, while the loss is stuck."""

    def __init__(self, network: Network, whose: str = "", dataset: Dataset | None = None) -> None:
        self._network, self._steps = network, network.config.settings.steps
        self._whose, self._dataset = whose, dataset
        self._due = min(max(self._steps // 5, _FIRST_CHECK[0]), _FIRST_CHECK[1])
        self._total, self._count = 0.0, 0

    def record(self, step: int, count: int, total: float) -> None:
        """Takes the summed loss of the `count` steps up to `step`."""
        due = max(min(self._due, self._steps), _FIRST_CHECK[0])
        if step > 0.75 * due:
            self._total, self._count = self._total + total, self._count + count
        # A resumed run starts with calls too short to judge by.
        if step < due or self._count < _FIRST_CHECK[0] // 4:
            return
        loss, constant = self._total / self._count, constant_loss(self._network, self._dataset)
        self._due, self._total, self._count = 2 * step, 0.0, 0
        if loss > _MARGIN * constant:
            warnings.warn(
                f"{self._whose}at step {step:,} the loss, {loss:.3g}, is still at the level of a "
                f"constant predictor ({constant:.3g}), so the network is not learning yet; if that "
                "lasts, try another initialization or learning_rate",
                stacklevel=2,
            )


def constant_loss(network: Network, dataset: Dataset | None = None) -> float:
    """The least loss that one output for all bits reaches, on a sample of the training data."""
    least = devices.jit(_least_loss, static_argnums=0)
    hyperparameters, networks = (
        network.config.settings.hyperparameters(),
        network.shape().on_each_code(),
    )
    sample = network.config.settings.changed(batch_size=_SAMPLED_BITS // network.config.code.n)
    frames = dataset and jax.tree.map(lambda it: it[0], dataset.of_steps(sample, 0, 1))
    return sum(float(least(each, hyperparameters, frames)) for each in networks) / len(networks)


def _least_loss(
    network: Network, hyperparameters: Hyperparameters, frames: StoredFrames | None
) -> Float[Array, ""]:
    config = network.config
    keys = jax.random.split(jax.random.key(0), _SAMPLED_BITS // config.code.n)
    batch = building.batch_of(config, keys, hyperparameters, frames)

    def loss_of(output: Float[Array, ""]) -> Float[Array, ""]:
        constant = StandIn(network, lambda inputs: jnp.full_like(inputs.values, output))
        return jnp.sum(building.losses(constant, batch)) / len(batch.level)

    return jnp.min(jax.lax.map(loss_of, jnp.arange(-8, 0.1, 0.25, jnp.float32)))
