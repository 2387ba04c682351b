"""An experiment's picture. A new kind is a function and a row of the table."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ecc_jax import diagnostics
from ecc_jax.reporting import drawing
from ecc_jax.reporting.comparison import printable
from ecc_jax.reporting.drawing import COLOURS
from ecc_jax.reporting.published import BER
from ecc_jax.runtime import display
from experiments.reproduction import quantities
from experiments.reproduction.declarations import Experiment, Layout
from experiments.reproduction.findings import DIMENSIONS, LEARNING, Findings, Key, caption, varying
from experiments.reproduction.pages import PAPERS, RERUNS
from experiments.reproduction.quantities import Subject
from experiments.reproduction.verdicts import Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_X_LABELS = {"level": "Eb/N0 (dB)", "step": "step or block"}
_MOST_ACROSS = 3
_PANEL_HEIGHT = 2.3
_PATHS_SHOWN = 4


def draw(
    stem: str,
    experiment: Experiment,
    findings: Findings,
    verdict: Verdict,
    subjects: Sequence[Subject],
) -> None:
    """Writes the picture, and any learning curves. Single frames are those of the first seed."""
    first = [subject for subject in subjects if subject.case.seed == subjects[0].case.seed]
    wanted = {stem: (PICTURES[experiment.layout.picture], _what_is_drawn(experiment, findings))}
    if any(key.quantity == LEARNING for key in findings.ours):
        wanted[f"{stem}_learning"] = _learning, "learning curves"
    for name, (picture, title) in wanted.items():
        with figure_in(f"{name}.png", f"{name}.pdf") as figure:
            picture(figure, experiment.layout, findings, first)
            title = printable(f"{experiment.name}, {experiment.size} size: {title}")
            lines = title, f"On the paper: {verdict}"
            figure.suptitle(
                "\n".join(drawing.wrapped(line, 0.9 * figure.get_figwidth()) for line in lines)
            )


def _what_is_drawn(experiment: Experiment, findings: Findings) -> str:
    """A declaration's title speaks of the full experiment, not all of which may have run."""
    drawn = experiment.layout.quantities or [key.quantity for key in findings.ours]
    keys = [key for key in findings.ours if key.quantity in drawn and key.quantity != LEARNING]
    shown, decoders = (
        ", ".join(dict.fromkeys(getattr(key, name) for key in keys))
        for name in ("quantity", "decoder")
    )
    is_curves = experiment.layout.picture == "curves"
    return f"{shown} of {decoders}" if is_curves else f"{experiment.title} ({decoders})"


@contextlib.contextmanager
def figure_in(*paths: str) -> Iterator["Figure"]:
    """An empty figure for two columns, which is written to the files afterwards."""
    import matplotlib  # slow to import, and only needed here

    with drawing.styled(), matplotlib.rc_context({"text.parse_math": False}):
        yield (figure := display.figure(drawing.WIDTHS[2], 3))
        for path in paths:
            drawing.save(figure, path, dpi=120)


def new_panels(figure: "Figure", count: int, across: int = 0, **options: Any) -> list[Any]:
    """So many axes in rows, for which the figure grows."""
    across = across or (2 if count == 4 else min(count, _MOST_ACROSS))
    down = math.ceil(count / across)
    figure.set_figheight(_PANEL_HEIGHT * down + 0.5)
    return [figure.add_subplot(down, across, index + 1, **options) for index in range(count)]


def curves(figure: "Figure", layout: Layout, findings: Findings, _: Any = None) -> None:
    """Ours with intervals, and the paper's dotted and hollow in the same colour."""
    drawn = layout.quantities or {key.quantity for key in findings.ours} - {LEARNING}
    keys = [key for key in findings.ours if key.quantity in drawn]
    apart = [*layout.panels, "quantity"]
    series = varying(keys, [name for name in DIMENSIONS if name not in (*apart, layout.x)])
    styles = drawing.styles()
    style = dict(zip(dict.fromkeys(caption(key, series) for key in keys), styles, strict=False))
    panels: dict[str, dict[str, list[Key]]] = {}
    for key in keys:
        panels.setdefault(caption(key, apart), {}).setdefault(caption(key, series), []).append(key)
    legend = {}
    for axes, lines in zip(new_panels(figure, max(len(panels), 1)), panels.values(), strict=False):
        # A quantity such as the number of weights has no level or step to be drawn along.
        has_x = all(getattr(key, layout.x) is not None for each in lines.values() for key in each)
        x = layout.x if has_x else "decoder"
        for name, curve in lines.items():
            legend[name or "ours"] = _curve(axes, x, curve, findings, *style[name])
        axes.set(title=printable(caption(curve[0], layout.panels)), ylabel=curve[0].quantity)
        axes.set_xlabel(_X_LABELS.get(x, ""))
        axes.grid(alpha=0.3)
        if x not in _X_LABELS:
            axes.margins(y=0.2)
            axes.invert_yaxis()
            axes.set(xlabel=curve[0].quantity, ylabel="")
    if any(key in findings.theirs for key in keys):
        [legend[PAPERS]] = axes.plot([], [], ":o", color="0.3", fillstyle="none")
    if any(key in findings.reruns for key in keys):
        [legend[RERUNS]] = axes.plot([], [], "x", color="0.3")
    _legend(figure, legend)


