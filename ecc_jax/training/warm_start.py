"""Starting a run from another model's weights."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from flax import traverse_util

from ecc_jax import model, parts
from ecc_jax.codes import Code
from ecc_jax.codes.matrices import are_equal
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.methods.building import build_network
from ecc_jax.methods.decoder import NeuralDecoder
from ecc_jax.model import Model
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.ecct import code_mask
from ecc_jax.networks.network import Network
from ecc_jax.recipes import shipped
from ecc_jax.runtime import processes, storage
from ecc_jax.settings import OF_THE_NETWORK
from ecc_jax.shapes import Tree
from ecc_jax.training import step, workdir

Start: TypeAlias = Model | Decoder | storage.PathLike
"""A model, a decoder that holds one, a workdir, or `pretrained[:NAME]`."""


def blueprint_of(
    source: Start, code: Code | storage.PathLike | None, folder: storage.Location | None
) -> Blueprint:
    """The source's; or once the run has begun, its own, since the source may be gone by then."""
    if (
        folder
        and processes.from_leader(lambda: model.stored_format(folder))
        and not isinstance(source, Model | Decoder)
    ):
        source = folder
    if held := _in_memory(source, code):
        return held.network.blueprint
    return processes.from_leader(lambda: model.read_blueprint(storage.resolve(source)))  # type: ignore[arg-type]


def settings_of(source: Blueprint, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the source's network. Code that a workdir names must be passed again."""
    settings = {name: getattr(source.settings, name) for name in OF_THE_NETWORK}
    settings |= dict(source.settings.own_settings)
    kinds = {"backbone", "method"} - given.keys()
    return settings | {kind: source.part(kind) or settings[kind] for kind in kinds}


def own_parts(source: Start | None) -> dict[str, Any]:
    """The user's backbone and method in a model. Those of a workdir must be passed again."""
    held = _in_memory(source, None) if isinstance(source, Model | Decoder) else None
    own = held.network.blueprint.own if held else parts.Own()
    return {part.kind: part for part in (own.backbone, own.method) if part}


def on_its_graph(network: Network, code: Code, source: Blueprint) -> Network:
    """The network with the source's H and mask. Messages follow the caller's encoder."""
    try:
        formed = code.under(source.code.graph)
    except InputError:
        raise InputError(
            f"start_from was trained on {source.code.name}, which is not the code {code.name}"
        ) from None
    blueprint = dataclasses.replace(network.blueprint, code=formed, packed_mask=source.packed_mask)
    return build_network(blueprint)


def inherited_weights(network: Network, source: Start | None) -> Tree | None:
    """All of the source's weights, and fresh ones for any that only the new network has."""
    if source is None:
        if network.blueprint.settings.ternary:
            warnings.warn(
                "AECCT's ternary phase is meant to start from its float one; see start_from",
                stacklevel=3,
            )
        return None
    start = _in_memory(source, network.blueprint.code) or _loaded(source, network.blueprint)
    theirs, ours = start.settings, network.blueprint.settings
    others = [name for name in theirs.differences(ours) if name in OF_THE_NETWORK]
    listed = ", ".join(
        f"{name}={getattr(theirs, name)} (not {getattr(ours, name)})" for name in others
    )
    hint = f"; it has {listed}" if others else ""
    if not _sees_alike(start.network.blueprint, network.blueprint):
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
    return traverse_util.unflatten_dict(fresh | given, sep="/")


def _loaded(source: Any, new: Blueprint) -> Model:
    """The workdir's model. Where it had a part of the user's, that is taken to be the new one."""
    stored = blueprint_of(source, new.code, None).settings
    kinds = [kind for kind in ("backbone", "method") if parts.is_reference(getattr(stored, kind))]
    return workdir.load_on_every_host(source, **{kind: getattr(new.own, kind) for kind in kinds})


def _in_memory(source: Start, code: Code | storage.PathLike | None) -> Model | None:
    """The source's model, unless it is a workdir."""
    while isinstance(source, Decoder):
        if isinstance(source, NeuralDecoder):
            return Model(source.network, source.weights, 0)
        if not hasattr(source, "inner"):
            raise InputError(f"start_from needs a network, and {source.record()['name']} has none")
        source = source.inner
    if isinstance(source, Model):
        return source
    match = re.fullmatch(r"pretrained(?::(\w*))?", source) if isinstance(source, str) else None
    if not match or processes.from_leader(lambda: model.stored_format(storage.resolve(match[0]))):
        return None
    if code is None:
        raise InputError(f"start_from={source} needs a code")
    return shipped.read(code, match[1]).model


def _sees_alike(one: Blueprint, other: Blueprint) -> bool:
    """Whether H and the mask agree. Only an imported mask is built, as a long code's is vast."""
    if not are_equal(one.code.graph, other.code.graph):
        return False
    return one.packed_mask == other.packed_mask or np.array_equal(
        code_mask(one.code, one.packed_mask), code_mask(other.code, other.packed_mask)
    )
