"""Starting a run from another model's weights."""

import dataclasses
import hashlib
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from flax import traverse_util

from ecc_jax import plugins, storage
from ecc_jax.codes import Code
from ecc_jax.codes.matrices import are_equal
from ecc_jax.config.settings import OF_THE_NETWORK
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.methods.building import build_network, method_of, options_of
from ecc_jax.methods.neural_decoder import NeuralDecoder
from ecc_jax.models import loading, shipped, stored
from ecc_jax.models.model import Model
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.ecct import code_mask
from ecc_jax.networks.fecct import FECCT
from ecc_jax.networks.network import Network
from ecc_jax.runtime import processes
from ecc_jax.storage import checkpoints, documents
from ecc_jax.training import step

Start: TypeAlias = Model | Decoder | storage.PathLike
"""A model, a decoder that holds one, a workdir, or `pretrained[:NAME]`."""


def config_of(
    source: Start, code: Code | storage.PathLike | None, folder: storage.Location | None
) -> NetworkConfig:
    """The source's; or once the run has begun, its own, since the source may be gone by then."""
    if (
        folder
        and processes.from_leader(lambda: documents.is_workdir(folder))
        and not isinstance(source, Model | Decoder)
    ):
        source = folder
    if held := _in_memory(source, code):
        return held.network.config
    return processes.from_leader(lambda: stored.read_config(storage.resolve(source)))  # type: ignore[arg-type]


