"""Error rates during a run, always on the same frames, and the best weights by them."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecc_jax.classical.wrappers import WRAPPER_OPTIONS
from ecc_jax.codes import Code
from ecc_jax.errors import InputError
from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.runtime import storage
from ecc_jax.settings import Settings
from ecc_jax.shapes import Tree
from ecc_jax.sweeps.sweep import sweep
from ecc_jax.training import snapshots
from ecc_jax.training.metrics import Row

SEED = 2**32 - 1
"""Of the frames. It is no run's own, so that runs can be compared."""
FILE = "best.npz"
_ROUNDING = 1e-4
"""Of a BER in the metrics' file."""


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
    """The BER and FER of its decoder without any retries, on the channel of the training.

    With several codes they are the means over those trained on, and each code has its BER too.
    """
    blueprint = trained.network.blueprint
    seen, unseen = (
        {code: _of_one(trained.on(code)) for code in part}
        for part in (blueprint.codes, blueprint.held_out)
    )
    ber, fer = np.mean([*seen.values()], axis=0).tolist()
    rates = {"validation_ber": ber, "validation_fer": fer}
    if unseen or blueprint.others:
        for kind, found in (("validation", seen), ("held_out", unseen)):
            rates |= {f"{kind}_ber_{column_name(code)}": found[code][0] for code in found}
    return rates


def column_name(code: Code) -> str:
    """What stands for a code in a column's or a file's name."""
    return re.sub(r"\W", "_", code.name)


def _of_one(trained: Model) -> tuple[float, float]:
    settings, channel = trained.settings, trained.network.blueprint.channel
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


def save(workdir: storage.Location, best: Best) -> None:
    """Replaces the workdir's best weights."""
    snapshots.save(workdir / FILE, best.weights, step=best.step, ber=best.ber)


def restore(workdir: storage.Location, network: Network, rows: Sequence[Row]) -> Best | None:
    """What `save` wrote, if anything. The metrics' rows tell whether it should be there."""
    if not network.blueprint.settings.keep_best:
        return None
    best, why = None, "is missing"
    try:
        if (workdir / FILE).exists():
            best, why = Best(*snapshots.restore(workdir / FILE, network, "step", "ber")), "was lost"
    except InputError:
        storage.read_bytes(workdir / FILE)  # A file that cannot be read is not damaged.
        why = "is damaged"
    step, ber = _least(rows)
    if ber < (best.ber if best else math.inf) * (1 - _ROUNDING):
        warnings.warn(
            f"the best weights, of step {step}, are gone, since {workdir / FILE} {why}; the model "
            f"has {f'those of step {best.step}' if best else 'the last ones'} instead",
            stacklevel=2,
        )
    return best


def is_the_best(trained: Model) -> bool:
    """Whether its weights are those of its run's least validation BER."""
    return trained.settings.keep_best and trained.step == _least(trained.metrics)[0]


def _least(rows: Sequence[Row]) -> tuple[int, float]:
    """The last step of the least validation BER, and that BER."""
    found = [(int(row["step"]), row["validation_ber"]) for row in rows if "validation_ber" in row]
    return min(found[::-1], key=lambda pair: pair[1], default=(0, math.inf))
