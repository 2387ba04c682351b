"""MacKay's alist format, in its dialects."""

from typing import NamedTuple

import numpy as np

from ecc_jax import storage
from ecc_jax.codes.code import Code
from ecc_jax.codes.matrices import Sparse, check_size, of_ones
from ecc_jax.errors import InputError

COLUMNS_FIRST = "# columns first"
"""Opens our file when H has more rows than columns, which would otherwise read as rows first."""


class Line(NamedTuple):
    """The whole numbers on a line of a file."""

    number: int
    values: list[int]


def parse(lines: list[Line], columns_first: bool) -> Sparse:
    """H. The header's smaller size counts the rows, unless the file says otherwise."""
    first_count, second_count = lines[0].values
    try:
        check_size(second_count, first_count, sparse=True)
    except InputError as error:
        raise InputError(f"line {lines[0].number}: {error}") from None
    if (columns := _columns_alone(lines)) is not None:
        return columns
    lists = _neighbour_lists(lines, first_count, second_count)
    first = _matrix(lists[:first_count], second_count)
    disagree = (_matrix(lists[first_count:], first_count) != first.T).sum(axis=1) > 0
    if disagree.any():
        line = lists[first_count + disagree.argmax()].number
        raise InputError(f"line {line}: the row lists and the column lists disagree")
    return first.T if columns_first or first_count >= second_count else first


def write_alist(code: Code, path: storage.PathLike) -> None:
    """Writes H as a zero-padded alist, columns first."""
    if code.punctured.any():
        raise InputError(f"{code.name} is punctured, and an alist cannot record puncturing")
    if not code.transmission.is_in_order:
        raise InputError(f"{code.name} is rate-matched, and an alist cannot record what is sent")
    sides = [
        np.split(side.indices + 1, side.indptr[1:-1]) for side in (code.checks.tocsc(), code.checks)
    ]
    degrees = [[len(neighbours) for neighbours in side] for side in sides]
    rows = [[code.n, code.m], [max(side) for side in degrees], *degrees]
    for side, widest in zip(sides, rows[1], strict=True):
        rows += [[*neighbours, *[0] * (widest - len(neighbours))] for neighbours in side]
    lines = [COLUMNS_FIRST] * (code.m > code.n) + [" ".join(map(str, row)) for row in rows]
    storage.write_bytes(path, "\n".join([*lines, ""]).encode())


def _columns_alone(lines: list[Line]) -> Sparse | None:
    """H from the sizes, the largest degrees and the columns' lists, if nothing is cut off."""
    columns, rows = lines[0].values
    if columns <= rows or len(lines) != columns + 2 or len(lines[1].values) != 2:
        return None
    lists = [Line(number, list(filter(None, values))) for number, values in lines[2:]]
    if max(len(line.values) for line in lists) > min(lines[1].values[0], rows):
        return None
    found = _matrix(lists, rows).T
    return found if [found.sum(axis=0).max(), found.sum(axis=1).max()] == lines[1].values else None


def _neighbour_lists(lines: list[Line], first_count: int, second_count: int) -> list[Line]:
    """One list for each column and each row, without padding."""
    count, body = first_count + second_count, lines[1:]
    lengths = [len(line.values) for line in body[:3]]
    if lengths[:2] == [first_count, second_count] and len(body) == count + 2:
        body = [
            Line(lines[0].number, [first_count, second_count][::-1]),
            *body,
        ]  # no largest degrees
    elif len(body) in (count, count + 1) and lengths[1:] != [first_count, second_count]:
        # No degree lists.
        return [Line(number, list(filter(None, values))) for number, values in body[-count:]]

    # From here on, numbers count and line breaks do not: long lists are often wrapped.
    numbers = [(value, line.number) for line in body for value in line.values]
    degrees = numbers[2 : 2 + count]
    entries = [(value, number) for value, number in numbers[2 + count :] if value]
    truncated = InputError(
        f"line {lines[-1].number}: the alist ends before its {count} lists are complete"
    )
    if len(degrees) < count:
        raise truncated
    for index, (degree, number) in enumerate(degrees):
        if not 0 <= degree <= (second_count if index < first_count else first_count):
            raise InputError(f"line {number}: a degree of {degree} does not fit the header's sizes")
    by_line = [line for line in body if line.number > degrees[-1][1] and any(line.values)]
    filled = [degree for degree, _ in degrees if degree]
    if len(by_line) <= len(filled) and len(entries) != sum(filled):
        for line, degree in zip(by_line, filled, strict=False):
            if (found := np.count_nonzero(line.values)) != degree:
                raise InputError(
                    f"line {line.number}: {found} entries where the degree list says {degree} "
                    "(indices start at 1; is the file truncated?)"
                )
    if len(entries) < sum(filled):
        raise truncated
    if len(entries) > sum(filled):
        raise InputError(
            f"line {entries[sum(filled)][1]}: more entries than the degree lists allow"
        )
    lists, start = [], 0
    for degree, number in degrees:
        taken = entries[start : start + degree]
        lists.append(Line(taken[0][1] if taken else number, [value for value, _ in taken]))
        start += degree
    return lists


def _matrix(lists: list[Line], width: int) -> Sparse:
    for number, indices in lists:
        seen = set()
        for index in indices:
            if not 1 <= index <= width:
                raise InputError(f"line {number}: the index {index} is outside 1 to {width}")
            if index in seen:
                raise InputError(f"line {number}: the index {index} appears twice")
            seen.add(index)
    rows = np.repeat(np.arange(len(lists)), [len(line.values) for line in lists])
    columns = np.array([index - 1 for line in lists for index in line.values], int)
    return of_ones(rows, columns, (len(lists), width))
