"""Others' error rates from a spreadsheet's CSV, AFF3CT's output, or the authors' log."""

import csv
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from ecc_jax import storage
from ecc_jax.channels.axes import AXES, EBN0, MAX_POINTS
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import arrays, text
from ecc_jax.reporting import headings

_MOST_LINES = 1_000_000
_LOGGED = re.compile(r"\bTest (BER|FER)((?:\s+-?[\d.]+: \S+)+)\s*$")
_Lines = list[tuple[int, str]]


class Curve(NamedTuple):
    """Error rates that were not measured here."""

    name: str
    source: str
    axis: str
    rates: dict[str, dict[float, float]]
    """By metric, and then by level."""
    size: tuple[int, int] | None = None
    """The bits sent and the message bits, if the file says."""
    channel: str | None = None
    """If the file says."""


class _Table(NamedTuple):
    """A heading, and the lines up to the next one."""

    line: int
    separator: str
    heading: list[str]
    wide: list[str]
    """Its cells if only two spaces or more part them, as in `error frames  total frames`."""
    below: _Lines


def read_curves(path: storage.PathLike, axis: str | None = None) -> list[Curve]:
    """Others' curves, to give to `table` and `plot` after the results that they belong beside.

    Args:
        path: A table with a heading such as `EbN0, BER, FER`, with any separator; AFF3CT's
            output; or a log of the ECCT family's programs, of which the last test counts.
        axis: "ebn0_db" or "esn0_db", where the file only says SNR, or is a fork's log in Es/N0.
    """
    if axis is not None:
        check_choice("axis", axis, AXES)
    file = storage.resolve(path)
    with arrays.opened(path) as stream:
        if arrays.kind_of(stream) != "text":
            raise InputError("it is neither a result nor a curve in text; save a workbook as CSV")
        lines = list(itertools.islice(text.lines(stream), _MOST_LINES + 1))
        if len(lines) > _MOST_LINES:
            raise InputError(f"a curve's file has at most {_MOST_LINES:,} lines")
        blank = Curve(file.stem, file.name, "", {})
        curves = list(_of_a_log(lines, blank, axis)) or _of_tables(lines, blank, axis)
        for curve in (curve for curve in curves if axis not in (None, curve.axis)):
            raise InputError(f"its points are {curve.axis}, and not {axis}")
        return [curve._replace(rates=_without_zeros(curve.rates)) for curve in curves]


def _of_a_log(lines: _Lines, blank: Curve, axis: str | None) -> Iterator[Curve]:
    rates: dict[str, dict[float, float]] = {}
    for number, line in lines:
        if match := _LOGGED.search(line[:10_000]):
            pairs = re.findall(r"(\S+): (\S+)", match[2])
            rates[match[1].lower()] = {_number(a, number): _rate(b, number) for a, b in pairs}
    if rates:
        yield blank._replace(axis=axis or EBN0.name, rates=rates)


def _of_tables(lines: _Lines, blank: Curve, axis: str | None) -> list[Curve]:
    """A heading that comes again begins other curves, unless its table only adds further levels."""
    tables, curves, start = _tables(lines), list[Curve](), 0
    for table in tables:
        above = "\n".join(line for number, line in lines[start:] if number < table.line)
        if not (found := list(_of_a_table(table, blank, axis))):
            continue
        start = table.line
        if "SIM_THR" in table.heading or "FAST FORWARD ERROR CORRECTION" in above:
            found = [_of_aff3ct(curve, above) for curve in found]
        for curve in found:
            _add(curve, curves)
    if not curves:
        raise InputError(f"there are no rates below the heading on line {tables[-1].line}")
    return curves


def _add(curve: Curve, curves: list[Curve]) -> None:
    alike = [it for it in curves if re.fullmatch(rf"{re.escape(curve.name)}( \(\d+\))?", it.name)]
    if len(curves) == MAX_POINTS:
        raise InputError(f"it has more than {MAX_POINTS} curves")
    if alike and _goes_on(alike[-1], curve):
        for metric, rates in curve.rates.items():
            alike[-1].rates[metric].update(rates)
    else:
        curves.append(curve._replace(name=curve.name + f" ({len(alike) + 1})" * bool(alike)))


