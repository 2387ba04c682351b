"""A paper's claims as ranges, whether our intervals lie inside them, and how far that counts."""

import fnmatch
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ecc_jax.errors import InputError, check_choice
from ecc_jax.reporting import estimates
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.reporting.published import BER
from experiments.reproduction.findings import (
    BASELINES,
    DIMENSIONS,
    FULL,
    SCOPES,
    TIMES,
    TOY,
    Findings,
    Key,
    Standing,
)
from experiments.reproduction.toml_values import check_type

AGREES, DISAGREES, UNRESOLVED = "agrees", "disagrees", "unresolved at this size"
NO_VERDICT, MISSING, TOO_SHORT = "no verdict", "missing", "too short to say"
_NEAR_THE_PAPER = 0.25
_PAPERS_PLATFORM = "gpu"
THEIRS = "theirs"
_ON_A_TOY = {AGREES: "holds on a toy", DISAGREES: "fails on a toy"}

Selector = str | dict[str, Any]
"""Values of some dimensions; a string is a decoder."""


class Claim(NamedTuple):
    """That a figure, or its difference from or ratio to another, lies in a range."""

    says: str
    of: Selector = {}  # noqa: RUF012
    minus: Selector | None = None
    """Another cell, paired seed by seed; or "theirs", the published one."""
    over: Selector | None = None
    above: float = -math.inf
    below: float = math.inf
    quantity: str = BER
    level: float | None = None
    needs_the_full_budget: bool = False
    """Whether a lesser run than the paper's may miss the range without speaking against it."""
    codes: list[str] = ["*"]  # noqa: RUF012
    """Patterns of the codes that the paper claims it of."""

    def check(self, labels: Collection[str]) -> None:
        """Refuses a claim that could not be judged, or could not fail."""
        if not self.above < self.below or (self.above, self.below) == (-math.inf, math.inf):
            raise InputError(f"the claim {self.says!r} needs a range: above, below or both")
        if self.minus is not None and self.over is not None:
            raise InputError(f"the claim {self.says!r} takes minus or over, not both")
        decoders, _, variants = zip(*(label.partition(" / ") for label in labels), strict=True)
        for name, value in self.named():
            check_choice("dimension", name, DIMENSIONS)
            check_type(name, value, float if name in ("level", "step") else str)
            if name in ("decoder", "variant"):
                check_choice(
                    name, value, dict.fromkeys(decoders if name == "decoder" else variants)
                )

    def named(self) -> Iterator[tuple[str, Any]]:
        """Each value of a dimension that it speaks of."""
        own = _selected(self.of)
        yield from [("quantity", self.quantity)] * ("quantity" not in own)
        yield from [("level", self.level)] * (self.level is not None)
        for selector in (own, self.minus, self.over):
            yield from _selected({} if selector in (None, THEIRS) else selector).items()

    def covers(self, key: Key) -> bool:
        """Whether it speaks of this cell."""
        wanted = {"quantity": self.quantity} | _selected(self.of)
        wanted |= {} if self.level is None else {"level": self.level}
        is_chosen = all(getattr(key, name) == value for name, value in wanted.items())
        return is_chosen and any(fnmatch.fnmatch(key.code, pattern) for pattern in self.codes)

    def partner_of(self, key: Key) -> Key | None:
        """Our own cell that this one is compared with, if any."""
        other = self.over if self.minus is None else self.minus
        return None if other in (None, THEIRS) else key._replace(**_selected(other))

    def compare(self, ours: Estimate, other: Estimate) -> Estimate:
        """The difference or the ratio."""
        return _ratio(ours, other) if self.minus is None else ours.minus(other)


class Judged(NamedTuple):
    """A claim, and what each cell that it covers says of it."""

    claim: Claim
    cells: dict[Key, tuple[Estimate | None, str]]
    scope: str
    unclaimed: list[Key]
    """The cells in which the paper's own figures do not bear the claim out."""
    trivial: list[Key]
    """Those that hard decisions would pass too."""

    @property
    def outcome(self) -> str:
        """That of all its cells together, whatever ran."""
        is_trivial = self.trivial and not self.cells
        return NO_VERDICT if is_trivial else overall(verdict for _, verdict in self.cells.values())

    @property
    def verdict(self) -> str:
        """The outcome, but that a toy neither agrees nor disagrees."""
        return _ON_A_TOY.get(self.outcome, self.outcome) if self.scope == TOY else self.outcome

    @property
    def tally(self) -> str:
        """How many cells lie inside the range, outside it and across it."""
        words = {AGREES: "inside", DISAGREES: "outside", UNRESOLVED: "open"}
        counts = Counter(words.get(verdict, verdict) for _, verdict in self.cells.values())
        return ", ".join(f"{word}: {count}" for word, count in sorted(counts.items()))


class Verdict(NamedTuple):
    """What an experiment says of its paper, and what that rests on."""

    on_the_paper: str
    scope: str

    def __str__(self) -> str:
        return f"{self.on_the_paper} (what ran: {self.scope})"


def judge(claim: Claim, findings: Findings) -> Judged:
    """A cell agrees if its interval is inside the range, and disagrees if it is outside."""
    cells, unclaimed, trivial, used = {}, [], [], []
    for key in _keys_under(claim, findings):
        partner = claim.partner_of(key)
        if partner and _fails_in_the_paper(claim, key, partner, findings):
            unclaimed.append(key)
            continue
        arms = [findings.standing(each) for each in (key, partner) if each]
        used += arms
        if _hard_decisions_pass(claim, key, findings):
            trivial.append(key)
        else:
            cells[key] = _cell(claim, key, findings, arms)
    return Judged(claim, cells, _scope_of(used), unclaimed, trivial)