def _learning(figure: "Figure", _: Any, findings: Findings, __: Any) -> None:
    """Each run on its way, with the published figure placed at the paper's own budget."""
    panels: dict[str, dict[str, list[Key]]] = {}
    for key in (key for key in findings.ours if key.quantity == LEARNING):
        lines = panels.setdefault(caption(key, ["code", "level"]), {})
        lines.setdefault(caption(key, ["decoder", "variant"]), []).append(key)
    names = dict.fromkeys(name for lines in panels.values() for name in lines)
    colours, legend = dict(zip(names, itertools.cycle(COLOURS))), {}
    for axes, (title, lines) in zip(new_panels(figure, len(panels)), panels.items(), strict=True):
        for name, keys in lines.items():
            legend[name] = _curve(axes, "step", keys, findings, colours[name], "o")
            end, budget = (
                keys[0]._replace(quantity=BER, step=None),
                findings.standing(keys[0]).their_frames,
            )
            if end in findings.theirs:
                axes.axhline(findings.theirs[end], color=colours[name], linestyle=":", linewidth=1)
                axes.plot(budget, findings.theirs[end], "*", color=colours[name], markersize=12)
            axes.plot(budget, findings.reruns.get(end, np.nan), "x", color=colours[name])
        axes.set(title=printable(title), xscale="log", xlabel="training frames", ylabel=BER)
        # A log axis writes its powers as mathematics, which these figures leave as text.
        axes.xaxis.set_major_formatter(lambda frames, _: f"1e{math.log10(frames):.0f}")
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    [legend[f"{PAPERS}, at its budget"]] = axes.plot([], [], ":*", color="0.3", markersize=10)
    if findings.reruns:
        [legend[RERUNS]] = axes.plot([], [], "x", color="0.3")
    _legend(figure, legend)


def _legend(figure: "Figure", legend: dict[str, Any]) -> None:
    labels, width = list(map(printable, legend)), figure.get_figwidth()
    drawing.add_legend(figure, list(zip(legend.values(), labels, strict=True)), width)
    figure.set_figheight(figure.get_figheight() + drawing.legend_shape(labels, width)[1])


def _curve(
    axes: "Axes", x: str, keys: list[Key], findings: Findings, colour: str, marker: str
) -> Any:
    """Along a numeric dimension a line; along any other, a row for each value."""
    is_line = x in _X_LABELS
    places = [getattr(key, x) if is_line else printable(getattr(key, x)) for key in keys]
    values, lows, highs = np.array([findings.mean(key) for key in keys]).T
    values = np.where(np.isfinite(values), values, np.nan)
    bars = np.nan_to_num([values - lows, highs - values], posinf=0)
    theirs = [findings.theirs.get(key, np.nan) for key in keys]
    reruns = [findings.reruns.get(key, np.nan) for key in keys]
    hollow: Any = {"color": colour, "marker": marker, "fillstyle": "none", "markersize": 8}
    solid: Any = {"color": colour, "marker": marker, "markersize": 4, "capsize": 2.5}
    if not is_line:
        handle = axes.errorbar(values, places, xerr=bars, linestyle="", **solid)
        axes.plot(theirs, places, linestyle="", **hollow)
        axes.plot(reruns, places, "x", color=colour)
        return handle
    axes.plot(places, reruns, "x", color=colour)
    axes.plot(places, theirs, linestyle=":", linewidth=1, **hollow)
    if len(places) <= 10:
        axes.set_xticks(sorted({*places}))
    return axes.errorbar(places, values, bars, **solid)


def _by_level(figure: "Figure", subjects: Sequence[Subject]) -> list[tuple[Any, Subject, float]]:
    levels = subjects[0].experiment.levels
    pairs = list(itertools.product(subjects, levels))
    panels = new_panels(figure, len(pairs), len(levels) if levels[1:] else 0)
    for axes, (subject, level) in zip(panels, pairs, strict=True):
        axes.set_title(printable(f"{subject.case.code.name}, {level:g} dB"))
    return [(axes, *pair) for axes, pair in zip(panels, pairs, strict=True)]


