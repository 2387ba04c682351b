"""Results as tables: many side by side, or one in full."""

from collections.abc import Sequence

from ecc_jax.channels import axes
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import comparison, layouts
from ecc_jax.reporting.comparison import Wanted
from ecc_jax.reporting.layouts import LAYOUTS, negative_log, scientific
from ecc_jax.reporting.markup import FORMATS, Table, with_plain_notes
from ecc_jax.reporting.outside import Curve
from ecc_jax.results.measurements import METRICS, Measurements
from ecc_jax.runtime import display


def table(
    results: Sequence[Measurements | Curve],
    format: str = "terminal",
    *,
    metric: str = "ber",
    labels: Sequence[str] | None = None,
    published: Wanted = False,
    ml_gap: bool = False,
    layout: str = "long",
    intervals: bool = True,
    rates: bool = False,
    costs: bool = False,
    math_labels: bool = False,
) -> str:
    """-ln(BER) with 95% intervals, for each code, decoder and point.

    Args:
        results: What `sweep`, `Result.load`, `over_seeds` or `read_curves` returned.
        format: "terminal", "markdown", "csv", "latex" or "html".
        metric: "ber", "fer" or "message_ber".
        labels: A name for each result, in place of its decoder's.
        published: Adds the papers' rows, cited and marked as not ours; or only those of some
            decoders, such as `["ECCT", "BP-50"]`. For the metric "fer", they are later work's.
            A decoder comes at the size of a network beside it, or else at its largest.
        ml_gap: Adds the distance in dB from the maximum-likelihood FER curve.
        layout: "long" has a row for each code and decoder. "paper" has a row for each code, with
            the decoders across, and marks the best where its interval is clear of the others.
        intervals: Whether to show them.
        rates: Shows the error rates themselves, and not -ln of them.
        costs: Adds each decoder's weights, and its FLOPs for a frame at the first point.
        math_labels: Typesets $...$ in the labels, in LaTeX and Markdown. Otherwise it is text.
    """
    check_choice("format", format, FORMATS)
    check_choice("metric", metric, METRICS)
    check_choice("layout", layout, LAYOUTS)
    comparison.check_wanted(published)
    if published and metric == "message_ber":
        raise InputError("the published figures are for the metrics ber and fer only")
    if ml_gap and layout != "long":
        raise InputError("ml_gap needs the long layout")
    axis, is_paper = comparison.shared_axis(results), layout == "paper"
    groups = comparison.groups(
        results, labels, is_paper, **comparison.style_of(format, math_labels, is_paper)
    )
    request = layouts.Request(
        axis, metric, published, ml_gap, intervals, rates, costs, format == "csv"
    )
    return with_plain_notes(LAYOUTS[layout](groups, request), format)


def summary(result: Measurements, format: str = "terminal") -> str:
    """One result in full."""
    points, axis = [point for point in result.points if point.frames], axes.AXES[result.axis]
    rates = [
        [
            axis.shown(point.level),
            scientific(point.ber),
            negative_log(point.ber).partition(" [")[0],
            scientific(point.fer),
        ]
        for point in points
    ]
    counts = [
        [
            axis.shown(point.level),
            f"{point.frames:,}",
            f"{point.frame_errors:,}",
            scientific(point.message_ber).partition(" [")[0],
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
