"""What the heading of a column in others' curves says, in a closed vocabulary.

A heading is a quantity, and perhaps a curve's name before it, after it or in brackets. Whatever
that name says, it is only a name.
"""

import re
from typing import NamedTuple

from ecc_jax.channels.axes import EBN0, ESN0, PROBABILITY
from ecc_jax.errors import InputError

SNR = "snr"
"""Some write it for Eb/N0, and some for Es/N0."""
_APART = r"[ _-]?"
_AXES = {
    EBN0.name: r"e_?b[ _/]*n_?[0o]",
    ESN0.name: r"e_?s[ _/]*n_?[0o]",
    PROBABILITY.name: rf"ep|p|epsilon|probability|(?:crossover|erasure)(?:{_APART}probability)?",
    SNR: r"snr|^\W*db\W*$",
}
_RATES = {
    "ber": rf"ber|bit{_APART}error{_APART}rat(?:es?|io)",
    "fer": rf"fer|bler|wer|cer|(?:frame|block|word){_APART}error{_APART}rat(?:es?|io)",
}
_OF_MESSAGES = rf"(?:message|info|information)(?:{_APART}bits?)?"
_OF_AN_INTERVAL = r"(?:(?:low|high|lower|upper|std|stderr|interval|ci|95%)[ _]*)+"
_OTHER_SCALE = r"-?\s*(?:log\d*|ln|lg)|%|percent|db"


class Axis(NamedTuple):
    """A column of levels."""

    kind: str
    name: str


class Rate(NamedTuple):
    """A column of error rates."""

    metric: str
    name: str
    is_a_log: bool
    """Whether it holds -ln of them."""


def meaning(cell: str) -> Axis | Rate | None:
    """None for a column that is neither, such as a count or the end of an interval."""
    cell = re.sub(r"[${}]|\\(?:mathrm|text)", "", cell).strip()
    # A name in brackets may hold any word, so the quantity is looked for outside them first.
    outside = re.sub(r"(?<=\w)\s*[(\[].*[)\]]$", "", cell)
    for text in (outside, cell):
        for metric, pattern in _RATES.items():
            if found := _word(pattern, text):
                return _rate(metric, cell[: found.start()], cell[found.end() :], cell)
        for kind, pattern in _AXES.items():
            if found := _word(rf"(?:{pattern})(?:db)?", text):
                rest = re.sub(
                    r"(?i)(?<![a-z])(in )?db\b", "", cell[: found.start()] + cell[found.end() :]
                )
                is_a_name = kind == PROBABILITY.name and found.start()
                return None if is_a_name or _word("linear|lin", rest) else Axis(kind, _bare(rest))
    return None


def _rate(metric: str, before: str, after: str, cell: str) -> Rate | None:
    if log := re.search(r"(?i)(?<![a-z])-\s*ln[ _(]*$", before):
        before, after = before[: log.start()], after.removeprefix(")")
    wrapped = re.search(rf"(?i)(?<![a-z-])(?:{_OTHER_SCALE})[ _(]*$", before)
    if wrapped or re.fullmatch(rf"(?i)(?:in )?(?:{_OTHER_SCALE})", _bare(after)):
        raise InputError(f"the column {cell!r} must hold plain rates, or -ln of them")
    if re.fullmatch(rf"(?i)\s*[(\[]{_OF_AN_INTERVAL}[)\]]", after):
        raise InputError(f"the column {cell!r} could be a curve or an interval; rename it")
    if re.fullmatch(rf"(?i)(?:\s*\(.*\))?[ _]{_OF_AN_INTERVAL}", after):
        return None
    names = [_bare(before), _bare(after)]
    others = [name for name in names if not re.fullmatch(f"(?i){_OF_MESSAGES}", name)]
    if others != names and metric != "ber":
        return None
    return Rate(
        metric if others == names else "message_ber", " ".join(filter(None, others)), bool(log)
    )


def _word(pattern: str, text: str) -> re.Match[str] | None:
    return re.search(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])", text)


def _bare(name: str) -> str:
    name = re.sub(r"[(\[]\s*[)\]]", "", name).strip(" _-:,/")
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", name).strip(" ,")
