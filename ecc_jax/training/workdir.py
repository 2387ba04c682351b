"""A workdir's claim by a run: it is new, or it holds this same run."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ecc_jax import plugins, storage
from ecc_jax.codes import matrices
from ecc_jax.config.settings import ANY_HYPERPARAMETERS
from ecc_jax.errors import InputError
from ecc_jax.methods import plugin_record
from ecc_jax.models import identity, stored
from ecc_jax.networks import behaviour
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.network import Network
from ecc_jax.plugins import edits
from ecc_jax.runtime import processes
from ecc_jax.storage import documents, saving
from ecc_jax.training import step


def check_free(workdir: storage.Location, network: Network, accept_changes: bool = False) -> None:
    """Refuses a workdir that is neither new nor this same run's, and leaves no trace."""
    processes.check_joined()
    processes.by_leader(lambda: _holds_run(workdir, network, accept_changes))


@contextlib.contextmanager
def claimed(
    workdir: storage.Location,
    network: Network,
    accept_changes: bool = False,
    options: Mapping[str, Any] | None = None,
    **start: Any,
) -> Iterator[saving.Saver]:
    """Locks a workdir that has passed `check_free`, and describes the run in it.

    A run that has begun takes the user's edited parts, and until it is swept, other `options`.
    """

    def describe() -> None:
        if not _holds_run(workdir, network, accept_changes):
            stored.described(network.config, **_of_own_parts(network), **start).write_into(workdir)
            return
        document = documents.read_model(workdir).document
        changes = _of_own_parts(network) if accept_changes else {}
        if options and not any(it.name.startswith("result") for it in workdir.iterdir()):
            changes["decoder_options"] = document["decoder_options"] | dict(options)
        if any(document.get(name) != value for name, value in changes.items()):
            storage.write_json(workdir / documents.SETTINGS_FILE, document | changes)

    with saving.saver(workdir / storage.LOCK_NAME, str(workdir)) as saver:
        processes.by_leader(describe)
        yield saver


def _of_own_parts(network: Network) -> dict[str, Any]:
    """What shows an edit to the user's decoder, initialisation, loss or update."""
    if not (own := [part.value for part in network.config.own if part]):
        return {}
    shape, keys = behaviour.plainly(network.shape()), jax.random.split(jax.random.key(0), 3)
    return plugin_record.record(network) | edits.take(
        "training_",
        lambda *given: step.first_step(shape, *given),
        ANY_HYPERPARAMETERS,
        keys,
        of=own,
    )


def _holds_run(workdir: storage.Location, network: Network, accept_changes: bool) -> bool:
    """True if the folder holds this run, False if it is free; an error if it is neither."""
    if documents.is_file(workdir):
        raise InputError(f"the workdir {workdir} is a file")
    if not documents.is_workdir(workdir):
        others = (
            [it.name for it in workdir.iterdir() if not _is_harmless(it)]
            if workdir.exists()
            else []
        )
        if others and not (others == [documents.CODE_FILE] and _has_our_h(workdir, network.config)):
            raise InputError(f"{workdir} is not empty and is not a workdir; choose a new folder")
        return False
    found = documents.read_model(workdir)
    if changes := _differences(stored.config_of(found, workdir), network.config):
        advice = "use those settings or a new workdir"
        if any(change.startswith("steps=") for change in changes):
            advice = f"to train it further, give a new workdir and --start_from={workdir}"
        raise InputError(f"{workdir} was made with {', '.join(changes)}; {advice}")
    identity.check_kinds(workdir, found.document, plugin_record.own_parts(network))
    if not accept_changes:
        identity.check_training(workdir, found.document, _of_own_parts(network), network.config.own)
    return True


def _differences(then: NetworkConfig, now: NetworkConfig) -> list[str]:
    old, new = then.settings.keywords(), now.settings.keywords()
    names = then.settings.differences(now.settings)
    # A user's optimiser is known by what it computes, as its name may say nothing.
    if all(plugins.is_reference(it["optimizer"]) for it in (old, new)):
        names = [name for name in names if name != "optimizer"]
    if names:
        return [f"{name}={old.get(name)} (not {new.get(name)})" for name in names]
    if (then.code, then.packed_mask) != (now.code, now.packed_mask):
        has_its_h = matrices.are_equal(then.code.graph, now.code.graph) and then.code != now.code
        what = "encoder or puncturing" if has_its_h else "parity-check matrix"
        return [f"another {what} ({then.code.name})"]
    return [f"the codes {', '.join(code.name for code in then.codes)}"] * (
        then.others != now.others
    )


def _is_harmless(entry: storage.Location) -> bool:
    """Whether it is what a job's scheduler, a notebook or a file manager leaves in a new folder."""
    is_a_log = entry.suffix in (".log", ".out", ".err") or entry.name in (
        "log.txt",
        "stdout",
        "stderr",
    )
    return is_a_log or entry.name.startswith(".") or storage.is_scratch(entry)


def _has_our_h(workdir: storage.Location, config: NetworkConfig) -> bool:
    """Whether this same run was killed between writing H and writing its settings."""
    arrays, wanted = (
        documents.read_arrays(workdir / documents.CODE_FILE),
        stored.described(config).arrays,
    )
    return arrays.keys() == wanted.keys() and all(
        np.array_equal(arrays[it], wanted[it]) for it in wanted
    )
