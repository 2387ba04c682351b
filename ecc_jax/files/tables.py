"""Rows of numbers in a text or CSV file, past its title, header and row labels."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float

from ecc_jax.errors import InputError
from ecc_jax.files import text

_LOOKAHEAD = 64
_TRUTH = {"true": "1", "false": "0"}


class Row(NamedTuple):
    """The fields of one line."""

    line: int
    fields: list[str]
    empty_edges: int = 0
    """How many empty fields stood before and after them."""

    def numbers(self) -> Float[np.ndarray, "fields"]:
        """The fields as numbers; an error names the first that is not one."""
        if (values := _numbers(self.fields)) is None:
            place = next(i for i, field in enumerate(self.fields) if _numbers([field]) is None)
            found = repr(self.fields[place][:40]) if self.fields[place] else "empty"
            raise InputError(f"line {self.line}: value {place + 1} is {found}, not a number")
        return values

    def counts_up(self) -> bool:
        """Whether the row only numbers the columns, as pandas writes it."""
        values = _numbers(self.fields)
        return values is not None and len(values) > 2 and is_counting(values)


def is_counting(values: Float[np.ndarray, "values"]) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def rows(stream: IO[bytes], *, dots_are_zeros: bool = False) -> Iterator[Row]:
    """The data rows, streamed. Text before the first is skipped; text after it is left to fail."""
    lines = (
        (number, _undotted(part) if dots_are_zeros else part)
        for number, line in text.lines(stream)
        for part in _statements(text.plain(line))
        if part.strip(";,| \t")
    )
    first_lines = list(itertools.islice(lines, _LOOKAHEAD))
    separator = _separator_of(first_lines)
    everything = (
        row
        for line in itertools.chain(first_lines, lines)
        if (row := _row(*line, separator)).fields
    )
    head = list(itertools.islice(everything, _LOOKAHEAD))
    numeric = [row for row in head if _numbers(row.fields) is not None]
    if all(row.counts_up() for row in numeric):
        # No row is all numbers: perhaps each starts with a label.
        labelled = [
            row for row in head if len(row.fields) > 1 and _numbers(row.fields[1:]) is not None
        ]
        labelled = [row for row in labelled if row not in numeric]
        if not labelled:
            for row in head[-1:]:
                row.numbers()
            raise InputError("the file holds no rows of numbers")
        first, skip = labelled[0], 1
    else:
        first, skip = numeric[0], 0
    start = next(index for index, row in enumerate(head) if row is first)
    has_header = False
    for row in head[:start]:
        if _is_damaged_data(row, first, has_header):
            row.numbers()
        has_header |= len(row.fields) == len(first.fields) and not any(
            map(text.is_failed_number, row.fields)
        )
    _check_header(head[max(start - 1, 0)], first, skip)
    for row in itertools.chain(head[start:], everything):
        if skip and _numbers(row.fields[:1]) is not None:
            raise InputError(f"line {row.line} has no label, unlike line {first.line}")
        if len(row.fields) == skip:
            raise InputError(f"line {row.line} has a label and no values")
        yield row._replace(fields=row.fields[skip:])


def _separator_of(lines: list[tuple[int, str]]) -> str:
    """The file's one separator, under which most lines are numbers. Any other comma is decimal."""

    def readable(separator: str, labels: int) -> list[int]:
        marks = "," if separator == " " else separator
        rows = (_row(*line, separator) for line in lines if marks in line[1].strip(";| "))
        values = ((row.line, row.fields[labels:]) for row in rows)
        return [line for line, found in values if found and _numbers(found) is not None]

    for labels in (0, 1):
        found = {separator: readable(separator, labels) for separator in ";|, "}
        if labels and found[","] and found[","] == found[" "]:
            raise InputError(
                f"line {found[','][0]}: its comma could end the label or be a decimal point; part "
                "the label from the values with a semicolon"
            )
        if any(found.values()):
            return max(found, key=lambda separator: len(found[separator]))
    return next((mark for mark in ";|" if mark in lines[-1][1]), ",") if lines else ","


