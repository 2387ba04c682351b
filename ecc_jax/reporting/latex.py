"""Tables in LaTeX that need no package. A user's text stays text."""

import itertools
import textwrap
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ecc_jax.reporting import formulas

_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "\u2212": "$-$",
}
# pdfLaTeX knows accents, but of these it knows only the names.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_ESCAPES |= {
    chr(code): f"$\\{name}$" for code, name in enumerate(_GREEK.split(), 0x3B1) if name != "o"
}
_SIGNS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega leq geq approx neq infty"
_ESCAPES |= {
    sign: f"$\\{name}$" for sign, name in zip("ΓΔΘΛΞΠΣΦΨΩ≤≥≈≠∞", _SIGNS.split(), strict=True)
}
_COLUMN, _PAGE, _LETTER, _GAP = 252, 516, 4.4, 6
"""In points: IEEEtran's two widths, a letter of its footnotes, and the space around a cell."""


class _Span(NamedTuple):
    title: str
    columns: range
    width: float


def plain(text: str) -> str:
    """Text that LaTeX sets as it is, with an accent and its letter as one character."""
    composed = unicodedata.normalize("NFC", text)
    return formulas.rendered(composed, lambda words: "".join(_ESCAPES.get(it, it) for it in words))


def tabular(header: list[str], rows: list[list[str]], notes: list[str], text_columns: int) -> str:
    """A bare tabular, with its notes below."""
    lines = [_line(list(map(plain, cells))) for cells in (header, *rows)]
    columns = "l" * text_columns + "r" * (len(header) - text_columns)
    footnotes = [rf"\par{{\footnotesize {plain(note)}}}" for note in notes]
    return "\n".join([*_ruled(columns, lines[:1], lines[1:]), *footnotes, ""])


def floating(
    header: list[str],
    rows: list[list[str]],
    notes: list[str],
    text_columns: int,
    titles: Sequence[tuple[str, int]],
    bold: Collection[tuple[int, int]],
    caption: str,
) -> str:
    """A float for one column if it fits, or else for two. What is wider still goes on below."""
    widths = [_GAP + _LETTER * max(map(len, cells)) for cells in zip(header, *rows, strict=True)]
    ends = itertools.pairwise(
        itertools.accumulate((size for _, size in titles), initial=text_columns)
    )
    spans = []
    for (title, _), (first, last) in zip(titles, ends, strict=True):
        longest_word = _GAP + 1.3 * _LETTER * min(max(map(len, title.split()), default=0), 20)
        spans.append(_Span(title, range(first, last), max(sum(widths[first:last]), longest_word)))
    margin = sum(widths[:text_columns])
    kind = "table" if margin + sum(span.width for span in spans) <= _COLUMN else "table*"

    def cell(row: int, column: int) -> str:
        text = plain(rows[row][column])
        return rf"\textbf{{{text}}}" if (row, column) in bold else text

    body = []
    for part in _parts(spans, _PAGE - margin):
        chosen = [*range(text_columns), *(column for span in part for column in span.columns)]
        heading = _line([""] * text_columns + list(map(_spanning, part)))
        lines = [_line([cell(row, column) for column in chosen]) for row in range(len(rows))]
        columns = "l" * text_columns + "".join("|" + "c" * len(span.columns) for span in part)
        body += _ruled(columns, [heading, _line([plain(header[each]) for each in chosen])], lines)
        body.append(r"\par\smallskip")
    opening = rf"\begin{{{kind}}}[t]", rf"\caption{{{plain(caption)}}}", r"\centering\footnotesize"
    spacing = rf"\setlength{{\tabcolsep}}{{{_GAP // 2}pt}}"
    footnote = rf"\parbox{{\linewidth}}{{\raggedright {plain(' '.join(notes))}}}"
    return "\n".join([*opening, spacing, *body, footnote, rf"\end{{{kind}}}", ""])


def _parts(spans: Sequence[_Span], room: float) -> Iterator[list[_Span]]:
    part: list[_Span] = []
    for span in spans:
        if part and sum(each.width for each in (*part, span)) > room:
            yield part
            part = []
        part.append(span)
    yield part


def _spanning(span: _Span) -> str:
    letters, may_cut = (
        max(int((span.width - _GAP) / _LETTER / 1.2), 4),
        not formulas.has_one(span.title),
    )
    lines = textwrap.wrap(span.title, letters, break_long_words=may_cut, break_on_hyphens=may_cut)
    stacked = r"\\".join(map(plain, lines))
    return rf"\multicolumn{{{len(span.columns)}}}{{|c}}{{\shortstack{{\strut {stacked}}}}}"


def _ruled(columns: str, head: list[str], body: list[str]) -> list[str]:
    rule = r"\hline"
    return [rf"\begin{{tabular}}{{{columns}}}", rule, *head, rule, *body, rule, r"\end{tabular}"]


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"
