"""What decoders need for a target error rate, and what one gains over another, in dB."""

from collections.abc import Sequence

from ecc_jax.channels.axes import EBN0
from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import comparison, crossings
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.reporting.markup import FORMATS, Table, with_plain_notes
from ecc_jax.reporting.outside import Curve
from ecc_jax.results.measurements import Measurements


def required_ebn0(result: Measurements, **targets: float | None) -> Estimate:
    """What `Result.required_ebn0` and that of a mean over seeds return."""
    metric, target = crossings.target_of(**targets)
    if not result.has_ebn0:
        raise InputError(f"the channel {result.channel} has no Eb/N0")
    rates = {at: getattr(point, metric) for at, point in comparison.by_level(result, EBN0).items()}
    return crossings.required(rates, target, _whose(metric, result.label))


def gain(
    result: Measurements, over: Measurements, *, fer: float | None = None, ber: float | None = None
) -> Estimate:
    """How many dB sooner one result reaches a target than another, with a 95% interval.

    Either may be a mean over seeds. Their errors count as independent, which on shared frames
    is safe.
    """
    return required_ebn0(over, fer=fer, ber=ber).minus(required_ebn0(result, fer=fer, ber=ber))


def gains(
    results: Sequence[Measurements | Curve],
    format: str = "terminal",
    *,
    fer: float | None = None,
    ber: float | None = None,
    labels: Sequence[str] | None = None,
    math_labels: bool = False,
) -> str:
    """A table of the Eb/N0 that each needs for a target, and its gain over its code's first."""
    check_choice("format", format, FORMATS)
    metric, target = crossings.target_of(fer=fer, ber=ber)
    if not all(getattr(each, "has_ebn0", True) for each in results):
        raise InputError("an erasure channel has no Eb/N0, and so no gain in dB")
    rows, notes = [], []
    for group in comparison.groups(results, labels, **comparison.style_of(format, math_labels)):
        needed: list[Estimate | None] = []
        for series in group.series(EBN0, metric):
            label = series.label + " (not ours)" * bool(series.source)
            try:
                what = f"On {group.title}, {_whose(metric, label)}"
                needed.append(crossings.required(series.rates, target, what))
            except InputError as error:
                needed.append(None)
                notes.append(f"{error}.")
            first, own = needed[0], needed[-1]
            found = own, first.minus(own) if first and own and needed[1:] else None
            rows.append(
                [group.title, label, *(cell for it in found for cell in _cells(it, format))]
            )
    parts = ("", " low", " high") if format == "csv" else ("",)
    names = f"Eb/N0 for a {metric.upper()} of {target:g}", "gain over the first"
    header = ["code", "decoder", *(f"{name}{part} (dB)" for name in names for part in parts)]
    note = (
        "The 95% intervals cover the counts, any seeds, and the curve's shape between two points."
    )
    return with_plain_notes(Table(header, rows, [note, *notes]), format)


def _cells(found: Estimate | None, format: str) -> list[str]:
    if format == "csv":
        return [f"{value:.3f}" for value in found] if found else [""] * 3
    return [found.shown() if found else "-"]


def _whose(metric: str, label: str) -> str:
    return f"the {metric.upper()} of {label}"