def _goes_on(old: Curve, new: Curve) -> bool:
    """Whether all of its points lie below and to the right of the other's."""
    if (old.axis, old.rates.keys(), *old[4:]) != (new.axis, new.rates.keys(), *new[4:]):
        return False
    pairs = [(old.rates[metric], rates) for metric, rates in new.rates.items() if rates]
    return all(max(a) < min(b) and min(a.values()) >= max(b.values()) for a, b in pairs if a)


def _of_aff3ct(curve: Curve, above: str) -> Curve:
    sizes = [re.search(rf"\({name}\) *= *(\d{{1,9}})", above) for name in ("N", "K")]
    channel = re.search(r"(?s)\* Channel\b.*?\bType *= *(\w{1,40})", above)
    return curve._replace(
        source=f"AFF3CT, {curve.source}; BER over message bits",
        rates=curve.rates | {"message_ber": dict(curve.rates.get("ber", {}))},
        size=(int(sizes[0][1]), int(sizes[1][1])) if sizes[0] and sizes[1] else None,
        channel=channel[1].lower() if channel else None,
    )


def _tables(lines: _Lines) -> list[_Table]:
    tables: list[_Table] = []
    for number, line in lines:
        if heading := _heading(line):
            tables.append(_Table(number, *heading, re.split(r"\s{2,}", line.strip("#% ")), []))
        elif tables:
            tables[-1].below.append((number, line))
    if not tables:
        raise InputError(
            "it is not an ecc_jax result file, and has no heading of a curve, such as EbN0,BER,FER"
        )
    return tables


def _heading(line: str) -> tuple[str, list[str]] | None:
    """The separator and the cells of a line that names both levels and rates."""
    if len(line) > 100_000 or not re.search(r"(?i)er", line):
        return None
    for separator in "|\t;, ":
        cells = _cells(re.sub(r"^\s*[#%] *", "", line), separator)
        if cells[1:] and {headings.Axis, headings.Rate} <= {
            type(headings.meaning(it)) for it in cells
        }:
            return separator, cells
    return None


def _of_a_table(table: _Table, blank: Curve, axis: str | None) -> Iterator[Curve]:
    heading, rows = _rows(table)
    named = [at for at, it in enumerate(heading) if it.lower() in ("decoder", "label", "name")]
    if not any(sum(map(bool, cells)) > 1 for _, cells in rows):  # It was a title.
        return
    columns = _columns(heading, table.line, axis)
    curves: dict[tuple[str, str], dict[str, dict[float, float]]] = {}
    for number, written in rows:
        cells = _uncommented(written, named) + [""] * len(heading)
        if _is_prose(cells, columns):
            continue
        if any(cells[len(heading) :]) or (len(written) < len(heading) and table.separator == " "):
            raise InputError(f"line {number} has {len(written)} values for {len(heading)} columns")
        for place, (rate, kind, at) in columns.items():
            if cells[place].lower() in ("", "-", "nan", "na", "n/a"):
                continue
            name = " ".join(filter(None, [*(cells[each] for each in named), rate.name]))
            points = curves.setdefault((name or blank.name, kind), {}).setdefault(rate.metric, {})
            level = round(_number(cells[at], number), 9)
            if level in points or len(points) == MAX_POINTS or len(curves) > MAX_POINTS:
                raise InputError(f"line {number} repeats {level:g}, or is past {MAX_POINTS} points")
            points[level] = _rate(cells[place], number, rate.is_a_log)
    for (name, kind), rates in curves.items():
        yield blank._replace(name=name, axis=kind, rates=rates)


_Columns = dict[int, tuple[headings.Rate, str, int]]
"""By its place, each column of rates, with its axis and the place of its levels."""


