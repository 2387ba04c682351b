"""Whether a capture is what the user says it is, judged from its frames alone.

Every finding rests on a log-likelihood ratio of at least `_EVIDENCE`, which keeps false alarms
rare however many or few the frames are. Nothing here changes the data.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ecc_jax import channels
from ecc_jax.codes import Code, catalogue, polar_codes
from ecc_jax.receiving import evidence, trying
from ecc_jax.receiving.arrangement import Block
from ecc_jax.receiving.levels import Histogram, Levels
from ecc_jax.receiving.reading import LEAST_SIGMA, Reading, sent_part, usable

SAMPLED_VALUES = 2**17
_EVIDENCE = 12.0
_LEAST_EBN0 = -3.0
"""Below Shannon's limit for any code, with room to spare."""
_AMPLITUDE_TOLERANCE, _LLR_TOLERANCE, _OFFSET_TOLERANCE, _DECIBEL_TOLERANCE = 1.15, 1.4, 0.1, 4
_REVERSALS = {
    "reversed": "reverse_bits",
    "all but the last bit are reversed": "reverse_cyclic_bits",
}


class Finding(NamedTuple):
    """Something wrong, and the flag that mends it, if one does."""

    symptom: str
    flag: str = ""


class Sample(NamedTuple):
    """The first frames of a capture, raw."""

    frames: Block
    columns: Block | None
    """The same array read by columns, if that fits too."""


def diagnose(
    code: Code, reading: Reading, first: Sample, checks_noise: bool, decode: trying.Decode
) -> str | None:
    """A complaint about the raw frames under a settled reading, or None if they look right.

    With `checks_noise`, the Eb/N0 that the user gave is compared with the frames' own.
    """
    sample = first.frames
    findings: list[Finding] = []
    mended = reading
    if reading.kind != "bits" and not reading.channel.probability_scale:
        if finding := _hard_bits(code, reading, sample):
            findings.append(finding)
            mended = dataclasses.replace(reading, kind="bits", scale=1.0, offset=0.0)
            mended = mended.settled(code, sample)
        else:
            findings, mended = _offset(code, reading, sample)
            findings += _scale(code, mended, sample, checks_noise)
    order = _signs_and_order(code, mended, first, decode)
    is_mended = any(finding.flag for finding in order)
    findings += order if is_mended else _other_5g_code(code, mended, sample) or order
    if not findings:
        return None
    flags = " ".join(finding.flag for finding in findings if finding.flag)
    advice = f"; try {flags} (in Python, the keywords of those names)" if flags else ""
    return "; ".join(finding.symptom for finding in findings) + advice


def _hard_bits(code: Code, reading: Reading, sample: Block) -> Finding | None:
    seen = set(np.unique(sent_part(code, sample)).tolist())
    if seen == {0, 1} and not reading.offset:
        return Finding("no value is negative, and all are 0 or 1", "--input_kind=bits")
    is_noisy = seen == {-1, 1} and code.syndrome(reading.values(code, sample) < 0).any()
    if is_noisy and reading.ebn0_db is None and sample.shape[1] == code.n:
        return Finding(
            "every value is +1 or -1, an impossible Eb/N0 for frames that fail checks",
            "--input_kind=bits",
        )
    return None


def _offset(code: Code, reading: Reading, sample: Block) -> tuple[list[Finding], Reading]:
    """A finding if the values are not centred on 0, and the reading that follows it."""
    values = _telling_values(code, reading, sample)
    if (
        len(values) < 2
        or abs(values.mean()) <= _OFFSET_TOLERANCE * values.std()
        or not values.std()
    ):
        return [], reading
    histogram, scale = Histogram(values), float(reading.scale) * (-1 if reading.flip_sign else 1)
    shifted = histogram.best(None)
    is_shifted = shifted.log_likelihood - histogram.best().log_likelihood > _EVIDENCE
    # Much noise hides the two levels, but the checks may still prefer the mean as the middle.
    middle = shifted.offset if is_shifted else histogram.mean
    offset = _rounded(reading.offset + scale * middle, abs(scale) * histogram.spread)
    moved = dataclasses.replace(reading, offset=offset)
    is_far = abs(middle) > _OFFSET_TOLERANCE * histogram.spread
    if not is_far or not (is_shifted or _is_better(code, moved, reading, sample)):
        return [], reading
    symptom = "no value is negative" if sample.min() >= 0 else "the values are not centred on 0"
    return [Finding(symptom, f"--offset={offset:g}")], moved