def verdict_of(judged: Sequence[Judged], findings: Findings) -> Verdict:
    """Only claims that the paper's own decoder was put to count, and none that a toy was."""
    telling = [each for each in judged if each.scope not in (TOY, BASELINES)]
    if not telling:
        return Verdict(NO_VERDICT, _scope_of(findings.arms.values()))
    # A claim that nothing was measured for has no scope to go by, and must not be passed over.
    outcomes = [
        each.outcome for each in judged if each in telling or not (each.cells or each.trivial)
    ]
    return Verdict(overall(outcomes), max((each.scope for each in telling), key=SCOPES.index))


def overall(verdicts: Iterable[str]) -> str:
    """One that disagrees is enough; to agree, all must."""
    found = set(verdicts)
    if DISAGREES in found:
        return DISAGREES
    return found.pop() if found in ({AGREES}, {TOO_SHORT}, {NO_VERDICT}) else UNRESOLVED


def _scope_of(arms: Iterable[Standing]) -> str:
    """That of the least of the networks, if the paper's own decoder is among them."""
    networks = [arm for arm in arms if arm.scope != BASELINES]
    if not any(arm.is_subject for arm in networks):
        return BASELINES
    return max((arm.scope for arm in networks), key=SCOPES.index)


def _keys_under(claim: Claim, findings: Findings) -> Iterator[Key]:
    """The cells that it covers, and one for each decoder that diverged with every seed."""
    yield from (key for key in findings.ours if claim.covers(key) and claim.partner_of(key) != key)
    measured = {key.arm for key in findings.ours}
    for arm in (arm for arm in findings.arms if arm not in measured):
        key = Key(*arm, claim.quantity, claim.level, None)
        others = {
            name: value for name, value in _selected(claim.of).items() if name in Key._fields[3:]
        }
        yield from filter(claim.covers, [key._replace(**others)])


def _fails_in_the_paper(claim: Claim, key: Key, partner: Key, findings: Findings) -> bool:
    printed = [findings.theirs.get(each) for each in (key, partner)]
    if printed[0] is None or printed[1] is None:
        return False
    found = claim.compare(Estimate.exact(printed[0]), Estimate.exact(printed[1]))
    return not claim.above < found.estimate < claim.below


def _cell(
    claim: Claim, key: Key, findings: Findings, arms: list[Standing]
) -> tuple[Estimate | None, str]:
    found = None if any(arm.has_diverged for arm in arms) else _statistic(claim, key, findings)
    if found is None:
        return None, MISSING
    if key.quantity in TIMES and findings.platform != _PAPERS_PLATFORM:
        return found, NO_VERDICT
    sides = [each for each in (key, claim.partner_of(key)) if each]
    is_of_trainings = len({arm.training for arm in arms}) > 1 and _scope_of(arms) != TOY
    if is_of_trainings and not all(_is_as_good_as_published(each, findings) for each in sides):
        return found, TOO_SHORT
    # One seed does not show that one training is better than another.
    if len({arm.training for arm in arms} - {""}) > 1 and min(arm.seeds for arm in arms) < 2:
        return found, UNRESOLVED
    if claim.above < found.low and found.high < claim.below:
        return found, AGREES
    is_outside = found.high <= claim.above or found.low >= claim.below
    is_excused = claim.needs_the_full_budget and not all(arm.has_full_budget for arm in arms)
    return found, DISAGREES if is_outside and not is_excused else UNRESOLVED


def _is_as_good_as_published(key: Key, findings: Findings) -> bool:
    """A network that falls short of its own row says nothing of how the paper's would compare."""
    if not (arm := findings.standing(key)).training:
        return True
    row = [it for it in findings.theirs if (it.arm, it.quantity) == (key.arm, BER)]
    gaps = [findings.theirs[it] - findings.mean(it).estimate for it in row]
    return arm.scope == FULL and bool(gaps) and max(gaps) <= _NEAR_THE_PAPER


def _hard_decisions_pass(claim: Claim, key: Key, findings: Findings) -> bool:
    if key not in findings.undecoded:
        return False
    found, partner = Estimate.exact(findings.undecoded[key]), claim.partner_of(key)
    if partner or THEIRS in (claim.minus, claim.over):
        ours = findings.mean(partner).estimate if partner in findings.ours else None  # type: ignore[arg-type]
        other = ours if partner else findings.theirs.get(key, findings.reruns.get(key))
        if other is None:
            return False
        found = claim.compare(found, Estimate.exact(other))
    return claim.above < found.estimate < claim.below


def _statistic(claim: Claim, key: Key, findings: Findings) -> Estimate | None:
    """The figure that is judged, if all that it takes is there."""
    if THEIRS in (claim.minus, claim.over):
        # Where our copy of the paper lacks the cell, a third party's rerun stands in.
        theirs = findings.theirs.get(key, findings.reruns.get(key))
        return None if theirs is None else claim.compare(findings.mean(key), Estimate.exact(theirs))
    if not (partner := claim.partner_of(key)):
        return findings.mean(key)
    ours, others = findings.ours[key], findings.ours.get(partner, {})
    pairs = [claim.compare(ours[seed], others[seed]) for seed in ours if seed in others]
    return estimates.mean(pairs, are_logs=key.is_a_log and claim.over is None) if pairs else None


def _ratio(top: Estimate, bottom: Estimate) -> Estimate:
    def divided(x: float, y: float) -> float:
        return x / y if y > 0 else math.inf

    ends = (top.estimate, bottom.estimate), (top.low, bottom.high), (top.high, bottom.low)
    return Estimate(*(divided(*pair) for pair in ends))


def _selected(selector: Any) -> dict[str, Any]:
    return {"decoder": selector} if isinstance(selector, str) else selector
