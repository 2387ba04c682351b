"""The outcome of a sweep, and its file."""

import dataclasses
import importlib.metadata
import math
import warnings
from collections import defaultdict
from typing import Any, Self

from ecc_jax import channels, storage
from ecc_jax.channels import axes
from ecc_jax.errors import InputError
from ecc_jax.results.estimators import ESTIMATORS, Plain
from ecc_jax.results.intervals import Rate
from ecc_jax.results.tally import StoppingRule, Tally
from ecc_jax.storage import documents
from ecc_jax.version import __version__

UNFINISHED = "unfinished"
_MOST_COUNTED_STEPS = 255
METRICS = ("ber", "fer", "message_ber")


@dataclasses.dataclass
class Point:
    """One point of a sweep. Each rate has an `estimate` and a 95% interval, `low` to `high`."""

    ebn0_db: float
    """On the erasure channel, only what its frames are drawn by."""
    stop_reason: str
    """One of min_frame_errors, max_frames and unfinished."""
    rule: StoppingRule = dataclasses.field(repr=False)
    tallies: list[Tally] = dataclasses.field(repr=False)
    estimator: Plain = dataclasses.field(repr=False)
    k: int = dataclasses.field(repr=False)
    level: float
    """Its value on the axis that was swept."""

    @property
    def frames(self) -> int:
        """Frames simulated."""
        return sum(tally.frames for tally in self.tallies)

    @property
    def frame_errors(self) -> int:
        """Frame errors seen. Under the stratified estimator they do not weigh alike."""
        return sum(tally.errors for tally in self.tallies)

    @property
    def bit_errors(self) -> int:
        """Wrong code bits seen."""
        return sum(size * count for tally in self.tallies for size, count in tally.bursts.items())

    @property
    def ber(self) -> Rate:
        """The error rate over all n code bits, as the papers report it."""
        return self.estimator.rate(self.tallies, lambda tally: tally.bursts, self.estimator.n)

    @property
    def message_ber(self) -> Rate:
        """The error rate over the k message bits."""
        return self.estimator.rate(self.tallies, lambda tally: tally.message_bursts, self.k)

    @property
    def fer(self) -> Rate:
        """The rate of frames with a wrong code bit."""
        return self.estimator.frame_rate(self.tallies, lambda tally: tally.errors)

    @property
    def message_fer(self) -> Rate:
        """The rate of frames with a wrong message bit."""
        return self.estimator.frame_rate(self.tallies, lambda tally: tally.message_bursts.total())

    @property
    def ml_bound(self) -> Rate:
        """A lower bound on the FER of any decoder: errors that ML would make too."""
        return self.estimator.frame_rate(self.tallies, lambda tally: tally.ml_errors)

    @property
    def mean_steps(self) -> float:
        """Network calls, blocks or iterations a frame, counting frames that needed none."""
        weigh = self.estimator.probability
        return sum(
            weigh(tally) * tally.steps / tally.frames for tally in self.tallies if tally.frames
        )

    @property
    def exit_steps(self) -> dict[int, float]:
        """The share of frames that stopped after each number of steps; 255 means 255 or more."""
        shares: dict[int, float] = defaultdict(float)
        for tally in self.tallies:
            for steps, count in tally.exit_steps.items():
                shares[steps] += self.estimator.probability(tally) * count / tally.frames
        shares[0] = max(1 - sum(share for steps, share in shares.items() if steps), 0.0)
        return dict(sorted(shares.items()))

    @property
    def spread_of_steps(self) -> float:
        """The standard deviation of the steps that a frame takes; NaN if some took 255 or more."""
        shares, mean = self.exit_steps, self.mean_steps
        variance = sum(share * (steps - mean) ** 2 for steps, share in shares.items())
        return math.nan if shares.get(_MOST_COUNTED_STEPS) else math.sqrt(variance)

    def to_json(self) -> dict[str, Any]:
        """The figures, followed by the raw counts that they come from."""
        names = "frames", "frame_errors", "bit_errors"
        document = {name: getattr(self, name) for name in names}
        for name in ("ber", "fer", "message_ber", "message_fer", "ml_bound"):
            rate: Rate = getattr(self, name)
            # An upper bound in place of 0 would be no lower bound on ML.
            document[name] = rate.estimate if name == "ml_bound" else rate.reported
            document[f"{name}_interval"] = [rate.low, rate.high]
        return document | {
            "is_upper_bound": self.fer.is_upper_bound,
            "mean_steps": self.mean_steps,
            "stop_reason": self.stop_reason,
            "rule": dataclasses.asdict(self.rule),
            "streams": [tally.to_json() for tally in self.tallies],
        }