def _scale(code: Code, reading: Reading, sample: Block, checks_noise: bool) -> list[Finding]:
    """A finding on the amplitude, on the LLRs' size, or on the Eb/N0 that was given."""
    values = _telling_values(code, reading, sample)
    if len(values) < 2 or not reading.channel.is_gaussian:
        return []
    histogram, most_noise = Histogram(values), channels.noise_sigma(_LEAST_EBN0, code.rate)
    levels = histogram.best()
    sigma = levels.noise / levels.amplitude

    def refutes(usual: Levels) -> bool:
        return levels.log_likelihood - usual.log_likelihood > _EVIDENCE

    if reading.kind == "llr":
        factor = levels.amplitude * sigma**2 / 2
        # Noiseless LLRs have no right size.
        is_noisy = sigma > LEAST_SIGMA and not evidence.are_hard(code, reading.as_received(sample))
        is_off = is_noisy and not 1 / _LLR_TOLERANCE < factor < _LLR_TOLERANCE
        llr = reading.values(code, sample)
        if is_off and refutes(histogram.best_llr()) and not _are_calibrated(code, llr, factor):
            symptom = f"the LLRs are about {factor:.2g} times as large as their noise warrants"
            return [Finding(symptom, "--scale=auto")]
    elif (
        sigma > most_noise or not 1 / _AMPLITUDE_TOLERANCE < levels.amplitude < _AMPLITUDE_TOLERANCE
    ):
        symptom = f"the amplitude is about {levels.amplitude:.3g}, not 1"
        if sigma > most_noise:
            symptom = "at an amplitude of 1, the values' power means an impossible Eb/N0"
        if refutes(histogram.best_unit(most_noise)):
            return [Finding(symptom, "--scale=auto")]
    if not checks_noise or reading.ebn0_db is None or not LEAST_SIGMA < sigma < most_noise:
        return []
    ratio = (sigma / channels.noise_sigma(reading.ebn0_db, code.rate)) ** 2
    # The likelihood ratio of two variances, with a margin for not knowing the symbols.
    is_sure = len(values) * (ratio - 1 - np.log(ratio)) / 2 > 8 * _EVIDENCE
    seen = reading.ebn0_db - 10 * np.log10(ratio)
    if is_sure and abs(seen - reading.ebn0_db) > _DECIBEL_TOLERANCE:
        return [Finding(f"the noise is that of {seen:.1f} dB", f"--ebn0={seen:.1f}")]
    return []


def _telling_values(code: Code, reading: Reading, sample: Block) -> Float[np.ndarray, "values"]:
    """Without erasures, and without the very large values that stand for known bits."""
    values = usable(sent_part(code, reading.as_received(sample))).astype(float)
    if not values.any():
        return values[:0]
    typical = np.median(np.abs(values[values != 0]))
    return values[np.abs(values) <= 20 * typical]


def _other_orders(code: Code, reading: Reading, first: Sample) -> dict[Finding, Block]:
    """The frames in each other order that the checks could tell from this one."""
    sample = first.frames
    values, orders = reading.values(code, sample), {}
    # The zero codeword passes in any order.
    if not 0.2 < np.mean(values < 0) < 0.8:
        return {}
    is_ordered = code.transmission.is_in_order
    is_extended = code.transmission.is_whole and not (code.spanning_words.sum(axis=1) % 2).any()
    for symptom, name in _REVERSALS.items():
        wanted: dict[str, Any] = dict.fromkeys(_REVERSALS.values(), False) | {
            name: not getattr(reading, name)
        }
        other = dataclasses.replace(reading, **wanted)
        moves = other.reordered(reading.reordered(np.arange(code.n)[None]))[0]
        is_offered = is_extended or not other.reverse_cyclic_bits
        if is_offered and not (is_ordered and evidence.keeps_codewords(code, moves)):
            changed = [each for each in wanted if wanted[each] != getattr(reading, each)]
            flags = " ".join(f"--{'no' * (not wanted[each])}{each}" for each in changed)
            orders[Finding(symptom if wanted[name] else "not reversed", flags)] = other.values(
                code, sample
            )
    if is_extended and not evidence.keeps_codewords(code, order := np.roll(np.arange(code.n), -1)):
        orders[Finding("the first bit, an overall parity, is moved to the end")] = values[:, order]
    if (
        is_ordered
        and code.n & (code.n - 1) == 0
        and not evidence.keeps_codewords(code, order := polar_codes.bit_reversal(code.n))
    ):
        advice = "in bit-reversed order; x = u F is polar_N_K_natural, and x = u B F is polar_N_K"
        orders[Finding(advice + " (in Python, natural_order)")] = values[:, order]
    if not is_ordered and sample.shape[1] == code.n == len(code.sent):
        advice = "taken as codewords; give them as code.transmitted orders them"
        orders[Finding(advice)] = reading.as_received(sample)
    for name, size in channels.MODULATIONS.items() if code.transmission.interleaved else ():
        if size != reading.bits_per_symbol and sample.shape[1] % size == 0:
            finding = Finding(f"deinterleaved for {name}", f"--modulation={name}")
            orders[finding] = code.transmission.in_place(reading.as_received(sample), size)
    if first.columns is not None:
        orders[Finding("read as columns", "--frames_as_columns")] = reading.values(
            code, first.columns
        )
    return orders


