"""Which results belong side by side, what to call them, and how far they are from ML."""

import functools
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ecc_jax.channels import AWGN, CHANNELS, MODULATIONS
from ecc_jax.channels.axes import AXES, EBN0, ESN0, Axis
from ecc_jax.codes import catalogue
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import formulas, namesakes, published
from ecc_jax.reporting.outside import Curve
from ecc_jax.results.intervals import Rate
from ecc_jax.results.measurements import Measurements, Point

Wanted: TypeAlias = bool | Collection[str]
"""All of the published figures, none, or those of some decoders."""
_FAMILIES = {name: name.upper() for name in ("bch", "ldpc", "ccsds", "wran", "rm")}
_FAMILIES |= {name: name.title() for name in ("polar", "hamming", "golay")}
_FAMILIES |= {"ebch": "eBCH", "wifi": "WiFi", "mackay": "MacKay", "regular": "Regular LDPC"}
_FAMILIES |= {"nr_ldpc": "5G LDPC", "nr_polar": "5G Polar"}
_LEAST_ERRORS = 20
_NEAR = 1.3
"""About what 0.1 dB does to the FER of a short code."""


class Limit(NamedTuple):
    """A maximum-likelihood FER curve."""

    fer: dict[float, float]
    source: str

    def gap(self, point: Point) -> float | None:
        """How many dB sooner ML reaches this point's FER; None outside the curve."""
        levels = sorted(self.fer)
        depths = np.maximum.accumulate([-np.log(self.fer[level]) for level in levels])
        if point.fer.is_upper_bound or not depths[0] <= -np.log(point.fer.estimate) <= depths[-1]:
            return None
        return point.ebn0_db - float(np.interp(-np.log(point.fer.estimate), depths, levels))


class Series(NamedTuple):
    """One row of a table, or one curve of a plot."""

    label: str
    source: str
    """Empty for what we measured."""
    rates: dict[float, Rate]
    """By level. Those of others have no interval."""
    result: Measurements | None = None
    lacking: tuple[float, ...] = ()
    """The points that our copy of its paper lacks."""


class Group(NamedTuple):
    """Results on one code and channel, and others' curves beside them, by their labels."""

    code: dict[str, Any]
    link: str
    results: dict[str, Measurements]
    curves: dict[str, Curve]
    is_for_print: bool = False

    @property
    def title(self) -> str:
        """The code, and the channel unless it is BPSK on AWGN."""
        name = printable(self.code["name"])
        channel = "" if self.link == "awgn" else f", {printable(self.link)}"
        return (in_print(name) if self.is_for_print else name) + channel

    def series(self, axis: Axis, metric: str, wanted: Wanted = False) -> list[Series]:
        """Ours, then the curves from files, and then the published figures that are wanted."""
        found = [
            Series(label, "", {at: getattr(p, metric) for at, p in by_level(it, axis).items()}, it)
            for label, it in self.results.items()
        ]
        for label, curve in self.curves.items():
            rates = curve.rates.get(metric, {})
            placed = {self._placed(curve, level, axis): rates[level] for level in rates}
            found.append(Series(label, f"not ours: {printable(curve.source)}", exact(placed)))
        for entry in self.published(wanted if axis is EBN0 else False, metric):
            rates = {level: math.exp(-value) for level, value in entry.figures.items()}
            found.append(
                Series(
                    entry.decoder, f"not ours: {entry.source}", exact(rates), None, entry.lacking
                )
            )
        return found

    def published(self, wanted: Wanted, metric: str = "ber") -> list[published.Published]:
        """Others' figures, which are all for AWGN: all, none, or those of these decoders."""
        known = published.recent if metric == "fer" else published.figures
        entries = known(self.code) if wanted and self.link == "awgn" and self.results else []
        if isinstance(wanted, Collection):
            names = [wanted] if isinstance(wanted, str) else wanted
            sizes = [
                (it.decoder.get("num_layers"), it.decoder.get("width"))
                for it in self.results.values()
            ]
            found = [entry for name in names for entry in published.named(entries, name, sizes)]
            return [entry for entry in entries if entry in found]
        return entries

    def matrices(self, *, beside_the_papers: bool) -> dict[str, str]:
        """By label, the H of each decoder that reads one, if they are not all the same."""
        readers = {label: it for label, it in self.results.items() if _reads_h(it.decoder)}
        name = published.benchmark_name(self.code) if readers else ""
        forms = _forms(name) if catalogue.is_name(name) else {}
        prints = [str(each.code.get("fingerprint")) for each in readers.values()]
        are_unusual = beside_the_papers and bool(forms) and not forms.keys() >= {*prints}
        if len({*prints}) < 2 and not are_unusual:
            return {}
        return {
            label: forms.get(each, f"H {each[:4]}") + f", {result.code.get('m')} checks"
            for (label, result), each in zip(readers.items(), prints, strict=True)
        }

    def _placed(self, curve: Curve, level: float, axis: Axis) -> float:
        if curve.axis == axis.name:
            return level
        first = next(iter(self.results.values()), None)
        if not (first and AXES[curve.axis].unit):
            raise InputError(f"{curve.source} is along {AXES[curve.axis].title}, unlike the others")
        shift = ESN0.ebn0(0, self.code["rate"], first.channel, first.modulation)
        return float(round(level + shift, 6))

    @property
    def limit(self) -> Limit | None:
        """The published ML curve, or else the tightest ML lower bound among the results."""
        if self.link == "awgn" and self.results and (curve := published.ml_curve(self.code)):
            return Limit(curve, f"{published.ML_SOURCE}; not ours")
        informed = any(result.fading_known for result in self.results.values())
        bound: dict[float, float] = {}
        for result in (
            result for result in self.results.values() if result.fading_known == informed
        ):
            for point in result.points:
                if sum(tally.ml_errors for tally in point.tallies) >= _LEAST_ERRORS:
                    bound[point.ebn0_db] = max(bound.get(point.ebn0_db, 0), point.ml_bound.estimate)
        source = "our ML lower bound from these results, so a gap may be overstated"
        return Limit(bound, source) if len(bound) > 1 else None


