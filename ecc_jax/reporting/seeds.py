"""Results of one decoder over several seeds: their mean, and paired differences."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ecc_jax.errors import InputError, check_choice
from ecc_jax.parts import fingerprints
from ecc_jax.reporting import comparison, estimates
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.reporting.markup import FORMATS, Table
from ecc_jax.simulation.intervals import Rate
from ecc_jax.simulation.measurements import METRICS, Measurements, Point


@dataclasses.dataclass
class MeanPoint(Point):
    """A point whose rates are geometric means over seeds; its counts are the first seed's."""

    by_seed: dict[tuple[int, int], Point] = dataclasses.field(repr=False)
    """By the sweep's seed, and the run's place among those that share it."""

    def estimate(self, metric: str, less: "MeanPoint | None" = None) -> Estimate | None:
        """The mean -ln(rate), less another's seed by seed; None if they have no seed in common."""
        found = {}
        for key, point in self.by_seed.items():
            own = Estimate.of_rate(getattr(point, metric))
            if less is None:
                found[key] = own
            elif key in less.by_seed:
                found[key] = own.minus(Estimate.of_rate(getattr(less.by_seed[key], metric)))
        shared = any(place for _, place in found)
        return estimates.mean(list(found.values()), share_frames=shared) if found else None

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

    def to_json(self) -> dict[str, Any]:
        raise InputError("a mean over seeds is not a result file; save its runs' results")


def over_seeds(results: Sequence[Measurements]) -> Mean:
    """The mean of results that differ only in their seeds, for `table`, `plot` and `differences`.

    It is the mean of -ln(rate), with Student's 95% interval over the seeds, at the points that
    all of them have.
    """
    [group, *others] = comparison.groups(results, None)
    first, axis = results[0], comparison.shared_axis(results)
    if others or any(
        fingerprints.agree(_but_weights(each), _but_weights(first)) is False for each in results
    ):
        raise InputError(f"the runs of {first.label} on {group.title} differ in more than the seed")
    if len({(result.seed, result.decoder.get("weights")) for result in results}) < len(results):
        raise InputError(f"one run of {first.label} on {group.title} was given twice")
    seen: Counter[int] = Counter()
    runs = {}
    for result in results:
        runs[result.seed, seen[result.seed]] = comparison.by_level(result, axis)
        seen[result.seed] += 1
    points: list[Point] = [
        MeanPoint(**vars(point), by_seed={key: run[level] for key, run in runs.items()})
        for level, point in comparison.by_level(first, axis).items()
        if all(level in run for run in runs.values())
    ]
    fields: Any = vars(first) | {"points": points, "runs": len(results)}
    return Mean(**fields)


def differences(
    means: Sequence[Mean],
    format: str = "terminal",
    *,
    metric: str = "ber",
    labels: Sequence[str] | None = None,
) -> str:
    """A table of each decoder's -ln(BER) less the first one's on that code, seed by seed.

    Runs are paired by the seed of their sweep, and so met the same frames. The arguments are
    `table`'s, and `means` are what `over_seeds` returns.
    """
    check_choice("format", format, FORMATS)
    check_choice("metric", metric, METRICS)
    axis, rows = comparison.shared_axis(means), []
    levels = comparison.levels_of(means, axis)
    for group in comparison.groups(means, labels):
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
    header = ["code", "decoder", "less", *map(axis.shown, levels)]
    note = (
        f"Cells are differences in -ln({comparison.metric_name(metric)}) between runs of the same "
        "seed on the same frames, with 95% intervals; above 0, the decoder is the better one."
    )
    alone = "With one seed, an interval covers the frames alone, and not the training."
    notes = [note] + [alone] * any(mean.runs == 1 for mean in means)
    return FORMATS[format](Table(header, rows, notes, text_columns=3))


def _but_weights(result: Measurements) -> dict[str, Any]:
    def without(record: dict[str, Any]) -> dict[str, Any]:
        return record | {"weights": None, "inner": "inner" in record and without(record["inner"])}

    return without(result.decoder) | {"label": result.label, "estimator": result.estimator}
