"""What all of our figures share: a journal's sizes, the styles, and legends of plain text."""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ecc_jax import storage
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import formulas
from ecc_jax.runtime import display

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
WIDTHS = {1: 3.48, 2: 7.13}
"""In inches, of one of IEEEtran's columns and of both."""
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255"
MARKERS = "osD^PXh*"
Legend = list[tuple[Any, str]]

_STYLE: Any = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7, "lines.linewidth": 1.1}
_LETTERS_AN_INCH, _INCHES_A_LINE = 16, 0.145


def styles() -> Iterator[tuple[str, str]]:
    """A colour and a marker for each curve in turn."""
    return zip(itertools.cycle(COLOURS), itertools.cycle(MARKERS))


def width_of(columns: int) -> float:
    """In inches."""
    check_choice("number of columns", str(columns), map(str, WIDTHS))
    return WIDTHS[int(columns)]


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """What is drawn within has a journal's sizes."""
    import matplotlib  # slow to import, and only needed here

    with matplotlib.rc_context(_STYLE):
        yield


def wrapped(text: str, inches: float) -> str:
    """Matplotlib's own wrapping would read dollar signs as mathematics."""
    letters, may_cut = int(_LETTERS_AN_INCH * inches), not formulas.has_one(text)
    return "\n".join(
        textwrap.wrap(
            text, letters, max_lines=4, break_long_words=may_cut, break_on_hyphens=may_cut
        )
    )


def legend_shape(labels: Sequence[str], inches: float) -> tuple[int, float]:
    """The columns and the height of a legend below a figure that is so wide."""
    longest = max(map(len, labels), default=0) + 8
    across = min(max(int(_LETTERS_AN_INCH * inches / longest), 1), 4)
    lines = sum(wrapped(label, inches - 0.5).count("\n") + 1 for label in labels)
    return across, _INCHES_A_LINE * math.ceil(lines / across) + 0.15


def add_legend(holder: Any, legend: Legend, inches: float | None) -> None:
    """Below a figure that is so wide, or else inside some axes."""
    if not legend:
        return
    handles, labels = zip(*legend, strict=True)
    below = {"loc": "outside lower center", "frameon": False} if inches else {}
    across = legend_shape(labels, inches)[0] if inches else 1
    box = holder.legend(handles, ["."] * len(legend), ncols=across, **below)
    # Labels go in afterwards: matplotlib hides one that starts with _ and typesets any $.
    for text, label in zip(box.get_texts(), labels, strict=True):
        shown, has_math = wrapped(label, (inches or 4) - 0.5), formulas.has_one(label)
        escaped = formulas.rendered(shown, lambda words: words.replace("$", r"\$"))
        text.set(text=escaped if has_math else shown, parse_math=has_math)


def checked_suffix(path: storage.PathLike) -> str:
    """The image format that a plot's name asks for."""
    suffix = storage.resolve(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"the plot {path} must end in {', '.join(SUFFIXES)}")
    return suffix


def save(figure: "Figure", path: storage.PathLike, dpi: int = 200) -> None:
    """Writes it at exactly its size."""
    form = checked_suffix(path)[1:]
    with storage.atomic_writer(path) as stream:
        display.write(figure, stream, format=form, dpi=dpi)