def groups(
    results: Sequence[Measurements | Curve],
    labels: Sequence[str] | None,
    across: bool = False,
    *,
    for_print: bool = False,
    math_labels: bool = False,
) -> list[Group]:
    """Groups by codewords and channel, in the order given. A curve joins the result before it.

    With `across`, a label means one decoder in all of the groups.
    """
    if not results:
        raise InputError("there are no results to report")
    if labels is not None and len(labels) != len(results):
        raise InputError(f"{len(labels)} labels were given for {len(results)} results")
    found: dict[tuple[object, ...], Group] = {}
    host, homes, names = next((it for it in results if isinstance(it, Measurements)), None), [], []
    for index, each in enumerate(results):
        host = each if isinstance(each, Measurements) else host
        code: dict[str, Any] = host.code if host else {"name": "others' curves"}
        link = host.link if host else "awgn"
        key = str(code.get("codeword_fingerprint")), link, host and host.channel_digest
        homes.append(found.setdefault(key, Group(code, link, {}, {}, for_print)))
        usual = each.name if isinstance(each, Curve) else each.label
        name = usual if labels is None else labels[index]
        names.append(printable(name + _unlike(each, host) if isinstance(each, Curve) else name))
    if across:
        names = namesakes.told_apart(results, names, list(map(id, homes)), labels is not None)
    names = list(map(formulas.marked, names)) if math_labels else names
    for each, group, name in zip(results, homes, names, strict=True):
        taken = {*group.results, *group.curves}
        numbered = (f"{name} ({count})" for count in itertools.count(2))
        label = next(it for it in numbered if it not in {*taken, *names}) if name in taken else name
        (group.curves if isinstance(each, Curve) else group.results)[label] = each  # type: ignore[assignment]
    return list(found.values())


def style_of(format: str, math_labels: bool, is_for_print: bool = False) -> dict[str, bool]:
    """The last keywords of `groups` for a table. A CSV keeps the names that one types."""
    return {
        "for_print": format == "latex" or (is_for_print and format != "csv"),
        "math_labels": math_labels and format in ("latex", "markdown"),
    }


