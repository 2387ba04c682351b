"""What the paper presets said in format 1, so that the command that began a run resumes it."""

import warnings
from typing import Any

from ecc_jax.codes import Code
from ecc_jax.networks.network import Network
from ecc_jax.runtime import storage
from ecc_jax.training.workdir import of_format_1, plan, settings_and_parts
from experiments.support.command import Flags

# By setting: the values that only the revised presets brought in, and the one that they replaced.
_FORMERLY: dict[str, tuple[tuple[Any, ...], Any]] = {
    "initialization": (("ecct_program", "sbecc_program"), "xavier"),
    "attention_dropout": ((0.1,), 0.0),
    "parity_form": (("aecct",), "native"),
    "batch_size": ((0,), 256),
}


def as_begun(
    network: Network, code: Code, chosen: dict[str, Any], values: Flags, workdir: str
) -> Network:
    """The network, or the one that these flags made when a workdir of format 1 was begun."""
    former = {
        name: old
        for name, (new, old) in _FORMERLY.items()
        if chosen.get(name) in new and values[name].using_default_value
    }
    if not former or not (stored := of_format_1(storage.resolve(workdir))):
        return network
    begun = plan(code, *settings_and_parts(chosen | former))
    if begun.blueprint.settings.differences(stored.settings):
        return network
    kept = ", ".join(f"{name}={value}" for name, value in former.items())
    warnings.warn(
        f"{workdir} was begun before the preset followed the authors' program, and keeps {kept}; "
        "use a new workdir for the faithful settings",
        stacklevel=2,
    )
    return begun
