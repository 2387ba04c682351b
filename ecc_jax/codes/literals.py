"""A matrix as NumPy, PyTorch, Sage, galois, GAP, Magma, Mathematica or MATLAB print or take it."""

import itertools
import re
from typing import IO

from ecc_jax.errors import InputError
from ecc_jax.files import text
from ecc_jax.files.tables import Row

_LINES_ABOVE, _MOST_BYTES = 64, 2**27
_NESTED = re.compile(r"[\[{]\s*(?=[\[{]\s*[\dTFZ.+-])")
_FLAT = re.compile(r"(?:[=(]|,(?<=\d,)|,(?<=\),))\s*\[(?=\s*[\d.+-])")
_SIZES = re.compile(r"(?i)matrix\s*\(\s*GF\(2\)\s*,\s*(\d{1,7})\s*,(?:\s*(\d{1,7})\s*,)?\s*$")
_ENDING = re.compile(
    r"(?:[\s);,]|(?:dtype|device)\s*=\s*[\w.:'\"]+|order\s*=\s*2\b|shape\s*=\s*\([\d, ]*\))*+"
)
"""What may follow a literal without changing it, as a transpose or a reshape would."""
_GAP = {"0*Z(2)": "0", "Z(2)^0": "1"}


def rows(stream: IO[bytes]) -> list[Row] | None:
    """The rows of a literal, wherever its lines break; None if the file holds none."""
    head = "\n".join(
        text.plain(line) for _, line in itertools.islice(text.lines(stream), _LINES_ABOVE)
    )
    is_nested = _NESTED.search(head)
    if not (opening := is_nested or _FLAT.search(head)):
        return None
    if stream.seek(0, 2) > _MOST_BYTES:
        raise InputError(f"a matrix in brackets has at most {_MOST_BYTES:,} bytes")
    stream.seek(0)
    whole = "\n".join(text.plain(line) for _, line in text.lines(stream))
    before, start = whole[: opening.end()].rstrip().rstrip("[{"), opening.end()
    if re.search(r"(?m)^[\s\[\],;]*(?:[01][\s\[\],;]*){4,}$", before):
        return None  # Rows came first, so these brackets are not around the matrix.
    if field := re.search(r"GF\((?!2\)|\[)(\d[^)]*)\)", before):
        raise InputError(f"the matrix is over GF({field[1]:.20}); only binary codes are supported")
    sizes = _SIZES.search(before)
    found, end = _nested(whole, start) if is_nested else _flat(whole, start, is_sized=bool(sizes))
    if (last := _ENDING.match(whole, end)) and last.end() < len(whole):
        raise InputError(
            f"line {_line(whole, last.end())}: {whole[last.end() : last.end() + 20]!r} follows the "
            "matrix, and may change it; give the matrix alone"
        )
    return _of_sizes(found, sizes) if sizes else found


def _nested(whole: str, place: int) -> tuple[list[Row], int]:
    found, line = [], _line(whole, place)
    a_row = re.compile(r"(\s*)[\[{]([^\[\]{}]*)[\]}]\s*[,;]?")
    while match := a_row.match(whole, place):
        found.append(Row(line + match[1].count("\n"), _fields(match[2])))
        place, line = match.end(), line + match[0].count("\n")
    if not (found and (closing := re.compile(r"\s*[\]}]").match(whole, place))):
        raise InputError(f"line {line}: a row in brackets, or the matrix's closing one, is missing")
    if empty := [row for row in found if not row.fields]:
        raise InputError(f"line {empty[0].line} has an empty row")
    return found, closing.end()


def _flat(whole: str, place: int, *, is_sized: bool) -> tuple[list[Row], int]:
    """MATLAB ends a row at a semicolon, or at a line's end unless three dots continue it."""
    line, end = _line(whole, place), whole.find("]", place)
    if end < 0:
        raise InputError(f"line {line}: the bracket is never closed")
    found = []
    for part in re.findall(r"(?:\.\.\.[ \t]*\n|[^;\n])*[;\n]?", whole[place:end]):
        fields = _fields(re.sub(r"\.\.\.[ \t]*\n", " ", part))
        found += [Row(line, fields)] if fields else []
        line += part.count("\n")
    if not is_sized and len(found) > 1 and re.search(r",\s*\n", whole[place:end]):
        raise InputError(f"line {found[0].line}: this is one long list, which needs its sizes")
    return found, end + 1


def _of_sizes(found: list[Row], sizes: re.Match[str]) -> list[Row]:
    """Magma and Sage take the entries row by row. Sage's lone size counts rows, Magma's columns."""
    fields = [field for row in found for field in row.fields]
    if not sizes[2]:
        raise InputError("give the matrix both of its sizes, as in Matrix(GF(2), 3, 7, [...])")
    count, width = int(sizes[1]), int(sizes[2])
    if len(fields) != count * width:
        raise InputError(
            f"a {count} x {width} matrix needs {count * width} values, not {len(fields)}"
        )
    return [Row(found[0].line, fields[at : at + width]) for at in range(0, len(fields), width)]


def _fields(row: str) -> list[str]:
    return [_GAP.get(field, field) for field in re.findall(r"[^\s,;]+", row)]


def _line(whole: str, place: int) -> int:
    return whole.count("\n", 0, place) + 1
