"""The result files of earlier releases, and the decoders that they measured."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from ecc_jax import channels
from ecc_jax.classical.fallback import Fallback
from ecc_jax.classical.successive_cancellation import SuccessiveCancellation
from ecc_jax.codes import Code
from ecc_jax.codes.elimination import Elimination
from ecc_jax.codes.matrices import MAX_DENSE
from ecc_jax.decoding.decoder import Decoder, throughout
from ecc_jax.decoding.wrapper import wrapped
from ecc_jax.errors import InputError
from ecc_jax.recipes import descriptions, shipped
from ecc_jax.runtime import storage
from ecc_jax.simulation.measurements import Measurements

_LAST_FLAT_FORMAT = 2
_REPLACED = shipped.FOLDER / "former"
"""The pretrained decoders of format 1 that were later replaced."""

_KINDS = {
    "near_ml": ("near-ML .*", "near_ml"),
    "network": (".*", "backbone"),
    "own": (".*", "digest"),
    "bp": (r"BP-\d+.*", "check_rule"),
    "osd": (r"OSD-\d+.*", "order"),
    "scl": ("(CA-)?SC.*", "list_size"),
    "bm": ("Berlekamp-Massey.*", "radius"),
    "ml": ("ML(, no early exit)?", "name"),
    "hard": ("hard decision(, no early exit)?", "name"),
}
"""A flat record had no kind. Each is told by its name, and by a key that it must have."""
_WRAPPERS: dict[str, tuple[str, dict[str, Any]]] = {
    "retries": ("retries", {"perturbation": 0.0}),
    "fallback": (r"OSD-\d+", {"osd_ordering": "last"}),
}
"""What each added to the name, and what the absence of an option meant."""


def upgraded_result(document: dict[str, Any]) -> dict[str, Any]:
    """A result file's content in today's format. The fields that it lacks have true defaults."""
    if document["format"] > _LAST_FLAT_FORMAT:
        return document
    # Where bits share a symbol, what was counted as a bound on ML was none.
    if channels.MODULATIONS[document.get("modulation", "bpsk")] > 2:
        for stream in (stream for point in document["points"] for stream in point["streams"]):
            stream["likelier"] = 0
    return document | {"decoder": _nested(document["decoder"]), "first_format": document["format"]}


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    name = str(flat["name"])
    for kind, (title, implied) in _WRAPPERS.items():
        names = descriptions.WRAPPERS[kind].options
        if names[0] in flat and (parts := re.fullmatch(rf"(.*) \+ ({title})", name)):
            inner = {key: flat[key] for key in flat if key not in names} | {"name": parts[1]}
            options = implied | {key: flat[key] for key in names if key in flat}
            return wrapped(_nested(inner), kind, parts[2], options)
    for kind, (pattern, key) in _KINDS.items():
        if key in flat and re.fullmatch(pattern, name):
            return {"kind": kind} | flat
    return flat


def sweep_as_begun(decoder: Decoder, stored: Measurements, path: storage.PathLike) -> Decoder:
    """The decoder as the same call made it when the stored sweep began."""
    if stored.first_format > _LAST_FLAT_FORMAT:
        return decoder
    if fault := _fault_of(stored, decoder.code):
        raise InputError(
            f"{path} was made by a release that {fault}, so it is left as it is and cannot be "
            "extended; choose a new output file"
        )
    for earlier in _earlier(decoder, stored.decoder) if decoder.record() != stored.decoder else ():
        if earlier.record() == stored.decoder:
            warnings.warn(
                f"{path} was made under an earlier rule of this decoder, and goes on under it; "
                "for today's, use a new file",
                stacklevel=4,
            )
            decoder = earlier
            break
    wanted, code = stored.code.get("fingerprint"), decoder.code
    may_be_earlier = all(stored.code.get(name) == getattr(code, name) for name in "nkm")
    for reading in first_readings(code) if may_be_earlier and wanted != code.fingerprint else ():
        if reading.fingerprint == wanted:
            warnings.warn(
                f"{path} reads messages from the back of the codeword, and goes on doing so; "
                "for the message error rates of this code's own positions, use a new file",
                stacklevel=4,
            )
            return decoder.replace(code=reading)
    return decoder


def _fault_of(stored: Measurements, code: Code) -> str | None:
    name, is_this_code = stored.label, stored.code.get("fingerprint") == code.fingerprint
    if any(len(re.findall(rf" \+ {title}", name)) > 1 for title, _ in _WRAPPERS.values()):
        return "recorded only the outer one of two like wrappers"
    if channels.CHANNELS.get(stored.channel, channels.AWGN).erases:
        if stored.decoder.keys() & {"near_ml", "inner"}:
            return "lost track of erasures inside this decoder"
        if is_this_code and code.recovery is not None:
            return "let erased bits cancel on the way to the message"
    if is_this_code and stored.channel_digest and code.transmission.width > len(code.sent):
        return "passed punctured bits through a channel of your own"
    return None


def _earlier(decoder: Decoder, stored: dict[str, Any]) -> Iterator[Decoder]:
    """Format 1 had other pretrained decoders, and OSD ordered its bits by the last beliefs.

    Until format 3, SC-list tested parity-check bits only at the end.
    """
    decoder = throughout(decoder, _checking_at_the_end)
    for each in (decoder, *_before_its_replacement(decoder, stored)):
        yield each.replace(ordering="last") if isinstance(each, Fallback) else each
        yield each


def _checking_at_the_end(decoder: Decoder) -> Decoder:
    is_list = isinstance(decoder, SuccessiveCancellation)
    return decoder.replace(parity_check_bits=0) if is_list else decoder


def _before_its_replacement(decoder: Decoder, stored: dict[str, Any]) -> Iterator[Decoder]:
    code, record = decoder.code, decoder.record()
    if "weights" not in record or not (_REPLACED / f"{code.name}.json").exists():
        return
    usual, replaced = shipped.pretrained(code).record(), shipped.read_from(_REPLACED, code)
    if record["weights"] == usual["weights"]:
        names = *descriptions.options_of("network", replaced.model), *descriptions.WRAPPER_OPTIONS
        # The options that the caller chose, as against those that came with today's weights.
        chosen = {
            name: record[name]
            for name in record.keys() & {*names, "early_exit"}
            if record[name] != usual.get(name) or record[name] == stored.get(name)
        }
        yield replaced.decoder(**chosen)


def first_readings(code: Code) -> Iterator[Code]:
    """What the same name or file stood for in format 1, which read messages at the back."""
    existed = code.transmission.is_in_order and max(code.m, code.n) <= MAX_DENSE
    if code.has_own_encoder and existed:
        yield code._with_encoder(Elimination.of(code.parity_check))
        if isinstance(code._encoder, Elimination):
            yield code._with_encoder(code._encoder.read_from_the_back())
