"""Others' error rates from a spreadsheet's CSV, AFF3CT's output, or the authors' log."""

import csv
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from ecc_jax.channels.axes import AXES, EBN0, ESN0, MAX_POINTS, PROBABILITY
from ecc_jax.errors import InputError, check_choice
from ecc_jax.files import arrays, text
from ecc_jax.runtime import storage

_MOST_LINES = 1_000_000
_AXES = {
    r"eb/?n[0o]": EBN0.name,
    r"es/?n[0o]": ESN0.name,
    r"^(ep|p|probability|crossover|erasure|epsilon)\b": PROBABILITY.name,
    r"snr|^\W*db\W*$": "",
}
"""A column's heading, and its axis. Some write SNR for Eb/N0, and some for Es/N0."""
_RATES = {
    "ber": r"(?<![a-z])ber(?![a-z])|bit[ _]error[ _]rat\w*",
    "fer": r"(?<![a-z])(fer|bler|wer|cer)(?![a-z])|(frame|block|word)[ _]error[ _]rat\w*",
}
_NO_CURVE = r"(?i)[ _](low|high|std|stderr|interval|ci)\b"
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


def read_curves(path: storage.PathLike, axis: str | None = None) -> list[Curve]:
    """Others' curves, to give to `table` and `plot` after the results that they belong beside.

    Args:
        path: A table with a heading such as `EbN0, BER, FER`, with any separator; AFF3CT's
            output; or a log of the ECCT family's programs, of which the last test counts.
        axis: "ebn0_db" or "esn0_db", where the file only says SNR.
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
        curves = list(_of_a_log(lines, blank)) or list(_of_a_table(lines, blank, axis))
        if axis not in (None, curves[0].axis):
            raise InputError(f"its levels are {curves[0].axis}, and not {axis}")
        return curves


def _of_a_log(lines: _Lines, blank: Curve) -> Iterator[Curve]:
    rates: dict[str, dict[float, float]] = {}
    for number, line in lines:
        if match := _LOGGED.search(line[:10_000]):
            pairs = re.findall(r"(\S+): (\S+)", match[2])
            rates[match[1].lower()] = {_number(a, number): _rate(b, number) for a, b in pairs}
    if rates:
        yield blank._replace(axis=EBN0.name, rates=_without_zeros(rates))


def _of_a_table(lines: _Lines, blank: Curve, axis: str | None) -> Iterator[Curve]:
    start, separator, heading = _heading(lines)
    found = {kind: place for place, kind in reversed([*enumerate(map(_axis_of, heading))])}
    kind = next(kind for kind in (axis, *_AXES.values()) if kind is not None and kind in found)
    if not (kind or axis):
        raise InputError(
            f"{heading[found['']]!r} could be Eb/N0 or Es/N0; say which, with --curve_axis=ebn0 or "
            "--curve_axis=esn0"
        )
    columns = {place: column for place, it in enumerate(heading) if (column := _column_of(it))}
    if len({column[:2] for column in columns.values()}) < len(columns):
        raise InputError(f"line {lines[start][0]} names one of its curves twice")
    named = [
        place for place, it in enumerate(heading) if it.lower() in ("decoder", "label", "name")
    ]
    curves: dict[str, dict[str, dict[float, float]]] = {}
    for number, cells in _rows(lines[start + 1 :], separator, heading):
        level = round(_number(cells[found[kind]], number), 9)
        for place, (suffix, metric, is_a_log) in columns.items():
            if cells[place].lower() in ("", "-", "nan", "na", "n/a"):
                continue
            name = " ".join(filter(None, [*(cells[each] for each in named), suffix])) or blank.name
            points = curves.setdefault(name, {}).setdefault(metric, {})
            if level in points or len(points) == MAX_POINTS or len(curves) > MAX_POINTS:
                raise InputError(f"line {number} repeats {level:g}, or is past {MAX_POINTS} points")
            points[level] = _rate(cells[place], number, is_a_log)
    if not curves:
        raise InputError(f"there are no rates below the heading on line {lines[start][0]}")
    above = "\n".join(line for _, line in lines[:start])
    sizes = [re.search(rf"\({name}\) *= *(\d{{1,9}})", above) for name in ("N", "K")]
    if "SIM_THR" in heading or "FAST FORWARD ERROR CORRECTION" in above:
        size = (int(sizes[0][1]), int(sizes[1][1])) if sizes[0] and sizes[1] else None
        blank = blank._replace(source=f"AFF3CT, {blank.source}; BER over message bits", size=size)
        for rates in curves.values():
            rates["message_ber"] = rates.get("ber", {})
    for name, rates in curves.items():
        yield blank._replace(name=name, axis=kind or str(axis), rates=_without_zeros(rates))


def _heading(lines: _Lines) -> tuple[int, str, list[str]]:
    """The place, the separator and the cells of the last heading above the first row of numbers."""
    found = None
    for place, (_, line) in enumerate(lines[:1000]):
        numbers = re.findall(r"\d[\d.e+-]*", text.plain(line))
        for separator in "|\t;, ":
            cells = _cells(re.sub(r"^\s*[#%] *", "", line), separator)
            axes, rates = (
                [bool(is_one(it)) for it in cells] for is_one in (_is_an_axis, _column_of)
            )
            if any(axes) and any(rates) and not any(map(all, zip(axes, rates, strict=True))):
                found = place, separator, cells
                break
        else:
            if found and numbers[1:]:
                break
    if not found:
        raise InputError(
            "it is not an ecc_jax result file, and has no heading of a curve, such as EbN0,BER,FER"
        )
    return found


def _rows(lines: _Lines, separator: str, heading: list[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        cells = _cells(text.plain(line) if separator != "\t" else _uncommented(line), separator)
        if not any(re.search(r"\d", cell) for cell in cells) or cells == heading:
            continue  # It is empty, a rule, or a line of units.
        if any(cells[len(heading) :]) or (len(cells) < len(heading) and separator == " "):
            raise InputError(f"line {number} has {len(cells)} values for {len(heading)} columns")
        yield number, cells + [""] * len(heading)


def _uncommented(line: str) -> str:
    """Unlike `text.plain`, this keeps the tabs of empty cells at the line's ends."""
    return "" if line.lstrip().startswith("#") else line


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return re.sub(r"\s+(?=[(\[]dB)", "", line).split()
    try:
        cells = next(
            csv.reader([line.replace("||", "|")], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        return []
    return [
        text.plain(cell).strip("'") if not cell.isascii() else cell.strip(" '") for cell in cells
    ]


def _axis_of(cell: str) -> str | None:
    plain = re.sub(r"[\s${}_]", "", cell.lower())
    return next((name for pattern, name in _AXES.items() if re.search(pattern, plain)), None)


def _is_an_axis(cell: str) -> bool:
    return _axis_of(cell) is not None


def _column_of(cell: str) -> tuple[str, str, bool] | None:
    """What else its heading says, its metric, and whether it holds -ln of the rate."""
    for metric, pattern in _RATES.items():
        if re.search(pattern, cell, re.IGNORECASE) and not re.search(_NO_CURVE, cell):
            rest, logs = re.subn(r"(?i)-\s*ln", "", re.sub(f"(?i){pattern}", "", cell))
            if re.search(r"(?i)log|\bln\b|%", rest):
                raise InputError(f"the column {cell!r} must hold plain rates, or -ln of them")
            if re.search(r"(?i)message|info", rest):
                return ("", "message_ber", bool(logs)) if metric == "ber" else None
            return rest.strip(" _-:()[]"), metric, bool(logs)
    return None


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