@dataclasses.dataclass
class Measurements:
    """A decoder's error rates on a code: all of a `Result` but the ways to show it."""

    code: dict[str, Any]
    decoder: dict[str, Any]
    channel: str
    fading_known: bool
    estimator: str
    seed: int
    points: list[Point] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    compile_seconds: float = 0.0
    versions: dict[str, str] = dataclasses.field(default_factory=dict)
    gaussian_llr: bool = False
    channel_digest: str | None = None
    modulation: str = "bpsk"
    axis: str = axes.EBN0.name
    """What was swept: ebn0_db, esn0_db or probability."""
    first_format: int = documents.FORMATS["result"]
    """That of the release which counted its first frames."""
    earlier_versions: list[dict[str, str]] = dataclasses.field(default_factory=list)
    """Those that added frames before `versions` did, the oldest first."""
    channel_source: str | None = None
    training: dict[str, Any] | None = None
    """A network's seed, and those of its settings that are not the defaults."""
    flops_a_step: float | None = None
    """Of one frame, if they were counted."""
    assumed_ebn0_offset: float = 0.0
    """How many dB too high an Eb/N0 the decoder was told."""

    @property
    def link(self) -> str:
        """The channel, and the modulation unless it is BPSK."""
        return self.channel if self.modulation == "bpsk" else f"{self.modulation}, {self.channel}"

    @property
    def has_ebn0(self) -> bool:
        """Whether its points have an Eb/N0, as those of an erasure channel do not."""
        return not channels.CHANNELS.get(self.channel, channels.AWGN).erases

    @property
    def label(self) -> str:
        """The decoder's name, what it knew of the channel, and whether its run had ended."""
        knew = ", fading known" * self.fading_known + ", Gaussian LLRs" * self.gaussian_llr
        told = f", told {self.assumed_ebn0_offset:+g} dB" * bool(self.assumed_ebn0_offset)
        # The bits of a symbol are not independent, so the likeliest word by their LLRs is not ML's.
        is_ml = self.decoder.get("near_ml") or self.decoder.get("kind") == "ml"
        told += ", on bit-wise LLRs" * bool(is_ml and channels.MODULATIONS[self.modulation] > 2)
        training = self.training or {}
        if "planned_steps" in training:
            told += f", at step {training['steps']:,} of {training['planned_steps']:,}"
        return str(self.decoder["name"]) + knew + told

    def at(self, level: float | None = None, *, ebn0_db: float | None = None) -> Point:
        """The point at a value of the axis that was swept, or at an Eb/N0."""
        axis, wanted = (axes.AXES[self.axis], level) if ebn0_db is None else (axes.EBN0, ebn0_db)
        if wanted is None:
            raise InputError(f"at needs a value of {axis.title}")
        for point in self.points:
            if self.place_of(point)[axis.name] == axes.rounded(wanted, axis):
                return point
        raise KeyError(f"the result has no point at {axis.shown(wanted)}")

    def place_of(self, point: Point) -> dict[str, Any]:
        """A point's Eb/N0, if it has one, and its value on the axis that was swept."""
        return {"ebn0_db": point.ebn0_db if self.has_ebn0 else None, self.axis: point.level}

    def new_point(self, level: float, rule: StoppingRule) -> Point:
        """A point without frames; not yet among `points`."""
        rate = self.code["rate"]
        ebn0_db = round(
            float(axes.AXES[self.axis].ebn0(level, rate, self.channel, self.modulation)), 6
        )
        estimator = ESTIMATORS[self.estimator](self.code["n"], channels.noise_sigma(ebn0_db, rate))
        streams = estimator.streams()
        return Point(ebn0_db + 0.0, UNFINISHED, rule, streams, estimator, self.code["k"], level)

    def note_versions(self) -> None:
        """Records that today's packages add frames, and keeps the versions that did before."""
        now = package_versions()
        if self.versions and self.versions != now:
            self.earlier_versions = [*self.earlier_versions, self.versions]
            if (before := self.versions.get("jax", now["jax"])) != now["jax"]:
                warnings.warn(
                    f"this sweep's frames so far ran under jax {before}, and go on under "
                    f"{now['jax']}, whose rounding may tip a rare frame; the result records both",
                    stacklevel=5,
                )
        self.versions = now

    def to_json(self) -> dict[str, Any]:
        """The result file's content."""
        points = [self.place_of(point) | point.to_json() for point in self.points if point.frames]
        return documents.heading("result") | vars(self) | {"points": points}

    def save(self, path: storage.PathLike) -> None:
        """Writes the result file atomically."""
        storage.write_json(path, self.to_json())

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        """The inverse of `to_json`; the figures are worked out again from the counts."""
        names = {field.name for field in dataclasses.fields(cls)} & document.keys()
        result = cls(**{name: document[name] for name in names})
        result.points = []
        for stored in document["points"]:
            point = result.new_point(float(stored[result.axis]), StoppingRule(**stored["rule"]))
            point.stop_reason = str(stored["stop_reason"])
            point.tallies = [Tally.from_json(stream) for stream in stored["streams"]]
            if (point.frames, point.bit_errors) != (stored["frames"], stored["bit_errors"]):
                raise InputError(f"the counts at {point.level:g} disagree with each other")
            result.points.append(point)
        for part in (result.code, result.decoder):
            part["name"] = str(part["name"])
        result.first_format = int(result.first_format)
        result.flops_a_step = None if result.flops_a_step is None else float(result.flops_a_step)
        result.assumed_ebn0_offset = float(result.assumed_ebn0_offset)
        result.training = None if result.training is None else dict(result.training)
        return result


def package_versions() -> dict[str, str]:
    """The versions that decide which frames a seed gives and how they are decoded."""
    return {"ecc_jax": __version__} | {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "flax", "numpy")
    }
