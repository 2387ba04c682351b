"""A code from a user's matrix file, whose format is recognised by content."""

import itertools
import re
from typing import IO, Any

import numpy as np

from ecc_jax import storage
from ecc_jax.codes import alist, catalogue, coordinates, ldpc, literals
from ecc_jax.codes.code import Code
from ecc_jax.codes.matrices import MAX_SIZE, MOST_ONES, Sparse, check_size, sparse_matrix
from ecc_jax.errors import InputError
from ecc_jax.files import arrays, tables, text
from ecc_jax.shapes import BitMatrix

_PARITY_CHECK_NAMES = ("H", "parity_check", "pcm", "pc_matrix", "parity_check_matrix")
_MOST_LINES_OF_A_TITLE = 64
_GENERATOR_NAMES = ("G", "generator", "generator_matrix")
_TITLES = (
    r"(?im)generat(?:or|ing)[ _-]?matri|^\W*(?:generator|(?-i:G))\s*(?::?=|:|$)",
    r"(?im)(?:parity|check)[ _-]?matri|^\W*(?:parity[ _-]?checks?|(?-i:H))\s*(?::?=|:|$)",
)
"""What calls a matrix G, and what calls it H."""


def read(path: storage.PathLike, *, generator: bool = False) -> Code:
    """The code in a file that holds H, or G if its title or `generator` says so.

    It is named after the file. A code of the catalogue keeps its message's place.
    """
    name = storage.resolve(path).stem
    with arrays.opened(path) as stream:
        kind = arrays.kind_of(stream)
        if kind != "text":
            return _from_arrays(arrays.variables(stream, kind), name, generator)
        found, generator = _from_text(stream, name), _is_a_generator(stream, generator)
        if isinstance(found, Code):
            return Code.from_generator(found.checks, name) if generator else _as_listed(found)
        return Code.from_generator(found, name) if generator else _as_listed(Code(found, name))


def _as_listed(code: Code) -> Code:
    """H does not say where the message stands, but the catalogue does for its own codes."""
    listed = catalogue.with_codewords_of(code)
    if listed is None or not listed.has_own_encoder:
        return code
    found = listed.under(code.checks)
    found.name = code.name
    return found


def _from_arrays(found: dict[str, arrays.Variable], name: str, generator: bool) -> Code:
    def matrix(key: str) -> Sparse:
        what = f"the array {key}".strip()
        if len(found[key].shape) != 2:
            raise InputError(f"{what} must have two axes, not shape {found[key].shape}")
        shape = found[key].shape
        if min(shape) in (2, 3) and max(shape) <= MOST_ONES:
            values = found[key].read()
            listed = coordinates.from_pairs(values)
            return sparse_matrix(values if listed is None else listed, what)
        check_size(*shape, sparse=found[key].is_sparse)
        return sparse_matrix(found[key].read(), what)

    key = arrays.choose(
        found, _GENERATOR_NAMES if generator else _PARITY_CHECK_NAMES + _GENERATOR_NAMES
    )
    encoders = [other for other in found if other.lower() in map(str.lower, _GENERATOR_NAMES)]
    if generator or key in encoders:
        return Code.from_generator(matrix(key), name)
    code = Code(matrix(key), name)
    if not encoders:
        return _as_listed(code)
    rows = matrix(encoders[0])
    rows = rows.T if rows.shape == (code.n, code.k) else rows
    return Code(code.checks, name, generator=rows)


def _from_text(stream: IO[bytes], name: str) -> Code | BitMatrix | Sparse:
    first_line = next(text.lines(stream), (0, ""))[1]
    columns_first = first_line == alist.COLUMNS_FIRST
    stream.seek(0)
    if first_line.lower().startswith("%%matrixmarket"):
        return sparse_matrix(coordinates.matrix_market(stream), "the matrix")
    literal, rows = literals.rows(stream), []
    stream.seek(0)
    for row in literal or tables.rows(stream, dots_are_zeros=True):
        rows.append(row)
        if len(rows) > 4 * MAX_SIZE:
            raise InputError(
                f"line {row.line}: the file is past the limit of {MAX_SIZE:,} rows and columns"
            )
    if len(rows[0].fields) == 2 and (dense := _dense_after_sizes(rows)) is not None:
        return dense
    is_even = len({len(row.fields) for row in rows}) == 1 and not all(map(_is_bit_string, rows))
    if is_even and (listed := _from_even_rows(rows, _line_above(stream, rows[0]))) is not None:
        return sparse_matrix(listed, "the matrix")
    if all(_is_bit_string(row) for row in rows) or rows[0].numbers().max() <= 1:
        return _dense(rows)
    if len(rows[0].fields) == 2 and not _is_bit_string(rows[0], least=6):
        return alist.parse([_whole_numbers(row) for row in rows], columns_first)
    if len(rows[0].fields) == 3 and not rows[0].counts_up():
        return _quasi_cyclic([_whole_numbers(row) for row in rows], name)
    return _dense(rows)


def _is_a_generator(stream: IO[bytes], is_asked_for: bool) -> bool:
    """G read as H gives the dual code, which nothing else would show."""
    stream.seek(0)
    above = []
    for _, line in itertools.islice(text.lines(stream), _MOST_LINES_OF_A_TITLE):
        above.append(line[:200])
        if re.search(r"(?:\d[\s,;|.\]]*){4}$", text.plain(line)[-200:]) and not re.search(
            r"(?i)[a-z]{3}", line
        ):
            break
    says_g, says_h = (re.search(pattern, "\n".join(above)) is not None for pattern in _TITLES)
    if says_g and says_h and not is_asked_for:
        raise InputError(
            "its title speaks of both a generator and a parity-check matrix; for G, write "
            "generator: before its name, and for H, take the word generator out of the title"
        )
    if says_h and is_asked_for and not says_g:
        raise InputError(
            "it calls itself a parity-check matrix; leave out generator: before its name"
        )
    return says_g or is_asked_for


