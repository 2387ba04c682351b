"""The runs of a grid: what each of them varies, and what it is called."""

import dataclasses
import hashlib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ecc_jax import plugins
from ecc_jax.config import resolver
from ecc_jax.config.options import KEPT_BY_MODELS
from ecc_jax.config.settings import FIELDS
from ecc_jax.errors import InputError, check_choice
from ecc_jax.plugins import fields

MOST_RUNS = 10_000
_LONGEST_FOLDER, _LONGEST_FILE = 255, 160
"""In bytes. A file's lock and its draft have longer names than it has."""


class _Marked(fields.Text):
    """A text whose folder would be another value's, and so has a digest in its name."""


def combinations(
    seeds: Iterable[int], vary: Mapping[str, Iterable[Any]], fixed: Iterable[str] = ()
) -> list[dict[str, Any]]:
    """The varied values of each run, the seed last."""
    if "seed" in vary or "seed" in fixed:
        raise InputError("give a grid its seeds as seeds, not as the setting seed")
    axes = {}
    for name, values in {**vary, "seed": seeds}.items():
        if name in fixed:
            raise InputError(f"{name} is both set and varied")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"{name} needs a list of values, not {values!r}")
        axes[name] = _told_apart(name, list(itertools.islice(values, MOST_RUNS + 1)))
        spelled = {_spelled(value).casefold() for value in axes[name]}
        if not 0 < len(spelled) == len(axes[name]):
            raise InputError(f"{name} needs at least one value, and none twice")
        folders = Counter(_listed({name: value})[0].casefold() for value in axes[name])
        axes[name] = [
            _Marked(it)
            if isinstance(it, str) and folders[_listed({name: it})[0].casefold()] > 1
            else it
            for it in axes[name]
        ]
    runs = list(itertools.islice(itertools.product(*axes.values()), MOST_RUNS + 1))
    if len(runs) > MOST_RUNS:
        raise InputError(f"a grid takes at most {MOST_RUNS:,} runs")
    return [dict(zip(axes, values, strict=True)) for values in runs]


def check_names(what: str, names: Iterable[str], runs: Sequence[Mapping[str, Any]]) -> None:
    """Refuses a name that none of the runs takes. Each is given as its settings."""
    if unknown := [name for name in names if name not in FIELDS and name not in KEPT_BY_MODELS]:
        added = {name for run in runs for name in resolver.own_fields(run)}
        for name in unknown:
            check_choice(what, name, [*sorted(added), *FIELDS, *sorted(KEPT_BY_MODELS)])


def taken_by(run: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, less the fields of a subclass that this run does not use, such as its parent."""
    added = resolver.own_fields(run)
    return {
        name: fields.checked(added[name], value)
        if name in added and type(value) is not _Marked
        else value
        for name, value in values.items()
        if name in added or name in FIELDS or name in KEPT_BY_MODELS
    }


def of_training(varied: Mapping[str, Any]) -> dict[str, Any]:
    """The values that are settings."""
    return {name: value for name, value in varied.items() if name not in KEPT_BY_MODELS}


def of_decoding(varied: Mapping[str, Any]) -> dict[str, Any]:
    """The values that are a decoder's options."""
    return {name: value for name, value in varied.items() if name in KEPT_BY_MODELS}


def label_of(varied: Mapping[str, Any]) -> str:
    """The varied values, but for the seed."""
    return ", ".join(
        f"{name}={_spelled(value)}" for name, value in varied.items() if name != "seed"
    )


def folder_name(varied: Mapping[str, Any], first: str = "") -> str:
    """A run's folder, whatever the order in which the settings were given."""
    settings = of_training(varied)
    last = _listed({"seed": settings.pop("seed")}) if "seed" in settings else []
    return _within(_LONGEST_FOLDER, [*filter(None, [first]), *_listed(settings)], last)


def result_name(varied: Mapping[str, Any], code: str = "") -> str:
    """A run's result file within that folder; one of several codes has that in its name."""
    listed = _listed(of_decoding(varied) | ({"code": code} if code else {}))
    return _within(_LONGEST_FILE, ["result", *listed], []) + ".json"


def _listed(values: Mapping[str, Any]) -> list[str]:
    def entry(name: str, value: Any) -> str:
        mark = (
            "." + hashlib.sha256(value.encode()).hexdigest()[:8] if type(value) is _Marked else ""
        )
        return re.sub(r"[^\w=,.+-]", ".", f"{name}={_spelled(value)}") + mark

    return [entry(name, values[name]) for name in sorted(values)]


def _within(limit: int, first: list[str], last: list[str]) -> str:
    """If all of it is too long, a digest stands for the end of the first part."""
    if len((whole := ",".join([*first, *last])).encode()) <= limit:
        return whole
    text = ",".join(first).encode()
    digest = hashlib.sha256(text).hexdigest()[:12]
    return ",".join([text[: limit // 2].decode(errors="ignore"), digest, *last])


def _told_apart(name: str, values: list[Any]) -> list[Any]:
    """Objects of one name, such as two Optax transformations, are numbered."""
    takes_parts = name in (*plugins.Own._fields, "solver")
    found = [
        plugins.find(name, value) if takes_parts and not isinstance(value, str) else None
        for value in values
    ]
    names = [part.name for part in found if part]
    return [
        dataclasses.replace(part, name=f"{part.name}_{index + 1}")
        if part and names.count(part.name) > 1
        else value
        for index, (part, value) in enumerate(zip(found, values, strict=True))
    ]


def _spelled(value: Any) -> str:
    is_part = callable(value) or isinstance(value, plugins.Part) or hasattr(value, "update")
    if part := plugins.find("part", value) if is_part else None:
        return part.name
    if isinstance(value, list | tuple):
        return "+".join(map(_spelled, value))
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)
