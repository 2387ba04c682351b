"""The result files of earlier releases."""

import re
from typing import Any

from ecc_jax import channels
from ecc_jax.classical.wrappers import WRAPPER_OPTIONS, WRAPPERS
from ecc_jax.decoding.wrapper import wrapped
from ecc_jax.errors import InputError
from ecc_jax.methods import building
from ecc_jax.model import Model
from ecc_jax.runtime import storage
from ecc_jax.simulation.measurements import FORMAT

LAST_FLAT_FORMAT = 2
"""It and format 1 counted some sweeps wrongly, so theirs open but are never extended."""
_LAST_WITHOUT_OPTIONS = 4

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
    if document["format"] > LAST_FLAT_FORMAT:
        return document
    # Where bits share a symbol, what was counted as a bound on ML was none.
    if channels.MODULATIONS[document.get("modulation", "bpsk")] > 2:
        for stream in (stream for point in document["points"] for stream in point["streams"]):
            stream["likelier"] = 0
    return document | {"decoder": _nested(document["decoder"]), "first_format": document["format"]}


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    name = str(flat["name"])
    for kind, (title, implied) in _WRAPPERS.items():
        names = WRAPPERS[kind].options
        if names[0] in flat and (parts := re.fullmatch(rf"(.*) \+ ({title})", name)):
            inner = {key: flat[key] for key in flat if key not in names} | {"name": parts[1]}
            options = implied | {key: flat[key] for key in names if key in flat}
            return wrapped(_nested(inner), kind, parts[2], options)
    for kind, (pattern, key) in _KINDS.items():
        if key in flat and re.fullmatch(pattern, name):
            return {"kind": kind} | flat
    return flat


def options_of_its_sweep(
    workdir: storage.Location, document: dict[str, Any], model: Model
) -> dict[str, Any]:
    """Up to format 4, only the result of a run's closing sweep knew its decoder's options."""
    if document["format"] > _LAST_WITHOUT_OPTIONS:
        return {}
    try:
        swept = upgraded_result(storage.read_json(workdir / "result.json", "result", FORMAT))[
            "decoder"
        ]
    except (InputError, LookupError):
        return {}
    usual, names = model.plain_decoder().record(), building.options_of(model.network.blueprint)
    return {
        name: swept[name]
        for name in swept.keys() & {*names, *WRAPPER_OPTIONS, "early_exit"}
        if swept[name] != usual.get(name) and swept.get("weights") == usual["weights"]
    }
