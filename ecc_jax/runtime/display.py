"""Tables and pictures for a notebook. Users' text stays text."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(width: float, height: float) -> "Figure":
    """An empty figure of so many inches, which a notebook shows without pyplot."""
    from matplotlib.figure import Figure  # slow to import, and only needed here

    class Shown(Figure):
        def _repr_png_(self) -> bytes:
            return _png(self)

        def savefig(self, fname: Any, **options: Any) -> None:
            write(self, fname, **options)

    return Shown((width, height), layout="constrained")


def picture(shown: "Figure") -> str:
    """A figure as HTML."""
    return f'<img src="data:image/png;base64,{base64.b64encode(_png(shown)).decode()}">'


def table(header: Sequence[str], rows: Iterable[Iterable[Any]], notes: Iterable[str] = ()) -> str:
    """Cells as HTML, with notes below."""

    def tagged(tag: str, cells: Iterable[Any]) -> str:
        # A notebook would take the text between two dollar signs for a formula.
        texts = (html.escape(str(cell)).replace("$", "<span>$</span>") for cell in cells)
        return "".join(f"<{tag}>{text}</{tag}>" for text in texts)

    lines = [tagged("th", header), *(tagged("td", row) for row in rows)]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>{tagged('p', notes)}"


def facts(named: Mapping[str, Any]) -> str:
    """Names beside their values, as HTML."""
    return table([], named.items())


def curves(rows: Sequence[Mapping[str, float]], along: str, names: Sequence[str]) -> "Figure":
    """A panel for each of the named columns that the rows have."""
    names = [name for name in names if any(name in row for row in rows)] or names[:1]
    made = figure(3.6 * len(names), 2.8)
    for panel, name in zip(made.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        known = [row for row in rows if name in row]
        panel.plot([row[along] for row in known], [row[name] for row in known], marker=".")
        scale = "log" if known and all(row[name] > 0 for row in known) else "linear"
        panel.set(xlabel=along, ylabel=name.replace("_", " "), yscale=scale)
    return made


def ones(matrix: Any) -> "Figure":
    """Where a sparse matrix has its ones."""
    made = figure(6, min(max(6 * matrix.shape[0] / matrix.shape[1], 1) + 0.6, 6))
    panel = made.subplots()
    panel.spy(matrix, markersize=max(280 / max(matrix.shape), 0.2), color="black")
    panel.set(xlabel="bit", ylabel="check")
    return made


def write(shown: "Figure", stream: Any, **options: Any) -> None:
    """Saves a figure with TrueType fonts, as publishers ask, and the same bytes each time."""
    import matplotlib
    from matplotlib.figure import Figure

    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(options.get("format", ""))
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": ""}):
        options.setdefault("metadata", undated)
        Figure.savefig(shown, stream, **options)


def _png(shown: "Figure") -> bytes:
    image = io.BytesIO()
    write(shown, image, format="png", dpi=110)
    return image.getvalue()
