"""A table of plain text as a terminal, Markdown, CSV, LaTeX or HTML table. Text stays text."""

import csv
import html
import io
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from ecc_jax.errors import InputError
from ecc_jax.reporting import formulas, latex
from ecc_jax.runtime import display


class Table(NamedTuple):
    """Cells, of which the first `text_columns` in a row may hold a user's own words."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    text_columns: int = 2
    spans: tuple[tuple[str, int], ...] = ()
    """Titles that each stand over so many of the other columns. LaTeX then makes a whole float."""
    bold: frozenset[tuple[int, int]] = frozenset()
    """By row and column."""
    caption: str = ""

    def flat(self, mark: str = "{}") -> "Table":
        """With each span's title in its columns' headings, and the bold cells in this form."""
        titles = [""] * self.text_columns + [
            title for title, size in self.spans for _ in range(size)
        ]
        pairs = itertools.zip_longest(titles, self.header, fillvalue="")
        rows = [
            [
                mark.format(cell) if (row, place) in self.bold else cell
                for place, cell in enumerate(cells)
            ]
            for row, cells in enumerate(self.rows)
        ]
        header = [", ".join(filter(None, pair)) for pair in pairs]
        return Table(header, rows, self.notes, self.text_columns)


def terminal(table: Table) -> str:
    """Aligned columns, never wrapped or cut."""
    table = table.flat("*{}")
    columns = [rich.table.Column(Text(cell)) for cell in table.header]
    drawn = rich.table.Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=100_000, color_system=None).print(drawn)
    lines = [line.rstrip().replace("─", "-") for line in text.getvalue().splitlines()]
    return "\n".join([*lines, *table.notes, ""])


def escaped(text: str) -> str:
    """Text that Markdown shows as it is."""
    special = r"([\\`*\[\]<>|~$&!]|(?<!\w)_+|_+(?!\w))"
    return formulas.rendered(text, lambda words: re.sub(special, _backslashed, words))


def markdown(table: Table) -> str:
    """A GitHub table."""
    spans = tuple((escaped(title), size) for title, size in table.spans)
    table = table._replace(spans=spans).flat("**{}**")

    def line(cells: list[str]) -> str:
        words = list(map(escaped, cells[: table.text_columns]))
        return "| " + " | ".join(words + cells[table.text_columns :]) + " |"

    notes = [part for note in table.notes for part in ("", note)]
    return "\n".join(
        [line(table.header), "|---" * len(table.header) + "|", *map(line, table.rows), *notes, ""]
    )


def with_plain_notes(table: Table, format: str) -> str:
    """The table in a format, where its notes may hold a user's words too."""
    notes = [re.sub(r"^\\?([-+#>=])", r"\\\1", escaped(note)) for note in table.notes]
    return FORMATS[format](table._replace(notes=notes) if format == "markdown" else table)


def comma_separated(table: Table) -> str:
    """CSV in which a spreadsheet finds no formula; the notes are left out."""

    def inert(cell: str) -> str:
        return "'" + cell if re.match(r"\s*[=+@-]", cell) else cell

    table = table._replace(spans=tuple((inert(title), size) for title, size in table.spans)).flat()
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in [table.header, *table.rows]:
        writer.writerow([*map(inert, row[: table.text_columns]), *row[table.text_columns :]])
    return text.getvalue()


def _backslashed(match: re.Match[str]) -> str:
    return "".join("\\" + character for character in match[0])


FORMATS: dict[str, Callable[[Table], str]] = {
    "terminal": terminal,
    "markdown": markdown,
    "csv": comma_separated,
    "latex": lambda table: latex.floating(*table) if table.spans else latex.tabular(*table[:4]),
    "html": lambda table: display.table(*table.flat("*{}")[:3]),
}


_AS_TEXT: dict[str, Callable[[str], str]] = {
    "markdown": escaped,
    "latex": latex.plain,
    "html": html.escape,
}


def with_remarks(table: str, remarks: Sequence[str], form: str) -> str:
    """A finished table, with what it lacks said below it. A CSV has no place, so it is refused."""
    remarks = ["".join(it if it.isprintable() else " " for it in line) for line in remarks]
    if remarks and form == "csv":
        raise InputError(f"{remarks[0]} A CSV could not say so; leave that run out.")
    return table + "".join(f"\n{_AS_TEXT.get(form, str)(line)}\n" for line in remarks)
