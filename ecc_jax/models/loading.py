"""`load`: the model of a workdir or of a file, from nothing but what is stored there."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

from ecc_jax import plugins, storage
from ecc_jax.config import options, resolver, soundness
from ecc_jax.config.settings import TABLES
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods import building
from ecc_jax.models import identity, stored
from ecc_jax.models.model import Model
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.plugins import Own, Part, fields
from ecc_jax.runtime import isolation, processes
from ecc_jax.storage import checkpoints, documents, metrics, migrations

BEST_FILE = "best.npz"
_ROUNDING = 1e-4
"""Of a BER in the metrics' file."""


@isolation.usual_settings()
def load(
    workdir: storage.PathLike,
    *,
    backbone: Any = None,
    method: Any = None,
    accept_changes: bool = False,
) -> Model:
    """The model of a workdir's newest whole checkpoint, or of a file that `Model.save` wrote.

    Code that a workdir names is never imported. If it was trained with a `backbone` or `method`
    of your own, pass that again, as an object or as `module:name`. If its network or its decoding
    step has been edited since, it is refused unless you `accept_changes`.
    """
    return _load(workdir, lambda read: read(), backbone, method, accept_changes)


@isolation.usual_settings()
def load_on_every_host(workdir: storage.PathLike, **keywords: Any) -> Model:
    """`load`, for all hosts to call together; only the leader needs to see the workdir."""
    return _load(workdir, processes.from_leader, **keywords)


def _load(
    workdir: storage.PathLike,
    fetch: Callable[..., Any],
    backbone: Any = None,
    method: Any = None,
    accept_changes: bool = False,
) -> Model:
    path = storage.resolve(workdir)
    found = fetch(lambda: documents.read_model(path))
    config, document = stored.config_of(found, path), found.document
    own = Own(_passed_again(config, "backbone", backbone), _passed_again(config, "method", method))
    identity.check_kinds(path, document, [part for part in own if part])
    network = soundness.checked(_with_parts(config, own))
    if not accept_changes:
        identity.check_decoder(path, document, network)
    if fetch(lambda: documents.is_file(path)):
        return of_file(network, found, path)
    saved = fetch(lambda: last_checkpoint(path, network))
    if saved is None:
        raise InputError(f"{workdir} has no checkpoint yet; run its training command again")
    model = dataclasses.replace(
        without_weights(network, document, path),
        weights=stored.weights_of(network, saved.average or saved.weights, path),
        step=saved.step,
        metrics=tuple(fetch(lambda: metrics.MetricsLog(path, saved.step).rows)),
    )
    if best := fetch(lambda: best_weights(path, model)):
        model = dataclasses.replace(model, weights=best[0], step=best[1])
    if document["format"] > migrations.LAST_WITHOUT_OPTIONS:
        return model
    swept = _options_in(fetch(lambda: _swept_decoder(path)), model)
    return dataclasses.replace(model, options={**model.options, **swept})


def of_file(network: Network, found: documents.Stored, path: storage.PathLike) -> Model:
    """The model of a file that holds this network's weights."""
    check_count(f"the step of {path}", step := found.document.get("step", -1), 0)
    weights = stored.weights_of(network, found.below("weights"), path)
    return dataclasses.replace(
        without_weights(network, found.document, path), weights=weights, step=step
    )


def without_weights(network: Network, document: dict[str, Any], path: storage.PathLike) -> Model:
    """A model with the decoder's options, and the codes that it has seen, as they are stored."""
    chosen, seen = document["decoder_options"], document["trained_on"]
    if not (isinstance(chosen, dict) and isinstance(seen, list | None)):
        raise InputError(f"the model {path} is damaged: see decoder_options and trained_on")
    return Model(network, None, 0, (), chosen, None if seen is None else frozenset(map(str, seen)))


def last_checkpoint(workdir: storage.Location, network: Network) -> checkpoints.Checkpoint | None:
    """The newest that is whole; None if none was ever saved."""
    has_average = bool(network.config.settings.ema_decay)
    return checkpoints.restore(workdir, weight_shapes(network), has_average)


def best_weights(workdir: storage.Location, model: Model) -> tuple[Any, int, float] | None:
    """Those of the least validation BER, their step and that BER, if the run keeps them.

    The model's metrics tell whether they should be there.
    """
    if not model.settings.keep_best:
        return None
    best, why = None, "is missing"
    try:
        if (path := workdir / BEST_FILE).exists():
            found = documents.read_model(path)
            weights = stored.weights_of(model.network, found.below("weights"), path)
            best, why = (weights, found.document["step"], found.document["ber"]), "was lost"
    except (InputError, KeyError):
        why = "is damaged"
    step, ber = metrics.least_ber(model.metrics)
    if ber < (best[2] if best else math.inf) * (1 - _ROUNDING):
        warnings.warn(
            f"the best weights, of step {step}, are gone, since {path} {why}; the model "
            f"has {f'those of step {best[1]}' if best else 'the last ones'} instead",
            stacklevel=2,
        )
    return best


def _swept_decoder(workdir: storage.Location) -> dict[str, Any]:
    with contextlib.suppress(InputError, LookupError):
        return dict(documents.read_json(workdir / "result.json", "result")["decoder"])
    return {}


def _options_in(record: dict[str, Any], model: Model) -> dict[str, Any]:
    """Those of a result's decoder that are not the method's own, if it had this model's weights."""
    usual = model.plain_decoder().record()
    names = {*building.options_of(model.network.config), *options.OF_WRAPPERS, "early_exit"}
    names = record.keys() & names if record.get("weights") == usual["weights"] else set()
    return {name: record[name] for name in names if record[name] != usual.get(name)}


def _passed_again(config: NetworkConfig, kind: str, given: Any) -> Part | None:
    name, found = getattr(config.settings, kind), resolver.part_of(kind, given)
    if given is None or (found == name and not plugins.is_reference(name)):
        return None
    if not plugins.is_reference(name) or not isinstance(found, Part):
        shown = found.name if isinstance(found, Part) else found
        raise InputError(f"the model was trained with the {kind} {name}, not {shown}")
    return found


def _with_parts(config: NetworkConfig, own: Own) -> NetworkConfig:
    """The stored config with the user's parts, which must take the settings that it holds."""
    config = dataclasses.replace(config, own=own)
    added = resolver.own_fields({kind: config.part(kind) for kind in TABLES})
    for name, value in config.settings.own_settings:
        if name not in added:
            raise InputError(
                f"the model was trained with {name}={value}, which its class now lacks"
            )
        fields.checked(added[name], value)
    return config
