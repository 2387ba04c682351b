"""Error rates with their intervals, against the noise or against the cost."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ecc_jax import bounds as known_bounds
from ecc_jax import codes, storage
from ecc_jax.channels.axes import EBN0, Axis
from ecc_jax.codes import Code
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import comparison, drawing, layouts
from ecc_jax.reporting import published as figures
from ecc_jax.reporting.comparison import Group, Series, Wanted
from ecc_jax.reporting.drawing import Legend
from ecc_jax.reporting.outside import Curve
from ecc_jax.results.measurements import METRICS, Measurements
from ecc_jax.runtime import display

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BOUNDS = {"normal": ("normal approximation", "-."), "union": ("union bound on ML", ":")}
_NAMES = {
    "ber": "Bit error rate",
    "fer": "Frame error rate",
    "message_ber": "Message bit error rate",
}
_PANEL_HEIGHT, _USUAL_PUBLISHED = 2.6, 3
Draw = Callable[[Group, dict[str, "Axes"]], Legend]


def plot(
    results: Sequence[Measurements | Curve],
    path: storage.PathLike | None = None,
    *,
    labels: Sequence[str] | None = None,
    published: Wanted = False,
    metric: str | None = None,
    columns: int | None = None,
    bounds: Collection[str] = (),
    code: Code | storage.PathLike | None = None,
    ax: "Axes | None" = None,
    math_labels: bool = False,
) -> "Figure":
    """Error rates against the axis swept, with 95% intervals, and a row for each code.

    A point without errors is a downward triangle at its upper bound. Others' figures are dotted,
    and marked as not ours.

    Args:
        results: As in `table`.
        path: A .png, .pdf or .svg to write. Its fonts are embedded as TrueType.
        labels: As in `table`.
        published: The decoders whose published figures to add. True takes the best three, and
            the ML curve.
        metric: "ber", "fer" or "message_ber". Two columns show the first two unless it is set.
        columns: 1 or 2, for a figure as wide as so many of IEEEtran's. It is 1 for a `metric`.
        bounds: "normal", "union" or both, for the FER on AWGN.
        code: For the union bound of a code that is not in the catalogue.
        ax: Axes of your own to draw one code and one metric into.
        math_labels: Typesets $...$ in the labels. Otherwise it is text.
    """
    bounds = [bounds] if isinstance(bounds, str) else bounds
    is_single = metric or columns == 1 or ax is not None
    metrics = [metric or ("fer" if bounds else "ber")] if is_single else ["ber", "fer"]
    comparison.check_wanted(published)
    for name in bounds:
        check_choice("bound", name, BOUNDS)
    if (bounds and "fer" not in metrics) or (code is not None and "union" not in bounds):
        raise InputError("the bounds are on the FER, and code serves only the union bound")

    def draw(group: Group, panels: dict[str, "Axes"]) -> Legend:
        axis = comparison.shared_axis([*group.results.values(), *group.curves.values()])
        legend = _curves(group, panels, axis, published)
        if "fer" in panels:
            legend += _limits(group, panels["fer"], axis, published is True, bounds, code)
        for panel in panels.values():
            panel.set_xlabel(axis.plot_label)
        return legend

    groups = comparison.groups(results, labels, for_print=True, math_labels=math_labels)
    return _figure(groups, metrics, draw, path, columns, ax)


def plot_costs(
    results: Sequence[Measurements],
    path: storage.PathLike | None = None,
    *,
    labels: Sequence[str] | None = None,
    metric: str = "ber",
    cost: str = "flops",
    columns: int | None = None,
    ax: "Axes | None" = None,
    math_labels: bool = False,
) -> "Figure":
    """Error rates against "flops" or "weights", at the noisiest point that a code's results share.

    A result has its FLOPs if its sweep was asked to `count_flops`. The rest is as in `plot`.
    """
    check_choice("cost", cost, ("flops", "weights"))

    def draw(group: Group, panels: dict[str, "Axes"]) -> Legend:
        axis, legend = comparison.shared_axis(group.results.values()), []
        every = group.series(axis, metric)
        if not (shared := set.intersection(*({*each.rates} for each in every))):
            raise InputError(f"the results on {group.title} share no point")
        level = min(shared) if axis.unit else max(shared)
        for series, style in zip(every, drawing.styles(), strict=False):
            if not (price := layouts.costs_of(series, level)[cost == "flops"]) > 0:
                raise InputError(
                    f"{series.label} on {group.title} has no {cost} to plot; FLOPs are counted by "
                    "--timing, for all decoders but the searches"
                )
            point = series._replace(rates={price: series.rates[level]})
            legend.append((_curve(panels[metric], point, *style), series.label))
        name = "FLOPs a frame" if cost == "flops" else "Weights"
        panels[metric].set(xscale="log", xlabel=f"{name}, at {axis.title} = {axis.shown(level)}")
        return legend

    groups = comparison.groups(results, labels, for_print=True, math_labels=math_labels)
    return _figure(groups, [metric], draw, path, columns, ax)


def _figure(
    groups: list[Group],
    metrics: list[str],
    draw: Draw,
    path: storage.PathLike | None,
    columns: int | None,
    ax: Any,
) -> "Figure":
    check_choice("metric", metrics[0], METRICS)
    if path is not None:
        drawing.checked_suffix(path)
    if ax is not None and (groups[1:] or columns):
        raise InputError("ax takes the results of one code and channel, and no columns")

    def drawn(group: Group, panels: Sequence["Axes"]) -> Legend:
        for name, panel in zip(metrics, panels, strict=True):
            panel.set(yscale="log", ylabel=_NAMES[name])
            panel.set_title(drawing.wrapped(group.title, 2.8), parse_math=False)
            panel.grid(which="major", alpha=0.4)
            panel.grid(which="minor", alpha=0.12)
        return draw(group, dict(zip(metrics, panels, strict=True)))

    if ax is not None:
        drawing.add_legend(ax, drawn(groups[0], [ax]), None)
        figure = ax.get_figure(root=True)
    else:
        with drawing.styled():
            width, heights = drawing.width_of(columns or len(metrics)), []
            figure = display.figure(width, 1)
            grid = figure.add_gridspec(len(groups), 1)
            for place, group in enumerate(groups):
                part = figure.add_subfigure(grid[place, 0])
                legend = drawn(group, part.subplots(1, len(metrics), squeeze=False)[0])
                drawing.add_legend(part, legend, width)
                below = drawing.legend_shape([label for _, label in legend], width)[1]
                heights.append(_PANEL_HEIGHT + below)
            grid.set_height_ratios(heights)
            figure.set_figheight(sum(heights))
    if path is not None:
        drawing.save(figure, path)
    return figure


def _curves(group: Group, panels: dict[str, "Axes"], axis: Axis, wanted: Wanted) -> Legend:
    chosen = {name: list(_chosen(group, axis, name, wanted)) for name in panels}
    keys = dict.fromkeys((each.label, each.source) for found in chosen.values() for each in found)
    styles, handles = dict(zip(keys, drawing.styles(), strict=False)), {}
    for name, found in chosen.items():
        for each in found:
            key = each.label, each.source
            handles[key] = _curve(panels[name], each, *styles[key])
    own = {*group.results, *group.curves}
    matrices = group.matrices(beside_the_papers=any(label not in own for label, _ in keys))
    legend = []
    for label, source in keys:
        remark = source.partition(",")[0] or matrices.get(label)
        legend.append((handles[label, source], f"{label} ({remark})" if remark else label))
    rates = (rate for found in chosen.values() for each in found for rate in each.rates.values())
    if any(rate.is_upper_bound for rate in rates):
        [bound] = next(iter(panels.values())).plot([], [], "v", color="black", fillstyle="none")
        legend.append((bound, "upper bound: no error seen"))
    return legend


def _chosen(group: Group, axis: Axis, metric: str, wanted: Wanted) -> Iterator[Series]:
    """A paper may have six sizes of a decoder, and unless some are named, the best are drawn."""
    own = len(group.results) + len(group.curves)
    every = group.series(axis, metric, wanted if metric != "message_ber" else False)
    yield from every[:own]
    best: dict[str, Series] = {}
    for each in sorted(every[own:], key=lambda each: each.rates.get(4, (1,))):
        best.setdefault(each.label.split(" N=")[0], each)
    yield from list(best.values())[:_USUAL_PUBLISHED] if wanted is True else every[own:]


def _curve(axes: "Axes", series: Series, colour: str, marker: str) -> Any:
    table = np.array([(level, *rate) for level, rate in sorted(series.rates.items())]).reshape(
        -1, 4
    )
    seen = table[:, 1] > 0
    levels, estimates, lows, highs = table[seen].T
    if series.source:
        hollow: Any = {"marker": marker, "markersize": 4.5, "fillstyle": "none", "zorder": 1}
        return axes.plot(levels, estimates, ":", color=colour, **hollow)[0]
    axes.plot(table[~seen, 0], table[~seen, 3], "v", color=colour, fillstyle="none")
    bars = estimates - lows, highs - estimates
    return axes.errorbar(
        levels, estimates, bars, color=colour, marker=marker, markersize=3.5, capsize=2
    )


def _limits(
    group: Group, panel: "Axes", axis: Axis, has_ml: bool, bounds: Collection[str], code: Any
) -> Legend:
    """Over the levels of the results, and without stretching the axes far below them."""
    levels = comparison.levels_of(group.results.values(), axis)
    if axis is not EBN0 or not levels or (bounds and group.link != "awgn"):
        if bounds:
            warnings.warn(f"{group.title} has no bounds, which need AWGN and Eb/N0", stacklevel=6)
        return []
    legend, (floor, _) = [], panel.get_ylim()
    if has_ml and (limit := group.limit):
        shown = {level: rate for level, rate in sorted(limit.fer.items()) if level >= levels[0]}
        [line] = panel.plot(list(shown), list(shown.values()), "--", color="black")
        is_theirs = "not ours" in limit.source
        legend.append((line, "ML (not ours: Helmling et al.)" if is_theirs else "ML lower bound"))
    fine = np.linspace(levels[0] - 0.5 * (not levels[1:]), levels[-1] + 0.5 * (not levels[1:]), 50)
    for name in bounds:
        n, k = round(group.code["k"] / group.code["rate"]), group.code["k"]
        if name == "normal":
            rates = known_bounds.normal_approximation(n, k, fine)
        else:
            rates = known_bounds.union(_code_of(group, code), fine)
        rates = np.where(rates >= min(floor / 100, rates.max()), rates, math.nan)
        legend.append((panel.plot(fine, rates, BOUNDS[name][1], color="0.3")[0], BOUNDS[name][0]))
    return legend


def _code_of(group: Group, given: Any) -> Code:
    """A result has only its code's fingerprint, and a name in it is never opened as a path."""
    names = figures.benchmark_name(group.code), group.code["name"]
    for each in [*([given] if given is not None else []), *filter(codes.catalogue.is_name, names)]:
        code = codes.get(each)
        if (code.codeword_fingerprint, code.rate) == (
            group.code["codeword_fingerprint"],
            group.code["rate"],
        ):
            return code
    raise InputError(f"the union bound needs the matrix of {group.title}; give it as --code")
