"""Error rates during a run, always on the same frames, and the best weights by them."""

from typing import Any, NamedTuple

from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runtime import storage
from ecc_jax.settings import Settings
from ecc_jax.shapes import Tree
from ecc_jax.sweeps.sweep import sweep
from ecc_jax.training import snapshots

SEED = 2**32 - 1
"""Of the frames. It is no run's own, so that runs can be compared."""
FILE = "best.npz"


class Best(NamedTuple):
    """The weights of the least validation BER so far."""

    weights: Tree
    step: int
    ber: float


def is_due(settings: Settings, step: int) -> bool:
    """Whether this step is validated."""
    period = settings.validate_every
    return period > 0 and (step % period == 0 or step == settings.steps)


def measure(trained: Model) -> dict[str, float]:
    """The BER and FER of the method's usual decoder, on the channel of the training."""
    settings, channel = trained.settings, trained.network.blueprint.channel
    chances = settings.train_probability
    level: Any = {"probability": chances[0]} if chances else {"ebn0_db": settings.validation_ebn0}
    [point] = sweep(
        trained.decoder(),
        **level,
        min_frames=settings.validation_frames,
        max_frames=settings.validation_frames,
        channel=channel.part or channel.name,
        modulation=settings.modulation,
        seed=SEED,
    ).points
    return {"validation_ber": point.ber.estimate, "validation_fer": point.fer.estimate}


def save(workdir: storage.Location, best: Best) -> None:
    """Replaces the workdir's best weights."""
    snapshots.save(workdir / FILE, best.weights, step=best.step, ber=best.ber)


def restore(workdir: storage.Location, network: Network) -> Best | None:
    """What `save` wrote, if anything."""
    if not network.blueprint.settings.keep_best or not (workdir / FILE).exists():
        return None
    return Best(*snapshots.restore(workdir / FILE, network, "step", "ber"))