def in_print(name: str) -> str:
    """A code's name as papers write it, such as LDPC(49,24). A name of the user's own stays."""
    found = re.fullmatch(r"([a-z_]+)_(\d+)_(\d+)(?:_(\w+))?", name)
    if not found or found[1] not in _FAMILIES:
        return name
    rest = re.sub(r"crc(\d+)", r"CRC-\1", found[4] or "").replace("_", " ")
    return f"{_FAMILIES[found[1]]}({found[2]},{found[3]}) {rest}".strip()


def _unlike(curve: Curve, host: Measurements | None) -> str:
    """What its file says of its code and its channel, where those are not the host's."""
    size = host and (round(host.code["k"] / host.code["rate"]), host.code["k"])
    is_other = curve.channel not in (None, host.channel if host else "awgn")
    of_a_code = f", of a {curve.size} code" * (curve.size not in (None, size) and bool(host))
    return of_a_code + f", on {curve.channel}" * is_other


def exact(rates: Mapping[float, float]) -> dict[float, Rate]:
    """Rates that come without an interval."""
    return {level: Rate(rate, rate, rate) for level, rate in rates.items()}


def check_wanted(wanted: Wanted) -> None:
    """Refuses the name of a decoder of which nothing is published here."""
    for name in [wanted] if isinstance(wanted, str) else () if isinstance(wanted, bool) else wanted:
        check_choice("published decoder", name, published.decoders())


def _reads_h(record: Mapping[str, Any]) -> bool:
    while "inner" in record:
        record = record["inner"]
    return record.get("kind") in ("network", "bp", "own")


@functools.cache
def _forms(name: str) -> dict[str, str]:
    """The papers' two matrices of a code, by their fingerprints."""
    code = catalogue.construct(name)
    reduced = {} if code.is_long else {code.systematic().fingerprint: "systematic H"}
    return reduced | {code.fingerprint: "native H"}


def doubt_about_ml(result: Measurements) -> str | None:
    """What to say of an ML or near-ML decoder, where it is not shown to be that."""
    is_ml = result.decoder.get("near_ml") or result.decoder["name"] == "ML"
    if is_ml and MODULATIONS[result.modulation] > 2:
        return (
            f"under {result.modulation} this decoder finds the likeliest word by the bits' own "
            "LLRs, which is not ML: the bits of a symbol are not independent"
        )
    # Without the true LLRs, or with ties as on the binary channels, the bound says little.
    has_bound = not result.gaussian_llr and not CHANNELS.get(result.channel, AWGN).probability_scale
    far = [
        AXES[result.axis].shown(point.level)
        for point in result.points
        if point.frame_errors >= _LEAST_ERRORS // 2
        and point.fer.low > _NEAR * point.ml_bound.estimate
    ]
    if not (result.decoder.get("near_ml") and has_bound and far):
        return None
    return (
        f"at {', '.join(far)} the FER is over {_NEAR} times the ML bound, so this decoder is not "
        "shown to be near ML there; ML lies between the two"
    )


def shared_axis(results: Collection[Measurements | Curve]) -> Axis:
    """The axis that all were swept on; Eb/N0 if they differ."""
    names = {result.axis for result in results}
    if len(names) > 1 and not all(getattr(result, "has_ebn0", True) for result in results):
        raise InputError(
            "an erasure channel has no Eb/N0, so its results need a table of their own"
        )
    return AXES[names.pop()] if len(names) == 1 else EBN0


def by_level(result: Measurements, axis: Axis) -> dict[float, Point]:
    """A result's points by their values on a shared axis."""
    return {result.place_of(point)[axis.name]: point for point in result.points if point.frames}


def levels_of(results: Collection[Measurements], axis: Axis) -> list[float]:
    """Every level that one of them has, the noisiest first."""
    found = {level for result in results for level in by_level(result, axis)}
    return sorted(found, reverse=not axis.unit)


def metric_name(metric: str) -> str:
    """What a table calls a metric."""
    return metric.upper().replace("MESSAGE_", "message ")


def printable(text: str) -> str:
    """A user's text on one line, without control characters."""
    return "".join(character if character.isprintable() else " " for character in str(text))
