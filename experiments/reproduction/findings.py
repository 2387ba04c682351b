"""What an experiment found: figures by code, decoder, quantity, level and step, for each seed."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

from ecc_jax.reporting import estimates
from ecc_jax.reporting.estimates import Estimate

FULL, NARROWER = "the paper's network at its size", "a narrower network"
TOY, BASELINES = "a toy", "baselines alone"
SCOPES = FULL, NARROWER, TOY, BASELINES
LEARNING = "-ln(BER) in training"
"""The quantity of a learning curve, whose steps are training frames."""
TIMES = (
    "microseconds a frame in bulk",
    "frames a second",
    "seconds for 1,000 steps",
    "minutes of training",
)


class Key(NamedTuple):
    """One cell of a table, or one point of a curve."""

    code: str
    decoder: str
    variant: str
    """What follows " / " in the decoder's label."""
    quantity: str
    level: float | None
    step: float | None

    @property
    def arm(self) -> tuple[str, str, str]:
        """The decoder that it is of, on its code."""
        return self.code, self.decoder, self.variant

    @property
    def is_a_log(self) -> bool:
        """Whether its quantity is -ln of an error rate."""
        return self.quantity.startswith("-ln")


DIMENSIONS = Key._fields


class Standing(NamedTuple):
    """How near one decoder on one code comes to the paper's."""

    scope: str
    """Of its network. A classical decoder has none, and is always a baseline."""
    is_subject: bool = False
    """Whether it is the paper's own decoder, and not one that the paper compares with."""
    training: str = ""
    """What tells its training from others; empty where there was none."""
    frames: int = 0
    their_frames: int = 0
    """How many it trained on, and how many the paper's did."""
    differences: str = ""
    seeds: int = 1
    has_diverged: bool = False
    """With any seed. The mean of the others would flatter it."""

    @property
    def has_full_budget(self) -> bool:
        """Whether it had all that the paper's had."""
        return self.scope in (FULL, BASELINES) and self.frames >= self.their_frames


@dataclasses.dataclass
class Findings:
    """Ours by seed, and for the same cells the paper's and a third party's."""

    ours: dict[Key, dict[int, Estimate]] = dataclasses.field(default_factory=dict)
    theirs: dict[Key, float] = dataclasses.field(default_factory=dict)
    reruns: dict[Key, float] = dataclasses.field(default_factory=dict)
    undecoded: dict[Key, float] = dataclasses.field(default_factory=dict)
    """What hard decisions score in the cells of error rates."""
    platform: str | None = None
    """Of the devices that measured: cpu, gpu or tpu, if that is known."""
    arms: dict[tuple[str, str, str], Standing] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    """What came up in measuring."""
    versions: dict[str, str] | None = None
    """Of the packages that measured, if that was not just now."""

    def standing(self, key: Key) -> Standing:
        """That of the cell's decoder."""
        return self.arms.get(key.arm, Standing(BASELINES))

    def mean(self, key: Key) -> Estimate:
        """Our figure over the seeds."""
        return estimates.mean(list(self.ours[key].values()), are_logs=key.is_a_log)


def varying(keys: Iterable[Key], among: Iterable[str] = DIMENSIONS) -> list[str]:
    """Those dimensions on which the keys differ."""
    keys = list(keys)
    return [name for name in among if len({getattr(key, name) for key in keys}) > 1]


def caption(key: Key, dimensions: Iterable[str]) -> str:
    """The key's values on some dimensions, in words."""
    return ", ".join(filter(None, (_shown(name, getattr(key, name)) for name in dimensions)))


def _shown(dimension: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:g} dB" if dimension == "level" else f"step {value:g}"
