"""A sweep's counts, as Python integers that cannot overflow."""

import dataclasses
from collections import Counter
from typing import Any

from ecc_jax.errors import InputError, check_count

_HISTOGRAMS = ("bursts", "message_bursts", "exit_steps")


@dataclasses.dataclass
class Tally:
    """What happened to frames 0 .. `frames` - 1 of one stream of random frames."""

    least_score: int = 0
    most_score: int = 0
    """A stratum's band of scores; both are 0 for the channel as it is."""
    pilot: bool = False
    """Whether the frames only steer the allocation, and stay out of the estimate."""
    frames: int = 0
    planned: int = 0
    """The number of frames at which the point's stopping rule is next consulted."""
    steps: int = 0
    ml_errors: int = 0
    """Errors that ML would make too. A file calls them `likelier`, as the word decided was."""
    bursts: Counter[int] = dataclasses.field(default_factory=Counter)
    """Frames by their number of wrong code bits, from 1."""
    message_bursts: Counter[int] = dataclasses.field(default_factory=Counter)
    exit_steps: Counter[int] = dataclasses.field(default_factory=Counter)

    @property
    def errors(self) -> int:
        """Frames with a wrong bit."""
        return self.bursts.total()

    def to_json(self) -> dict[str, Any]:
        """Plain values; the histograms' keys become strings."""
        histograms = {
            name: {str(key): count for key, count in sorted(getattr(self, name).items())}
            for name in _HISTOGRAMS
        }
        values = vars(self) | histograms
        return {"likelier" if name == "ml_errors" else name: values[name] for name in values}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Tally":
        """The inverse of `to_json`."""
        histograms: dict[str, Any] = {
            name: Counter({int(key): count for key, count in values[name].items()})
            for name in _HISTOGRAMS
        }
        counts = {name: values[name] for name in values.keys() - {"likelier"}}
        tally = cls(**counts | histograms, ml_errors=values["likelier"])
        for name in ("least_score", "most_score", "frames", "planned", "steps", "ml_errors"):
            check_count(name, getattr(tally, name), 0)
        for name, histogram in histograms.items():
            if histogram.total() > tally.frames or min(histogram.values(), default=0) < 0:
                raise InputError(f"{name} does not fit the number of frames")
        return tally


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    """A point stops with enough frames and enough errors, or at the most frames."""

    min_frame_errors: int
    min_frames: int
    max_frames: int

    def __post_init__(self) -> None:
        check_count("min_frame_errors", self.min_frame_errors, 0)
        check_count("min_frames", self.min_frames, 0)
        check_count("max_frames", self.max_frames, 1)

    def verdict(self, frames: int, precise_enough: bool) -> str | None:
        """Why a point stops here, or None if it goes on."""
        if precise_enough and frames >= max(min(self.min_frames, self.max_frames), 1):
            return "min_frame_errors"
        return "max_frames" if frames >= self.max_frames else None
