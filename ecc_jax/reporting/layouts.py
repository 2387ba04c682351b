"""The layouts of a table of results: a row for each decoder, or the papers' row for each code."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ecc_jax.channels import axes
from ecc_jax.reporting import comparison
from ecc_jax.reporting.comparison import Group, Series, Wanted
from ecc_jax.reporting.markup import Table
from ecc_jax.reporting.seeds import Mean, MeanPoint
from ecc_jax.results.intervals import Rate

_COSTS = "weights", "FLOPs"
_FEW_ERRORS = 10


class Request(NamedTuple):
    """What `table` was asked for."""

    axis: axes.Axis
    metric: str
    published: Wanted
    ml_gap: bool
    intervals: bool
    rates: bool
    costs: bool
    is_for_programs: bool
    """CSV keeps every number in a cell of its own."""

    def series(self, group: Group, levels: Sequence[float]) -> list[Series]:
        """Published figures are left out where none is at one of the levels."""
        found, own = group.series(self.axis, self.metric, self.published), _own(group)
        return found[:own] + [
            each for each in found[own:] if {*each.rates, *each.lacking} & {*levels}
        ]

    def levels(self, groups: Sequence[Group]) -> list[float]:
        """Every level of a result or a curve, the noisiest first."""
        every = (each for group in groups for each in group.series(self.axis, self.metric))
        return sorted({at for each in every for at in each.rates}, reverse=not self.axis.unit)

    def headings(self, levels: Sequence[float]) -> list[str]:
        """Of one decoder's columns."""
        parts = ("", " low", " high") if self.is_for_programs and self.intervals else ("",)
        names = [self.name_of(level) + part for level in levels for part in parts]
        return names + list(_COSTS) * self.costs

    def name_of(self, level: float) -> str:
        """A level with its unit."""
        return f"{self.axis.title} " * (self.axis is axes.ESN0) + self.axis.shown(level)

    def cells(self, series: Series, levels: Sequence[float], is_short: bool = False) -> list[str]:
        """One decoder's, under those headings."""
        found = [cell for at in levels for cell in self._marked(series, at, is_short)]
        numbers = costs_of(series, levels[0]) if self.costs else ()
        show = "{:.0f}".format if self.is_for_programs else _rounded
        return found + ["" if math.isnan(number) else show(number) for number in numbers]

    def _marked(self, series: Series, level: float, is_short: bool) -> list[str]:
        cells = self._cell(series, series.rates.get(level), is_short)
        if self.is_for_programs:
            return cells
        return (
            ["?"]
            if level in series.lacking
            else [cells[0] + "‡" * self._has_few_errors(series, level)]
        )

    def _has_few_errors(self, series: Series, level: float) -> bool:
        point = comparison.by_level(series.result, self.axis).get(level) if series.result else None
        if point is None or series.rates[level].is_upper_bound:
            return False
        by_seed = point.by_seed.values() if isinstance(point, MeanPoint) else [{0: point}]
        tallies = [tally for runs in by_seed for run in runs.values() for tally in run.tallies]
        bursts = (
            it.message_bursts if self.metric == "message_ber" else it.bursts for it in tallies
        )
        return sum(each.total() for each in bursts) < _FEW_ERRORS

    def _cell(self, series: Series, rate: Rate | None, is_short: bool) -> list[str]:
        if self.is_for_programs:
            parts = (
                [f"{it:.3e}" if it else "" for it in rate] if rate and self.rates else _logs(rate)
            )
            return [parts[0], *(("", "") if series.source else parts[1:])][: 1 + 2 * self.intervals]
        if rate is None:
            return ["" if series.source else "-"]
        whole = scientific(rate) if self.rates else negative_log(rate)
        figure = whole.partition(" [")[0]
        if series.source or not self.intervals or rate.is_upper_bound:
            return [figure]
        if not is_short or not rate.low:
            return [whole]
        if self.rates:
            return [
                f"{figure}±{max(rate.high / rate.estimate - 1, 1 - rate.low / rate.estimate):.0%}"
            ]
        return [
            f"{figure}±{math.log(max(rate.high / rate.estimate, rate.estimate / rate.low)):.2f}"
        ]

    @property
    def quantity(self) -> str:
        """What a cell holds."""
        name = comparison.metric_name(self.metric)
        return name if self.rates else f"-ln({name})"

    def notes(self, groups: Sequence[Group], levels: Sequence[float]) -> Iterator[str]:
        """What a reader must know of the cells."""
        better, mark = ("lower", "<") if self.rates else ("higher", ">")
        intervals = ", with 95% intervals" * self.intervals
        cells = [(it, at) for group in groups for it in self.series(group, levels) for at in levels]
        yield f"Cells are {self.quantity}, {better} is better{intervals}."
        if any(at in it.rates and it.rates[at].is_upper_bound for it, at in cells):
            yield f"{mark} marks a bound where no error was seen."
        if any(self._has_few_errors(*cell) for cell in cells):
            yield f"‡ marks a cell that rests on fewer than {_FEW_ERRORS} frame errors."
        if any(at in it.lacking for it, at in cells):
            yield "? marks a figure that the paper gives, but that is unreadable in our copy of it."
        results = [result for group in groups for result in group.results.values()]
        runs = sorted({result.runs for result in results if isinstance(result, Mean)})
        if runs and runs != [1]:
            yield (
                f"They are means over {' or '.join(map(str, runs))} seeds, and an interval covers "
                "both the training and the frames; that of a single run covers its frames alone."
            )
        if self.costs:
            yield f"FLOPs are a frame's mean at {self.name_of(levels[0])}, where they were counted."
        for group in groups:
            has_figures = bool(self.series(group, levels)[_own(group) :])
            if matrices := group.matrices(beside_the_papers=has_figures):
                listed = "; ".join(f"{label}: {name}" for label, name in matrices.items())
                theirs = " The papers use the native or the systematic H." * has_figures
                yield f"On {group.title}, the decoders' matrices are these. {listed}.{theirs}"


