"""Results as tables: many side by side in the papers' layout, or one in full."""

import math
from collections.abc import Collection, Sequence

from ecc_jax.channels import axes
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import comparison
from ecc_jax.reporting.markup import FORMATS, Table
from ecc_jax.reporting.seeds import Mean
from ecc_jax.runtime import display
from ecc_jax.simulation.intervals import Rate
from ecc_jax.simulation.measurements import METRICS, Measurements


def table(
    results: Sequence[Measurements],
    format: str = "terminal",
    *,
    metric: str = "ber",
    labels: Sequence[str] | None = None,
    published: bool | Collection[str] = False,
    ml_gap: bool = False,
) -> str:
    """-ln(BER) with 95% intervals: a row for each code and decoder, a column for each point.

    Args:
        results: What `sweep`, `Result.load` or `over_seeds` returned.
        format: "terminal", "markdown", "csv", "latex" or "html".
        metric: "ber", "fer" or "message_ber".
        labels: A name for each result, in place of its decoder's.
        published: Adds the papers' rows, cited and marked as not ours; or only those of some
            decoders, such as `["ECCT", "BP-50"]`. For the metric "fer", they are later work's.
        ml_gap: Adds the distance in dB from the maximum-likelihood FER curve.
    """
    check_choice("format", format, FORMATS)
    check_choice("metric", metric, METRICS)
    if published and metric == "message_ber":
        raise InputError("the published figures are for the metrics ber and fer only")
    groups = comparison.groups(results, labels)
    axis = comparison.shared_axis(results)
    levels = comparison.levels_of(results, axis)
    names = [f"{axis.title} " * (axis is axes.ESN0) + axis.shown(level) for level in levels]
    # CSV keeps every number in a cell of its own, for programs to read.
    parts = ("", " low", " high") if format == "csv" else ("",)
    header = ["code", "decoder", "source"] + [name + part for name in names for part in parts]
    gap_header = [f"dB from ML at {name}" for name in names] if ml_gap else []
    name = comparison.metric_name(metric)
    notes = [
        f"Cells are -ln({name}), higher is better, with 95% intervals; "
        "> marks a bound where no error was seen."
    ]
    runs = sorted({result.runs for result in results if isinstance(result, Mean)})
    if runs and runs != [1]:
        notes.append(
            f"They are means over {' or '.join(map(str, runs))} seeds, and an interval covers both "
            "the training and the frames; that of a single run covers its frames alone."
        )

    rows = []
    for group in groups:
        limit = group.limit if ml_gap else None
        for label, result in group.results.items():
            points = comparison.by_level(result, axis)
            row = [group.title, label, "measured"]
            for level in levels:
                rate = getattr(points[level], metric) if level in points else None
                row += _separate(rate) if format == "csv" else [negative_log(rate) if rate else "-"]
            for level in levels if ml_gap else ():
                gap = limit.gap(points[level]) if limit and level in points else None
                row.append("" if gap is None else f"{gap:.2f}")
            rows.append(row)
        for entry in group.published(published if axis is axes.EBN0 else False, metric):
            figures = [
                f"{entry.figures[level]:.2f}" if level in entry.figures and not part else ""
                for level in levels
                for part in parts
            ]
            if any(figures):
                rows.append(
                    [
                        group.title,
                        entry.decoder,
                        f"not ours: {entry.source}",
                        *figures,
                        *[""] * len(gap_header),
                    ]
                )
        if limit:
            notes.append(
                f"The ML curve for n = {group.code['n']}, k = {group.code['k']}: {limit.source}."
            )
    if ml_gap:
        notes.append("A gap is left empty where no ML curve reaches that FER.")
    header += gap_header
    if not published:
        for row in [header, *rows]:
            del row[2]
    return FORMATS[format](Table(header, rows, notes, text_columns=2 + bool(published)))


def summary(result: Measurements, format: str = "terminal") -> str:
    """One result in full."""
    points, axis = [point for point in result.points if point.frames], axes.AXES[result.axis]
    rates = [
        [
            axis.shown(point.level),
            _scientific(point.ber),
            negative_log(point.ber).partition(" [")[0],
            _scientific(point.fer),
        ]
        for point in points
    ]
    counts = [
        [
            axis.shown(point.level),
            f"{point.frames:,}",
            f"{point.frame_errors:,}",
            _scientific(point.message_ber).partition(" [")[0],
            f"{point.ml_bound.estimate:.1e}" if point.ml_bound.estimate else "-",
            f"{point.mean_steps:.2f}",
            point.stop_reason,
        ]
        for point in points
    ]
    frames = sum(point.frames for point in result.points)
    title = (
        f"{result.label} on {result.code['name']}, {result.link}, "
        f"{result.estimator} estimator, seed {result.seed}"
    )
    speed = (
        f"{frames:,} frames in {result.seconds:.1f} s, "
        f"after {result.compile_seconds:.1f} s of compiling."
    )
    header = [axis.title, "frames", "errors", "message BER", "ML bound", "steps", "stopped by"]
    grids = (
        Table([axis.title, "BER [95%]", "-ln BER", "FER [95%]"], rates, []),
        Table(header, counts, [speed]),
    )
    title = comparison.printable(title)
    heading = display.table([], [], [title]) if format == "html" else title
    return "\n".join([heading, *map(FORMATS[format], grids)])


def negative_log(rate: Rate) -> str:
    """-ln of a rate and of its interval."""
    value, low, high = _separate(rate)
    return f"> {low}" if rate.is_upper_bound else f"{value} [{low}, {high or 'inf'}]"


def _separate(rate: Rate | None) -> list[str]:
    values = (rate.estimate, rate.high, rate.low) if rate else (0, 0, 0)
    return [f"{abs(math.log(value)):.2f}" if value else "" for value in values]


def _scientific(rate: Rate) -> str:
    if rate.is_upper_bound:
        return f"< {rate.high:.2e}"
    return f"{rate.estimate:.2e} [{rate.low:.2e}, {rate.high:.2e}]"