def _lengths(figure: "Figure", _: Any, __: Any, subjects: Sequence[Subject]) -> None:
    for axes, subject, level in _by_level(figure, subjects):
        chosen = quantities.chosen_lengths(subject, level)
        axes.hist([*chosen], 50, weights=[*chosen.values()], color=COLOURS[0])
        axes.set(xlabel="length chosen, in fixed steps", ylabel="steps")


def _syndromes(figure: "Figure", _: Any, __: Any, subjects: Sequence[Subject]) -> None:
    for axes, subject, level in _by_level(figure, subjects):
        both = quantities.syndrome_paths(subject, level)
        for (name, paths), colour in zip(both.items(), COLOURS, strict=False):
            lines = axes.plot(paths[:, :_PATHS_SHOWN], color=colour, linewidth=1)
            for line in lines[:1]:
                line.set_label(f"{name} syndrome of {len(lines)} frames")
        axes.set(xlabel="step", ylabel="share of its first value")
        axes.legend()


def _field(figure: "Figure", _: Any, __: Any, subjects: Sequence[Subject]) -> None:
    """The first step from each point of a cube, coloured by the codeword that ML picks."""
    points = np.array(list(itertools.product(np.linspace(-1.15, 1.25, 6), repeat=3)))
    for axes, subject in zip(_cubes(figure, subjects), subjects, strict=True):
        signal = np.pad(points, ((0, 0), (0, subject.decoder.code.n - 3)), mode="edge")
        path = diagnostics.trajectory(subject.decoder, signal, subject.experiment.levels[0]).belief
        moves, is_one = (path[1] - path[0])[:, :3], signal.sum(axis=1) < 0
        for colour, chosen in zip(COLOURS, (~is_one, is_one), strict=False):
            arrows = *points[chosen].T, *moves[chosen].T
            axes.quiver(*arrows, color=colour, length=0.3, normalize=True, linewidth=0.8)


def _paths(figure: "Figure", _: Any, __: Any, subjects: Sequence[Subject]) -> None:
    for axes, subject in zip(_cubes(figure, subjects), subjects, strict=True):
        paths = quantities.forward_paths(subject)[:, : 2 * _PATHS_SHOWN, :3]
        for index, path in enumerate(paths.swapaxes(0, 1)):
            signed = (-1) ** index * np.vstack([np.ones(3), path])
            axes.plot(*signed.T, color=COLOURS[index % 2], linewidth=0.7)


def _cubes(figure: "Figure", subjects: Sequence[Subject]) -> list[Any]:
    """The first three bits of a repetition code, with its two codewords marked."""
    panels = new_panels(figure, len(subjects), projection="3d")
    figure.set_figheight(1.7 * figure.get_figheight())
    for axes, subject in zip(panels, subjects, strict=True):
        for corner in itertools.product((1, -1), repeat=3):
            colour = {3: COLOURS[0], -3: COLOURS[1]}.get(sum(corner), "black")
            axes.scatter(*corner, color=colour, marker="X", s=30 if colour == "black" else 150)
        axes.set(title=printable(subject.case.code.name), xlabel="y1", ylabel="y2", zlabel="y3")
    return panels


def _attention(figure: "Figure", _: Any, __: Any, subjects: Sequence[Subject]) -> None:
    panels = iter(new_panels(figure, 2 * len(subjects), 2))
    for subject in subjects:
        sums, wrong = quantities.attention_sums(subject), subject.decoder.code.n // 3
        shown = {"no error": sums[0], f"bit {wrong} is wrong": sums[1 + wrong]}
        for (name, image), axes in zip(shown.items(), panels, strict=False):
            figure.colorbar(axes.imshow(image, vmin=0, vmax=sums[[0, 1 + wrong]].max()), ax=axes)
            title = printable(f"{subject.case.code.name}, {name}")
            axes.set(title=title, xlabel="key: bits, then checks", ylabel="query")


PICTURES: dict[str, Callable[["Figure", Layout, Findings, Sequence[Subject]], None]] = {
    "curves": curves,
    "lengths": _lengths,
    "syndromes": _syndromes,
    "field": _field,
    "paths": _paths,
    "attention": _attention,
}
NEEDS = {
    "lengths": (quantities.AWGN, quantities.SEARCH),
    "syndromes": (quantities.AWGN,),
    "paths": (quantities.AWGN, quantities.WHOLE),
    "attention": (quantities.ATTENTION, quantities.WHOLE),
}
