"""A table of plain text as a terminal, Markdown, CSV, LaTeX or HTML table. Text stays text."""

import csv
import io
import re
from collections.abc import Callable
from typing import NamedTuple

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from ecc_jax.runtime import display

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


class Table(NamedTuple):
    """Cells, of which the first `text_columns` in a row may hold a user's own words."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    text_columns: int = 2


def terminal(table: Table) -> str:
    """Aligned columns, never wrapped or cut."""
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
    return re.sub(r"([\\`*\[\]<>|~$&!]|(?<!\w)_+|_+(?!\w))", _backslashed, text)


def markdown(table: Table) -> str:
    """A GitHub table."""

    def line(cells: list[str]) -> str:
        words = list(map(escaped, cells[: table.text_columns]))
        return "| " + " | ".join(words + cells[table.text_columns :]) + " |"

    notes = [part for note in table.notes for part in ("", note)]
    return "\n".join(
        [line(table.header), "|---" * len(table.header) + "|", *map(line, table.rows), *notes, ""]
    )


def comma_separated(table: Table) -> str:
    """CSV in which a spreadsheet finds no formula; the notes are left out."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in [table.header, *table.rows]:
        words = [
            "'" + cell if re.match(r"\s*[=+@-]", cell) else cell
            for cell in row[: table.text_columns]
        ]
        writer.writerow(words + row[table.text_columns :])
    return text.getvalue()


def latex(table: Table) -> str:
    """A tabular that needs no package."""

    def plain(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    def line(cells: list[str]) -> str:
        return " & ".join(map(plain, cells)) + r" \\"

    columns = "l" * table.text_columns + "r" * (len(table.header) - table.text_columns)
    body = [r"\hline", line(table.header), r"\hline", *map(line, table.rows), r"\hline"]
    notes = [rf"\par{{\footnotesize {plain(note)}}}" for note in table.notes]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", *notes, ""])


def _backslashed(match: re.Match[str]) -> str:
    return "".join("\\" + character for character in match[0])


FORMATS: dict[str, Callable[[Table], str]] = {
    "terminal": terminal,
    "markdown": markdown,
    "csv": comma_separated,
    "latex": latex,
    "html": lambda table: display.table(*table[:3]),
}