def _check_header(above: Row, first: Row, labels: int) -> None:
    """Refuses column numbers out of order, and a column that has a name and no values."""
    for row in (above, first):
        named = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", field) for field in row.fields]
        kinds = Counter((match[1], match[3]) for match in named if match)
        kind, count = max(kinds.items(), key=lambda pair: pair[1], default=(None, 0))
        numbers = [int(match[2]) for match in named if match and (match[1], match[3]) == kind]
        if count < max(3, len(row.fields) - 1) or (row is first and count < 4):
            continue
        if is_counting(np.sort(numbers)) and not is_counting(np.array(numbers)):
            raise InputError(
                f"line {row.line} numbers the columns out of order ({', '.join(row.fields[:4])}, "
                "...); sort the columns, or delete that line to take them as they stand"
            )
        values = len(first.fields) - labels
        if row is not first and values < count <= values + first.empty_edges:
            raise InputError(
                f"line {row.line} names {count} columns, but line {first.line} has {values} "
                "values and an empty column"
            )


def _is_damaged_data(row: Row, first: Row, has_header: bool) -> bool:
    """Whether a line above the data is a row with a typing error, rather than a title."""
    words = [field for field in row.fields if _numbers([field]) is None]
    readable = len(row.fields) - len(words)
    if Row(row.line, row.fields[1:]).counts_up():
        return False
    if len(row.fields) == len(first.fields) and words:
        if all(map(text.is_failed_number, words)) or (has_header and readable):
            return True
        if readable and len(first.fields) <= 3 and row.line == first.line - 1:
            raise InputError(
                f"line {row.line}, {' '.join(row.fields)[:40]!r}, could be a title or a damaged "
                "row; mend it, or begin it with #"
            )
    # However long the text before them is, so many numbers at a line's end are a row.
    ending = re.search(r"(?<![\w.])(?:-?\d[\d.]*+[\s\])]*+)++$", " ".join(row.fields)[-4096:])
    if ending and len(ending[0].split()) >= max(min(len(first.fields), 100) - 1, 4):
        return not Row(row.line, ending[0].split()).counts_up()
    if len(first.fields) == 1:
        return sum(map("".join(row.fields).count, "01")) > max(0.6 * len(first.fields[0]), 2)
    return (
        len(first.fields) > 3
        and abs(len(row.fields) - len(first.fields)) <= 1
        and readable > len(row.fields) / 2
    )


def _undotted(line: str) -> str:
    """GAP displays a 0 as a dot."""
    return line.replace(".", "0") if re.fullmatch(r"(?:[.1] +)+[.1]", line) else line


def _statements(line: str) -> list[str]:
    """The rows on a line: more than one where it is a MATLAB or Python literal."""
    if "[" not in line and "]" not in line:
        return [line]
    line = (
        re.sub(r"^[\w\s.]*(=[\w\s.]*)?\(?(?=\[)", "", line)
        if re.search(r"\[[\s\d\[.+-]|\[$", line)
        else line
    )
    return [part.strip("[](), \t") for part in re.split(r"\][\s,]*\[|;", line)]


def _row(number: int, line: str, separator: str) -> Row:
    """A line without the separator, such as a title or a size, has spaces between its fields."""
    edges = re.findall(r"^[;,|\s]+|[;,|\s]+$", line)
    line = line.strip(";,| \t")
    if separator == " " or separator not in line:
        line, separator = " ".join(line.split()), " "
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        fields = [line]
    fields = [field.strip(" \t'").replace(",", ".") for field in fields]
    filled = [index for index, field in enumerate(fields) if field]
    kept = fields[filled[0] : filled[-1] + 1] if filled else []
    return Row(number, kept, len(fields) - len(kept) + len(re.findall("[;,]", "".join(edges))))


def _numbers(fields: list[str]) -> Float[np.ndarray, "fields"] | None:
    try:
        return np.array(
            [float(_TRUTH.get(field.lower(), field.replace("_", "?"))) for field in fields]
        )
    except ValueError:
        return None