def _columns(heading: list[str], line: int, axis: str | None) -> _Columns:
    meanings = dict(enumerate(map(headings.meaning, heading)))
    rates = {at: it for at, it in meanings.items() if isinstance(it, headings.Rate)}
    # -ln of a rate that stands there too says nothing more.
    plain = [it for it in rates.values() if not it.is_a_log]
    rates = {
        at: it
        for at, it in rates.items()
        if it in plain or it._replace(is_a_log=False) not in plain
    }
    if len({*rates.values()}) < len(rates):
        raise InputError(f"line {line} names one of its curves twice; give each a name of its own")
    levels = {at: it for at, it in meanings.items() if isinstance(it, headings.Axis)}
    columns = {}
    for place, rate in rates.items():
        own = [at for at in levels if rate.name and levels[at].name == rate.name]
        near = own or _beside(place, [*levels], [*rates])
        kinds = [levels[at].kind for at in near]
        kind = next(it for it in (axis, *AXES, headings.SNR) if it in kinds)
        if kinds.count(kind) > 1:
            raise InputError(f"line {line} has two columns of SNRs for {heading[place]!r}")
        if kind == headings.SNR and not axis:
            raise InputError(
                f"{heading[near[kinds.index(kind)]]!r} could be Eb/N0 or Es/N0; say which, with "
                "--curve_axis=ebn0 or --curve_axis=esn0"
            )
        columns[place] = rate, str(axis) if kind == headings.SNR else kind, near[kinds.index(kind)]
    return columns


def _beside(place: int, levels: list[int], rates: list[int]) -> list[int]:
    """The nearest run of columns of levels, on the side where the table has them."""
    runs = [list(it) for _, it in itertools.groupby(levels, lambda at: sum(r < at for r in rates))]
    before, after = [it for it in runs if it[0] < place], [it for it in runs if it[0] > place]
    return after[0] if after and rates[0] < levels[0] else before[-1]


def _rows(table: _Table) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The heading's cells and each line's, but for comments, rules and units."""
    lines = [it for it in table.below if re.search(r"\d", text.plain(it[1]))]
    separator, heading = table.separator, table.heading
    # Columns that are only aligned may be so with tabs above, and with spaces below.
    if separator == "\t" and not any("\t" in line for _, line in lines):
        separator = " "
    rows = [(number, _cells(line, separator)) for number, line in lines]
    if table.separator == " " and rows and len(_uncommented(rows[0][1], [])) == len(table.wide):
        heading = table.wide
    return heading, rows


def _uncommented(cells: list[str], named: list[int]) -> list[str]:
    """A comment ends the line, but in a decoder's cell a # is part of its name."""
    for place, cell in enumerate(cells):
        if place not in named and (plain := text.plain(cell)) != cell:
            return [*cells[:place], *[plain] * bool(plain)]
    return cells


def _is_prose(cells: list[str], columns: _Columns) -> bool:
    """Whether a line has neither a level nor a rate, as a credit below a table has not."""
    levels = any(text.is_failed_number(cells[at]) for _, _, at in columns.values())
    return not (
        levels or any(re.match(r"(0?[.,]|[\d.,]+e-)\d", cells[at].lower()) for at in columns)
    )


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # What is in brackets belongs to the word before it.
        words = re.findall(
            r"\S+(?:\s*[(\[][^)\]]*[)\]])?" if "(" in line or "[" in line else r"\S+", line
        )
        cells = [word.removesuffix(",") for word in words]
    else:
        try:
            joined = line.replace("||", "|")
            cells = next(csv.reader([joined], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return []
    cells = [cell.removesuffix(",") for cell in cells] if separator == "\t" else cells
    return [text.typed(cell).strip().strip("'") for cell in cells]


def _number(cell: str, line: int) -> float:
    try:
        value = float(re.sub(r"(?i)\s*db$", "", cell).replace(",", ".").replace("_", "?"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"line {line}: {cell[:40]!r} is not a number")
    return value


def _rate(cell: str, line: int, is_a_log: bool = False) -> float:
    value = _number(cell.removesuffix("%"), line) / (100 if cell.endswith("%") else 1)
    if not 0 <= value <= (700 if is_a_log else 1):
        raise InputError(f"line {line}: {cell[:40]} is no error rate")
    return math.exp(-value) if is_a_log else value


def _without_zeros(rates: dict[str, dict[float, float]]) -> dict[str, dict[float, float]]:
    if empty := sorted({level for each in rates.values() for level in each if not each[level]}):
        listed = ", ".join(f"{level:g}" for level in empty)
        warnings.warn(f"a curve saw no error at {listed}, and has no point there", stacklevel=4)
    return {name: {at: it for at, it in sorted(each.items()) if it} for name, each in rates.items()}
