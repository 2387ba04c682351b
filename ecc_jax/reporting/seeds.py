"""Results of one decoder over several seeds: their mean, and paired differences."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from ecc_jax.errors import InputError, check_choice
from ecc_jax.plugins import edits
from ecc_jax.reporting import comparison, estimates, targets
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.reporting.markup import FORMATS, Table
from ecc_jax.results.intervals import Rate
from ecc_jax.results.measurements import METRICS, Measurements, Point


@dataclasses.dataclass
class MeanPoint(Point):
    """A point whose rates are geometric means over seeds; its counts are the first seed's."""

    by_seed: dict[int, dict[Hashable, Point]] = dataclasses.field(repr=False)
    """By the sweep's seed, and then by what tells apart the runs that share it."""

    def estimate(self, metric: str, other_point: "MeanPoint | None" = None) -> Estimate | None:
        """The mean -ln(rate), minus another's seed by seed; None if they have no seed in common."""

        def of(point: Point) -> Estimate:
            return Estimate.of_rate(getattr(point, metric))

        found = [
            [of(point) for point in runs.values()]
            if other_point is None
            else [
                of(one).minus(of(other))
                for one, other in _pairs(runs, other_point.by_seed.get(seed, {}))
            ]
            for seed, runs in self.by_seed.items()
        ]
        every = [each for of_seed in found for each in of_seed]
        shared = any(of_seed[1:] for of_seed in found)
        return estimates.mean(every, share_frames=shared) if every else None

    @property
    def ber(self) -> Rate:
        return self._rate("ber")

    @property
    def fer(self) -> Rate:
        return self._rate("fer")

    @property
    def message_ber(self) -> Rate:
        return self._rate("message_ber")

    def _rate(self, metric: str) -> Rate:
        found = self.estimate(metric)
        assert found
        return found.to_rate()


@dataclasses.dataclass
class Mean(Measurements):
    """Several runs of a decoder, which tables and plots show as they do one result."""

    runs: int = 1

    def required_ebn0(self, *, fer: float | None = None, ber: float | None = None) -> Estimate:
        """As a result's, with an interval over the seeds too."""
        return targets.required_ebn0(self, fer=fer, ber=ber)

    def to_json(self) -> dict[str, Any]:
        raise InputError("a mean over seeds is not a result file; save its runs' results")


def over_seeds(results: Sequence[Measurements]) -> Mean:
    """The mean of results that differ only in their seeds, for `table`, `plot` and `differences`.

    It is the mean of -ln(rate), with a 95% interval over the seeds and the frames, at the points
    that all of them have.
    """
    [group, *others] = comparison.groups(results, None)
    first, axis = results[0], comparison.shared_axis(results)
    if others or any(
        edits.agree(_but_weights(each), _but_weights(first)) is False for each in results
    ):
        raise InputError(f"the runs of {first.label} on {group.title} differ in more than the seed")
    if len({(result.seed, result.decoder.get("weights")) for result in results}) < len(results):
        raise InputError(f"one run of {first.label} on {group.title} was given twice")
    if names := unlike_settings(results):
        raise InputError(
            f"the runs of {first.label} on {group.title} differ in more than the seed: they were "
            f"trained with another {' and '.join(names)}"
        )
    runs: dict[int, dict[Hashable, Any]] = {}
    for result in results:
        alike, trained = runs.setdefault(result.seed, {}), (result.training or {}).get("seed")
        place = next(place for place in itertools.count() if (trained, place) not in alike)
        alike[trained, place] = comparison.by_level(result, axis)
    points: list[Point] = [
        MeanPoint(
            **vars(point),
            by_seed={seed: {key: it[key][level] for key in it} for seed, it in runs.items()},
        )
        for level, point in comparison.by_level(first, axis).items()
        if all(level in run for alike in runs.values() for run in alike.values())
    ]
    fields: Any = vars(first) | {"points": points, "runs": len(results)}
    return Mean(**fields)


def differences(
    means: Sequence[Mean],
    format: str = "terminal",
    *,
    metric: str = "ber",
    labels: Sequence[str] | None = None,
    math_labels: bool = False,
) -> str:
    """A table of each decoder's -ln(BER) minus the first one's on that code, seed by seed.

    Runs are paired by the seed of their sweep, and so met the same frames. The arguments are
    `table`'s, and `means` are what `over_seeds` returns.
    """
    check_choice("format", format, FORMATS)
    check_choice("metric", metric, METRICS)
    axis, rows = comparison.shared_axis(means), []
    levels = comparison.levels_of(means, axis)
    for group in comparison.groups(means, labels, **comparison.style_of(format, math_labels)):
        (base_label, base), *others = group.results.items()
        bases: Any = comparison.by_level(base, axis)
        for label, result in others:
            points: Any = comparison.by_level(result, axis)
            found = [
                points[level].estimate(metric, bases[level])
                if level in points and level in bases
                else None
                for level in levels
            ]
            cells = [each.shown("+.2f") if each else "-" for each in found]
            rows.append([group.title, label, base_label, *cells])
    header = ["code", "decoder", "minus", *map(axis.shown, levels)]
    note = (
        f"Cells are differences in -ln({comparison.metric_name(metric)}) between runs of the same "
        "seed on the same frames, with 95% intervals; above 0, the decoder is the better one."
    )
    alone = "With one seed, an interval covers the frames alone, and not the training."
    notes = [note] + [alone] * any(mean.runs == 1 for mean in means)
    return FORMATS[format](Table(header, rows, notes, text_columns=3))


def unlike_settings(results: Sequence[Measurements]) -> list[str]:
    """The settings other than the seed in which their trainings are known to differ."""
    known = [result.training for result in results if result.training is not None]
    names = sorted({name for training in known for name in training} - {"seed", "best_step"})
    return [name for name in names if any(each.get(name) != known[0].get(name) for each in known)]


def _pairs(
    ours: Mapping[Hashable, Point], others: Mapping[Hashable, Point]
) -> Iterable[tuple[Point, Point]]:
    """Runs on the same frames, by their training's seed. A lone one meets each of the others."""
    if 1 in (len(ours), len(others)):
        return itertools.product(ours.values(), others.values())
    return [(ours[key], others[key]) for key in ours if key in others]


def _but_weights(result: Measurements) -> dict[str, Any]:
    def without(record: dict[str, Any]) -> dict[str, Any]:
        return record | {"weights": None, "inner": "inner" in record and without(record["inner"])}

    return without(result.decoder) | {"label": result.label, "estimator": result.estimator}
