"""Labels for decoders of one name, where a column must be one decoder on every code."""

import itertools
from collections.abc import Sequence
from typing import Any

from ecc_jax.errors import InputError
from ecc_jax.reporting.outside import Curve
from ecc_jax.results.measurements import Measurements

_OF_THE_CODE = "name", "inner", "parameters", "weights", "codes", "best_step"
"""These differ for one decoder on two codes, or follow from the others."""
_OF_ANY_CODE = "num_layers", "width", "solver", "line_search", "check_rule", "schedule", "attempts"
"""These never follow from the code."""


def told_apart(
    results: Sequence[Measurements | Curve], labels: list[str], rows: list[int], are_given: bool
) -> list[str]:
    """Adds to a label whatever differs among the results that share it.

    A label that the user gave stays as it is, unless it comes twice in a row of the table.
    """
    found = list(labels)
    for label in dict.fromkeys(labels):
        facts = {
            place: _facts(result)
            for place, result in enumerate(results)
            if labels[place] == label and isinstance(result, Measurements)
        }
        names: dict[str, None] = {}
        for one, other in itertools.combinations(facts, 2):
            is_one_row, both = rows[one] == rows[other], facts[one] | facts[other]
            among = both if is_one_row else () if are_given else _OF_ANY_CODE
            differing = [it for it in among if facts[one].get(it) != facts[other].get(it)]
            if is_one_row and not differing and len(set(rows)) > 1:
                raise InputError(
                    f"two results on one code are both {label}; name them with --labels"
                )
            names |= dict.fromkeys(differing)
        for place, own in facts.items():
            said = (f"{name}={own[name]}" for name in names if name in own)
            found[place] = ", ".join([label, *said])
    return found


def _facts(result: Measurements) -> dict[str, Any]:
    facts = (result.training or {}) | result.decoder | {"sweep_seed": result.seed}
    facts |= {"estimator": result.estimator, "checks": result.code.get("m")}
    return {
        name: value
        for name, value in facts.items()
        if name not in _OF_THE_CODE and not name.endswith(("source", "behaviour"))
    }