def long(groups: Sequence[Group], request: Request) -> Table:
    """A row for each code and decoder."""
    levels, rows = request.levels(groups), []
    notes = list(request.notes(groups, levels))
    for group in groups:
        limit = group.limit if request.ml_gap else None
        for series in request.series(group, levels):
            points = comparison.by_level(series.result, request.axis) if series.result else {}
            gaps = [limit.gap(points[at]) if limit and at in points else None for at in levels]
            row = [group.title, series.label, series.source or "measured"]
            row += request.cells(series, levels)
            rows.append(
                row + ["" if gap is None else f"{gap:.2f}" for gap in gaps] * request.ml_gap
            )
        if limit:
            n, k = group.code["n"], group.code["k"]
            notes.append(f"The ML curve for n = {n}, k = {k}: {limit.source}.")
    header = ["code", "decoder", "source", *request.headings(levels)]
    if request.ml_gap:
        header += [f"dB from ML at {request.name_of(level)}" for level in levels]
        notes.append("A gap is left empty where no ML curve reaches that FER.")
    has_others = bool(request.published) or any(group.curves for group in groups)
    for row in () if has_others else (header, *rows):
        del row[2]
    return Table(header, rows, notes, text_columns=2 + has_others)


def paper(groups: Sequence[Group], request: Request) -> Table:
    """A row for each code, with each decoder's levels across."""
    levels = request.levels(groups)
    by_code = [
        {(it.label, it.source): it for it in request.series(group, levels)} for group in groups
    ]
    keys = sorted(
        dict.fromkeys(key for row in by_code for key in row), key=lambda key: bool(key[1])
    )
    sources = list(dict.fromkeys(source for _, source in keys if source))
    headings, rows, bold = request.headings(levels), [], set()
    for group, found in zip(groups, by_code, strict=True):
        series = [found.get(key, Series(*key, {})) for key in keys]
        rows.append(
            [group.title, *(it for each in series for it in request.cells(each, levels, True))]
        )
        for place, level in enumerate(levels):
            if (best := _clear_best([each.rates.get(level) for each in series])) is not None:
                bold.add((len(rows) - 1, 1 + best * len(headings) + place))
    titles = [
        f"{label} †{sources.index(source) + 1}" if source else label for label, source in keys
    ]
    if request.is_for_programs:
        titles = [f"{label} ({source})" if source else label for label, source in keys]
    notes = [
        *request.notes(groups, levels),
        *["The ± is an interval's longer side."] * request.intervals,
        "The best is marked only where its interval is clear of all the others.",
        *(f"†{place + 1} is {source}." for place, source in enumerate(sources)),
    ]
    spans = tuple((title, len(headings)) for title in titles)
    caption = f"{request.quantity} at each {request.axis.title}"
    return Table(["code", *headings * len(keys)], rows, notes, 1, spans, frozenset(bold), caption)


LAYOUTS: dict[str, Callable[[Sequence[Group], Request], Table]] = {"long": long, "paper": paper}


def costs_of(series: Series, level: float) -> tuple[float, float]:
    """Its weights, and the FLOPs of a frame at a level; NaN where they are not known."""
    result = series.result
    if result is None:
        return math.nan, math.nan
    steps = [
        point.mean_steps for point in result.points if level in result.place_of(point).values()
    ]
    flops = (
        steps[0] * result.flops_a_step if steps and result.flops_a_step is not None else math.nan
    )
    return result.decoder.get("parameters", 0), flops


def negative_log(rate: Rate) -> str:
    """-ln of a rate and of its interval."""
    value, low, high = _logs(rate)
    return f"> {low}" if rate.is_upper_bound else f"{value} [{low}, {high or 'inf'}]"


def scientific(rate: Rate) -> str:
    """A rate and its interval."""
    if rate.is_upper_bound:
        return f"< {rate.high:.2e}"
    return f"{rate.estimate:.2e} [{rate.low:.2e}, {rate.high:.2e}]"


def _clear_best(rates: Sequence[Rate | None]) -> int | None:
    known = {place: rate for place, rate in enumerate(rates) if rate}
    best = min(known, key=lambda place: known[place].high, default=None)
    others = [rate.low for place, rate in known.items() if place != best]
    return best if best is not None and others and known[best].high < min(others) else None


def _own(group: Group) -> int:
    return len(group.results) + len(group.curves)


def _logs(rate: Rate | None) -> list[str]:
    values = (rate.estimate, rate.high, rate.low) if rate else (0, 0, 0)
    return [f"{abs(math.log(value)):.2f}" if value else "" for value in values]


def _rounded(count: float) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{float(f'{count / 1000**power:.3g}'):g}{' kMGT'[power]}".strip()