def _signs_and_order(
    code: Code, reading: Reading, first: Sample, decode: trying.Decode
) -> list[Finding]:
    values = reading.values(code, first.frames)
    findings, soft = [], evidence.soft_bits(code, values)
    usual, best = evidence.score_either_sign(code, soft, least=-_EVIDENCE / 4), -np.inf
    # Only the best order is advised: one that is a bit off may also pass many of the checks.
    for finding, reordered in _other_orders(code, reading, first).items():
        other = evidence.soft_bits(code, reordered)
        if (score := evidence.score_either_sign(code, other)) > best and _outweighs(score, usual):
            symptom = f"the hard decisions pass the checks only once {finding.symptom}"
            findings, soft, values, best = (
                [finding._replace(symptom=symptom)],
                other,
                reordered,
                score,
            )
    agreement, is_odd = evidence.agreement(code, soft), evidence.weights(code) % 2 == 1
    if np.log1p(-agreement[:, is_odd]).sum() > _EVIDENCE:
        flag = "--" + "no" * reading.flip_sign + "flip_sign"
        return [
            *findings,
            Finding("the checks of odd weight pass only once the values are negated", flag),
        ]
    # One confidently wrong bit can fail many checks, so no frame may count for much.
    against = np.maximum(np.log1p(agreement / 2).sum(axis=1), -_EVIDENCE / 2).sum()
    is_hard = evidence.are_hard(code, values)
    if against < -1.5 * _EVIDENCE and (
        not is_hard or trying.decode_like_random_words(code, decode, values)
    ):
        doubt = "and do not decode" if is_hard else "though the noise looks mild"
        symptom = (
            f"the hard decisions pass the checks no more often than chance, {doubt}; are the "
            "code, the frames' start, --modulation and --input_dtype right?"
        )
        findings.append(Finding(symptom))
    return findings


def _other_5g_code(code: Code, reading: Reading, sample: Block) -> list[Finding]:
    """Sizes alone tell neither the base graph nor the redundancy version."""
    if not code.transmission.interleaved or sample.shape[1] != len(code.sent):
        return []
    sent = evidence.soft_bits(code, reading.as_received(sample))
    if trying.evidence_of_codewords(code, sent, reading.bits_per_symbol) > 0:
        return []
    count = len(code.sent) // code.transmission.interleaved
    sizes = {name: size for name, size in channels.MODULATIONS.items() if count % size == 0}
    for other in itertools.chain([code], catalogue.lookalikes(code)):
        for name, size in sizes.items():
            if trying.evidence_of_codewords(other, sent, size) > 1.5 * _EVIDENCE:
                flags = [f"--code={other.name}"] * (other is not code)
                flags += [f"--modulation={name}"] * (size != reading.bits_per_symbol)
                symptom = f"the frames decode only as those of {other.name} under {name}"
                return [Finding(symptom, " ".join(flags))]
    return []


def _outweighs(score: float, usual: float) -> bool:
    return score > _EVIDENCE + max(usual, 0)


def _best_score(code: Code, reading: Reading, sample: Block) -> float:
    readings = [
        reading,
        dataclasses.replace(
            reading, reverse_bits=not reading.reverse_bits, reverse_cyclic_bits=False
        ),
    ]
    return max(
        evidence.score_either_sign(code, evidence.soft_bits(code, each.values(code, sample)))
        for each in readings
    )


def _is_better(code: Code, moved: Reading, reading: Reading, sample: Block) -> bool:
    """Whether the checks favour an offset. Values of one sign pass them, but prove nothing."""
    signs = reading.values(code, sample) < 0
    usual = 0 if min(signs.mean(), 1 - signs.mean()) < 0.05 else _best_score(code, reading, sample)
    # A small offset may mend one unlucky bit, so it must do far better.
    return _outweighs(_best_score(code, moved, sample), 2 * usual)


def _are_calibrated(code: Code, llr: Block, factor: float) -> bool:
    """Whether the checks prefer the LLRs as they are, as they do the true ones of any channel."""
    usual, scaled = (
        np.log1p(evidence.agreement(code, np.tanh(llr / (2 * by)))).sum() for by in (1, factor)
    )
    return bool(usual > scaled + _EVIDENCE / 4)


def _rounded(offset: float, spread: float) -> float:
    return round(offset, int(np.ceil(1.3 - np.log10(max(spread, 1e-30))))) + 0.0