def _line_above(stream: IO[bytes], row: tables.Row) -> str:
    """The last one that says anything, though it be a comment: NumPy writes a header so."""
    stream.seek(0)
    above = itertools.islice(text.lines(stream), row.line - 1)
    return ["", *(line for _, line in above if re.search(r"[^\W_]", line))][-1]


def _from_even_rows(rows: list[tables.Row], header: str) -> Any:
    """The matrix, if the rows list its ones. A table of shifts without its size is refused."""
    values = np.array([row.numbers() for row in rows])
    pairs = coordinates.by_header(values, header)
    if (listed := coordinates.from_pairs(pairs)) is not None:
        return listed
    columns = values.shape[1]
    is_whole = np.all((values >= -1) & (values == np.floor(values)))
    has_header = columns == 3 and values[0].min() > 0 and (values[0, 0] == 3 or len(rows) == 1)
    has_index = rows[0].counts_up() or tables.is_counting(values[:, 0])
    rest = values[1:, 1:] if has_index else values
    if is_whole and columns > 2 and not has_header and np.sum(rest > 1) > max(rest.size / 8, 1):
        raise InputError(
            "this is no binary matrix, but looks like a table of shifts, which needs its circulant "
            f"size Z; add the first line '{columns} {len(rows)} Z'"
        )
    return None


def _is_bit_string(row: tables.Row, least: int = 1) -> bool:
    return (
        all(re.fullmatch("[01]+", field) for field in row.fields) and len(row.fields[-1]) >= least
    )


def _dense_after_sizes(rows: list[tables.Row]) -> BitMatrix | None:
    """The matrix, if the first line only states the sizes of the dense rows below it."""
    sizes = sorted(rows[0].numbers())
    if sizes[1] > 1 and len(rows) - 1 in sizes and all(map(_is_bit_string, rows[1:])):
        matrix = _dense(rows[1:])
        if sorted(matrix.shape) == sizes:
            return matrix
    return None


def _dense(rows: list[tables.Row]) -> BitMatrix:
    header = rows[0] if rows[0].counts_up() and len(rows) > 1 else None
    rows = rows[header is not None :]
    if (
        header
        and len(rows[0].fields) < len(header.fields) <= len(rows[0].fields) + rows[0].empty_edges
    ):
        raise InputError(
            f"line {header.line} numbers {len(header.fields)} columns, but one is empty"
        )
    firsts = np.array([row.numbers()[0] for row in rows])
    has_corner = header is not None and len(header.fields) < len(rows[0].fields)
    if len(rows[0].fields) > 1 and tables.is_counting(firsts) and (firsts[-1] > 1 or has_corner):
        rows = [tables.Row(row.line, row.fields[1:]) for row in rows]
    if _is_bit_string(rows[0], least=2):
        rows = [tables.Row(row.line, list("".join(row.fields))) for row in rows]
    check_size(len(rows), len(rows[0].fields))
    matrix = np.zeros((len(rows), len(rows[0].fields)), np.uint8)
    for index, row in enumerate(rows):
        values = row.numbers()
        if len(values) != matrix.shape[1]:
            raise InputError(
                f"line {row.line} has {len(values)} values, "
                f"but line {rows[0].line} has {matrix.shape[1]}"
            )
        if (wrong := (values != 0) & (values != 1)).any():
            hint = "; a .qc table needs the first line 'columns rows Z'" if -1 in values else ""
            raise InputError(
                f"line {row.line}: value {wrong.argmax() + 1} is {values[wrong][0]:g}, "
                f"so the matrix is not binary{hint}"
            )
        matrix[index] = values
    return matrix


def _quasi_cyclic(lines: list[alist.Line], name: str) -> Code:
    header, body = lines[0], lines[1:]
    columns, rows, size = header.values
    if columns != 2 and [len(line.values) for line in body[:2]] == [2, columns]:
        raise InputError(
            f"line {header.number}: this is a non-binary alist, over GF({size}); "
            "only binary codes are supported"
        )
    try:
        check_size(rows, columns)
        check_size(rows * size, columns * size, sparse=True)
    except InputError as error:
        raise InputError(f"line {header.number}: {error}") from None
    if len(body) < rows:
        raise InputError(
            f"line {lines[-1].number}: the table ends after {len(body)} of {rows} block rows"
        )
    for index, (number, values) in enumerate(body):
        if index > rows:
            raise InputError(
                f"line {number}: more than the header's {rows} block rows "
                "and one line of puncturing flags"
            )
        if len(values) != columns:
            raise InputError(
                f"line {number} has {len(values)} values, "
                f"but the header says {columns} block columns"
            )
        if index < rows and not all(-1 <= value < 2**31 for value in values):
            raise InputError(f"line {number}: a shift must be -1, or 0 or more")
        if index == rows and not set(values) <= {0, 1}:
            raise InputError(
                f"line {number}: after {rows} block rows only puncturing flags, 0 or 1, may follow"
            )
    punctured = np.repeat(np.equal(body[rows].values, 0), size) if len(body) > rows else None
    return ldpc.quasi_cyclic([line.values for line in body[:rows]], size, name, punctured=punctured)


def _whole_numbers(row: tables.Row) -> alist.Line:
    values = row.numbers()
    if (wrong := ~np.isfinite(values) | (values != np.round(values))).any():
        raise InputError(
            f"line {row.line}: {row.fields[wrong.argmax()][:40]} is not a whole number"
        )
    return alist.Line(row.line, [int(value) for value in values])
