"""BER and FER curves with error bars."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ecc_jax.channels.axes import EBN0
from ecc_jax.errors import InputError
from ecc_jax.reporting import comparison
from ecc_jax.runtime import display, storage
from ecc_jax.simulation.measurements import Measurements, Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255"
MARKERS = "osD^PXh*"


def plot(
    results: Sequence[Measurements],
    path: storage.PathLike | None = None,
    *,
    labels: Sequence[str] | None = None,
    published: bool | Collection[str] = False,
) -> "Figure":
    """BER and FER against the axis swept, a row for each code; written to `path` if one is given.

    Bars are 95% intervals, and a point without errors is a downward triangle at its upper
    bound. `published` adds the papers' figures and the ML curve, in grey and marked as not ours.
    """
    suffix = "" if path is None else checked_suffix(path)
    groups = comparison.groups(results, labels)
    figure = display.figure(12.5, 4.6 * len(groups))
    rows = figure.subplots(len(groups), 3, squeeze=False, width_ratios=(1, 1, 0.8))
    for group, (bits, frames, margin) in zip(groups, rows, strict=True):
        legend: list[tuple[Any, str]] = []
        axis = comparison.shared_axis(group.results.values())
        styles = zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS))
        for (label, result), style in zip(group.results.items(), styles, strict=False):
            placed = comparison.by_level(result, axis)
            legend.append((_curve(bits, placed, "ber", *style), label))
            _curve(frames, placed, "fer", *style)
        points = [point for result in group.results.values() for point in result.points]
        if any(point.fer.is_upper_bound for point in points):
            [bound] = bits.plot([], [], "v", color="black", fillstyle="none")
            legend.append((bound, "upper bound: no error seen"))
        if published and axis is EBN0:
            legend += _references(group, published, bits, frames)
        for axes, name in ((bits, "Bit error rate"), (frames, "Frame error rate")):
            axes.set(yscale="log", xlabel=axis.plot_label, ylabel=name)
            axes.set_title(group.title, parse_math=False)
            axes.grid(which="major", alpha=0.4)
            axes.grid(which="minor", alpha=0.12)
        # Labels go in afterwards: matplotlib hides one that starts with _ and typesets any $.
        handles = [handle for handle, _ in legend]
        margin.axis("off")
        size = min(9, 170 / len(legend))
        box = margin.legend(
            handles,
            ["."] * len(legend),
            loc="upper left",
            fontsize=size,
            frameon=False,
            borderaxespad=0,
        )
        box.set_in_layout(False)
        for text, (_, label) in zip(box.get_texts(), legend, strict=True):
            text.set(text=label, parse_math=False)
    if path is not None:
        with storage.atomic_writer(path) as stream:
            display.write(figure, stream, format=suffix[1:], dpi=150)
    return figure


def checked_suffix(path: storage.PathLike) -> str:
    """The image format that a plot's name asks for."""
    suffix = storage.resolve(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"the plot {path} must end in {', '.join(SUFFIXES)}")
    return suffix


def _curve(axes: "Axes", points: dict[float, Point], metric: str, colour: str, marker: str) -> Any:
    table = np.array([(level, *getattr(point, metric)) for level, point in points.items()]).reshape(
        -1, 4
    )
    seen = table[:, 1] > 0
    levels, estimates, lows, highs = table[seen].T
    axes.plot(table[~seen, 0], table[~seen, 3], "v", color=colour, fillstyle="none")
    bars = estimates - lows, highs - estimates
    return axes.errorbar(
        levels, estimates, bars, color=colour, marker=marker, markersize=4.5, capsize=2.5
    )


def _references(
    group: comparison.Group, wanted: bool | Collection[str], bits: "Axes", frames: "Axes"
) -> list[tuple[Any, str]]:
    legend = []
    # A paper may have six sizes of a decoder, and the plot has room for the best.
    ranked = sorted(group.published(wanted), key=lambda entry: entry.figures.get(4, 0))
    best = {entry.family: entry for entry in ranked}
    entries = [(bits, entry) for entry in best.values()]
    entries += [(frames, entry) for entry in group.published(wanted, "fer")]
    for (panel, entry), marker in zip(
        entries, itertools.cycle(MARKERS + "<>p1234+x"), strict=False
    ):
        rates = [math.exp(-value) for value in entry.figures.values()]
        [line] = panel.plot(
            list(entry.figures),
            rates,
            ":",
            color="0.45",
            marker=marker,
            markersize=5,
            fillstyle="none",
            linewidth=0.9,
            zorder=1,
        )
        legend.append((line, f"{entry.decoder} (not ours: {entry.source.partition(',')[0]})"))
    if limit := group.limit:
        least = min(point.ebn0_db for result in group.results.values() for point in result.points)
        shown = {level: rate for level, rate in sorted(limit.fer.items()) if level >= least}
        [line] = frames.plot(list(shown), list(shown.values()), "--", color="black", linewidth=1.1)
        legend.append(
            (
                line,
                "ML (not ours: Helmling et al.)"
                if "not ours" in limit.source
                else "ML lower bound",
            )
        )
    return legend
