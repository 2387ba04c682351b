"""What earlier releases stored, in today's form. It is converted once, as it is read.

All of this is plain data, and names what those releases wrote, whatever is renamed since.
"""

import re
from typing import Any, TypeAlias

_Document: TypeAlias = dict[str, Any]

LAST_FLAT_FORMAT = 2
"""It and format 1 counted some sweeps wrongly, so theirs open but are never extended."""
LAST_WITHOUT_OPTIONS = 4
"""Up to this, only the result of a run's closing sweep knew its decoder's options."""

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
_WRAPPERS: dict[str, tuple[str, tuple[str, ...], _Document]] = {
    "retries": ("retries", ("attempts", "residual_passes", "agreement"), {"perturbation": 0.0}),
    "fallback": (r"OSD-\d+", ("osd_order",), {"osd_ordering": "last"}),
}
"""What each added to the name, its options, and what the absence of its later ones meant."""


def upgraded(document: _Document) -> _Document:
    """A JSON document of any kind. It keeps its `format`."""
    convert = {"model": _of_model, "result": _of_result, "reproduction": _of_reproduction}
    return convert.get(document["kind"], dict)(document)


def of_snapshot(arrays: _Document) -> tuple[_Document, _Document]:
    """The best weights, or a snapshot, of format 1: some weights beside their `step` and `ber`."""
    facts = {name: arrays.pop(name).item() for name in arrays.keys() & {"format", "step", "ber"}}
    return facts, _as_weights(arrays)


def of_card(card: _Document, arrays: _Document, code: str) -> tuple[_Document, _Document]:
    """A pretrained decoder up to format 3: a card, beside an .npz of its H and its weights."""
    options = card.get("options", {}) | card["retries"]
    entries = {"code": code, "step": card["settings"]["steps"], "decoder_options": options}
    matrix = {"parity_check": arrays.pop("parity_check")}
    return _of_model(card | entries), matrix | _as_weights(arrays)


def _as_weights(arrays: _Document) -> _Document:
    return {f"weights/{name}": array for name, array in arrays.items()}


def _of_model(document: _Document) -> _Document:
    return {"other_codes": [], "decoder_options": {}, "trained_on": None, "parents": {}} | document


def _of_reproduction(document: _Document) -> _Document:
    """Format 1 kept each cell's mean alone, and nothing of its decoders."""
    for cell in document["cells"]:
        mean = ["inf" if part is None else part for part in cell["ours"]]
        cell.setdefault("by_seed", {document["seeds"][0]: mean})
    return {"notes": [], "platform": None, "decoders": []} | document


def _of_result(document: _Document) -> _Document:
    """The fields that an old one lacks have true defaults."""
    if document["format"] > LAST_FLAT_FORMAT:
        return document
    # Where bits share a symbol, what was counted as a bound on ML was none.
    if document.get("modulation") in ("qam16", "qam64"):
        for stream in (stream for point in document["points"] for stream in point["streams"]):
            stream["likelier"] = 0
    return document | {"decoder": _nested(document["decoder"]), "first_format": document["format"]}


def _nested(flat: _Document) -> _Document:
    name = str(flat["name"])
    for kind, (title, names, implied) in _WRAPPERS.items():
        if names[0] in flat and (parts := re.fullmatch(rf"(.*) \+ {title}", name)):
            inner = {key: flat[key] for key in flat if key not in (*names, *implied)}
            inner = _nested(inner | {"name": parts[1]})
            return inner | implied | flat | {"kind": kind, "inner": inner}
    for kind, (pattern, key) in _KINDS.items():
        if key in flat and re.fullmatch(pattern, name):
            return {"kind": kind} | flat
    return flat
