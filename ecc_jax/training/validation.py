"""Error rates during a run, always on the same frames."""

from typing import Any

import numpy as np

from ecc_jax.classical.wrappers import WRAPPER_OPTIONS
from ecc_jax.config.networks import column_name
from ecc_jax.config.settings import Settings
from ecc_jax.models.model import Model
from ecc_jax.simulation.sweep import sweep

SEED = 2**32 - 1
"""Of the frames. It is no run's own, so that runs can be compared."""


def is_due(settings: Settings, step: int) -> bool:
    """Whether this step is validated."""
    period = settings.validate_every
    return period > 0 and (step % period == 0 or step == settings.steps)


def measure(trained: Model) -> dict[str, float]:
    """The BER and FER of its decoder without any retries, on the channel of the training.

    With several codes they are the means over those trained on, and each code has its BER too.
    """
    config = trained.network.config
    seen, unseen = (
        {code: _of_one(trained.on(code)) for code in part}
        for part in (config.codes, config.held_out)
    )
    ber, fer = np.mean([*seen.values()], axis=0).tolist()
    rates = {"validation_ber": ber, "validation_fer": fer}
    if unseen or config.others:
        for kind, found in (("validation", seen), ("held_out", unseen)):
            rates |= {f"{kind}_ber_{column_name(code)}": found[code][0] for code in found}
    return rates


def _of_one(trained: Model) -> tuple[float, float]:
    settings, channel = trained.settings, trained.network.config.channel
    chances = settings.train_probability
    level: Any = {"probability": chances[0]} if chances else {"ebn0_db": settings.validation_ebn0}
    [point] = sweep(
        trained.decoder(**dict.fromkeys(WRAPPER_OPTIONS)),
        **level,
        min_frames=settings.validation_frames,
        max_frames=settings.validation_frames,
        channel=channel.part or channel.name,
        modulation=settings.modulation,
        seed=SEED,
    ).points
    return point.ber.estimate, point.fer.estimate