def settings_of(source: NetworkConfig, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the source's network. Code that a workdir names must be passed again."""
    settings = {name: getattr(source.settings, name) for name in OF_THE_NETWORK}
    settings |= dict(source.settings.own_settings)
    kinds = {"backbone", "method"} - given.keys()
    return settings | {kind: source.part(kind) or settings[kind] for kind in kinds}


def own_parts(source: Start | None) -> dict[str, Any]:
    """The user's backbone and method in a model. Those of a workdir must be passed again."""
    held = _in_memory(source, None) if isinstance(source, Model | Decoder) else None
    own = held.network.config.own if held else plugins.Own()
    return {part.kind: part for part in (own.backbone, own.method) if part}


def are_for_any_code(settings: Mapping[str, Any]) -> bool:
    """Whether these are the settings of shared weights."""
    backbone = settings.get("backbone")
    is_fecct = (
        backbone.extends(FECCT) if isinstance(backbone, plugins.Part) else backbone == "fecct"
    )
    return is_fecct or settings.get("embedding") == "shared"


def on_its_graph(network: Network, code: Code, source: NetworkConfig) -> Network:
    """The network with the source's H and mask. Messages follow the caller's encoder."""
    try:
        formed = code.under(source.code.graph)
    except InputError:
        raise InputError(
            f"start_from was trained on {source.code.name}, which is not the code {code.name}"
        ) from None
    config = dataclasses.replace(network.config, code=formed, packed_mask=source.packed_mask)
    return build_network(config)


def first_model(network: Network, source: Start | None) -> tuple[Model, str]:
    """What a new run of the network starts as, and a digest of the source's weights.

    It has all of those, and fresh ones for any that only the new network has. It keeps the options
    of the source's decoder if the method and the depth are the same.
    """
    if source is None:
        if network.config.settings.ternary:
            warnings.warn(
                "AECCT's ternary phase is meant to start from its float one; see start_from",
                stacklevel=3,
            )
        return Model(network, None, 0), ""
    start = _model_of(source, network)
    theirs, ours = start.settings, network.config.settings
    others = [name for name in theirs.differences(ours) if name in OF_THE_NETWORK]
    listed = ", ".join(
        f"{name}={getattr(theirs, name)} (not {getattr(ours, name)})" for name in others
    )
    hint = f"; it has {listed}" if others else ""
    are_shared = start.network.kind.is_shared and network.kind.is_shared
    if not (are_shared or _sees_alike(start.network.config, network.config)):
        raise InputError(f"start_from was trained on another parity-check matrix or mask{hint}")
    fresh = traverse_util.flatten_dict(jax.device_get(step.fresh_state(network).weights), sep="/")
    given = traverse_util.flatten_dict(start.weights, sep="/")
    for path, value in given.items():
        if path not in fresh or fresh[path].shape != value.shape:
            raise InputError(f"start_from does not fit these settings: see its {path}{hint}")
    # AECCT's ternary phase adds its scales by design.
    if (added := sorted(fresh.keys() - given.keys())) and others != ["ternary"]:
        warnings.warn(
            f"{len(added)} of the {len(fresh)} arrays of weights start fresh, such as {added[0]}, "
            f"since start_from lacks them{hint}",
            stacklevel=3,
        )
    is_alike = not {"num_layers", "repeats"} & set(others)
    usual = options_of(network.config) if is_alike else ()
    methods = (type(method_of(each.config)) for each in (network, start.network))
    options = start.options if issubclass(*methods) else {}
    kept = {
        name: it for name, it in options.items() if name in usual and not plugins.is_reference(it)
    }
    seen = start.trained_on | Model(network, None, 0).trained_on
    weights = traverse_util.unflatten_dict(fresh | given, sep="/")
    return Model(network, weights, 0, (), kept, seen), _digest(start)


def check_unchanged(
    folder: storage.Location, network: Network, source: Start | None, accept_changes: bool = False
) -> None:
    """Refuses other first weights than those that the workdir's run began from.

    If the source is gone by now, its name will do.
    """
    if not processes.from_leader(lambda: documents.is_workdir(folder)):
        return
    document = processes.from_leader(lambda: documents.read_model(folder).document)
    if "start_from" not in document:
        if source is not None and not accept_changes:
            raise InputError(
                f"{folder} is too old to tell whether it was begun from this start_from; if it "
                "was, pass --accept_changes (accept_changes=True)"
            )
        return
    then = document["start_from"] if isinstance(document["start_from"], dict) else {}
    is_named_alike = source is not None and (then.get("name") or "") == name_of(source, folder)
    if source is None:
        is_same = not then or bool(processes.from_leader(lambda: checkpoints.saved_steps(folder)))
    elif is_named_alike and _is_gone(source):
        is_same = True
    else:
        is_same = bool(then) and then.get("weights") == _digest(_model_of(source, network))
    if not is_same:
        origin = f"the weights of {then.get('name') or 'another model'}" if then else "scratch"
        advice = (
            ", which has others now; use" if is_named_alike else "; use the same start_from, or"
        )
        raise InputError(f"{folder} was begun from {origin}{advice} a new workdir")


def _is_gone(source: Any) -> bool:
    if _shipped_as(source):
        return False
    path = storage.resolve(source)
    return not processes.from_leader(
        lambda: documents.is_file(path) or checkpoints.saved_steps(path)
    )


def _model_of(source: Start, network: Network) -> Model:
    return _in_memory(source, network.config.code) or _loaded(source, network.config)


def _digest(start: Model) -> str:
    given = traverse_util.flatten_dict(start.weights, sep="/")
    content = b"".join(np.asarray(given[path], np.float32).tobytes() for path in sorted(given))
    return hashlib.sha256(content).hexdigest()[:16]


def name_of(source: Start, folder: storage.Location) -> str | None:
    """What a workdir calls it. A path is relative, so that the two can move together."""
    if isinstance(source, Model | Decoder):
        return None
    if _shipped_as(source) or storage.is_remote(source):
        return str(source).rstrip("/")
    path = storage.resolve(source)
    return str(path) if storage.is_remote(folder) else os.path.relpath(path, folder)


def _loaded(source: Any, new: NetworkConfig) -> Model:
    """The workdir's model. Where it had a part of the user's, that is taken to be the new one."""
    theirs = config_of(source, new.code, None).settings
    kinds = [kind for kind in ("backbone", "method") if plugins.is_reference(getattr(theirs, kind))]
    own = {kind: getattr(new.own, kind) for kind in kinds}
    # Only its weights are wanted, and to train an edited part on from them is a usual reason.
    return loading.load_on_every_host(source, **own, accept_changes=True)


def _in_memory(source: Start, code: Code | storage.PathLike | None) -> Model | None:
    """The source's model, unless it is a workdir."""
    while isinstance(source, Decoder):
        if isinstance(source, NeuralDecoder):
            options = source.method.recorded_options() | {"iterations": source.iterations}
            seen = (source.origin.training or {}).get("codes")
            return Model(source.network, source.weights, 0, (), options, seen and frozenset(seen))
        if not hasattr(source, "inner"):
            raise InputError(f"start_from needs a network, and {source.record()['name']} has none")
        source = source.inner
    if isinstance(source, Model):
        return source
    if not (match := _shipped_as(source)):
        return None
    if code is None:
        raise InputError(f"start_from={source} needs a code")
    return shipped.read(code, match[1])


def _shipped_as(source: storage.PathLike) -> re.Match[str] | None:
    match = re.fullmatch(r"pretrained(?::(\w*))?", source) if isinstance(source, str) else None
    is_a_workdir = match and processes.from_leader(
        lambda: documents.is_workdir(storage.resolve(source))
    )
    return None if is_a_workdir else match


def _sees_alike(one: NetworkConfig, other: NetworkConfig) -> bool:
    """Whether H and the mask agree. Only an imported mask is built, as a long code's is vast."""
    if not are_equal(one.code.graph, other.code.graph):
        return False
    return one.packed_mask == other.packed_mask or np.array_equal(
        code_mask(one.code, one.packed_mask), code_mask(other.code, other.packed_mask)
    )
