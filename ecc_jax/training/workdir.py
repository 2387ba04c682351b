"""A workdir: the settings, H and checkpoints of one run, needing nothing outside it."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ecc_jax import codes, model, parts
from ecc_jax.codes import Code, catalogue, light_checks, matrices, trimming
from ecc_jax.codes.matrices import MAX_DENSE
from ecc_jax.codes.stored import to_arrays
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods.building import build_network
from ecc_jax.model import Model
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.parts import Own, Part, fields
from ecc_jax.recipes import choices
from ecc_jax.runtime import isolation, processes, saving, storage
from ecc_jax.settings import SEARCHED_FORMS, SIZED_FORMS, TABLES, Settings
from ecc_jax.training import checkpoints, identity, metrics, optimizers, soundness, validation
from ecc_jax.training.step import TrainState
from ecc_jax.training.validation import Best


def plan(
    code: Code | storage.PathLike, settings: Settings, own: Own | None = None, searches: bool = True
) -> Network:
    """The network that the settings ask for, with H in its chosen form.

    Unless it `searches`, a form that takes a search gets a stand-in H with as many rows, which is
    enough to refuse bad settings at once.
    """
    code = codes.get(code)
    settings = resolved(code, settings)
    if settings.parity_form in SEARCHED_FORMS:
        check_count("num_checks", settings.num_checks, 0, MAX_DENSE)
        light_checks.check_size(code.m, code.n)
        rows = np.arange(max(settings.num_checks, code.n - code.k)) % (code.n - code.k)
        stand_in = code.under(code.systematic().parity_check[rows])
        network = _sound(Blueprint(stand_in, settings, own=own or Own()))
        if not searches:
            return network
    formed = in_form(code, settings.parity_form, settings.num_checks)
    return _sound(Blueprint(formed, settings, own=own or Own()))


def _sound(blueprint: Blueprint) -> Network:
    soundness.check(network := build_network(blueprint))
    return network


def resolved(code: Code, settings: Settings) -> Settings:
    """The settings, with those that depend on the code filled in."""
    return dataclasses.replace(
        settings,
        parity_form=resolved_form(code, settings.parity_form),
        batch_size=settings.batch_size or (256 if code.n <= 64 else 128),
    )


def resolved_form(code: Code, form: str) -> str:
    """What auto and aecct stand for: the programs reduce only BCH and (some) polar matrices."""
    if form not in ("auto", "aecct"):
        return form
    name = trimming.untrimmed_name(code.name)
    name = name if catalogue.is_name(name) else catalogue.identify(code) or ""
    reduced = ("bch",) if form == "aecct" and code.n > 64 else ("bch", "polar")
    return "systematic" if name.startswith(reduced) else "native"


def in_form(code: Code, form: str, num_checks: int = 0) -> Code:
    """The code under the H that a `parity_form` asks for."""
    form = resolved_form(code, form)
    if form == "hidden":
        return code.with_hidden_bits()
    if form in SIZED_FORMS:
        return code.sparse(num_checks, balanced=form == "balanced")
    return code.systematic() if form == "systematic" else code


def check_free(workdir: storage.Location, network: Network) -> None:
    """Refuses a workdir that is neither new nor this same run's, and leaves no trace."""
    processes.check_joined()
    processes.by_leader(lambda: _holds_run(workdir, network))


@contextlib.contextmanager
def claimed(workdir: storage.Location, network: Network, **start: Any) -> Iterator[saving.Saver]:
    """Locks a workdir that has passed `check_free`, and describes the run in it if it is new."""

    def describe() -> None:
        if not _holds_run(workdir, network):
            entries = identity.record(network) | {"optimizer": optimizers.record(network)}
            model.write_blueprint(workdir, network.blueprint, **entries, **start)

    with saving.saver(workdir / storage.LOCK_NAME, str(workdir)) as saver:
        processes.by_leader(describe)
        yield saver


@isolation.usual_settings()
def load(workdir: storage.PathLike, *, backbone: Any = None, method: Any = None) -> Model:
    """The model of a workdir's newest whole checkpoint.

    Code that a workdir names is never imported. If it was trained with a `backbone` or `method`
    of your own, pass that again, as an object or as `module:name`.
    """
    return _load(workdir, lambda read: read(), backbone, method)


@isolation.usual_settings()
def load_on_every_host(
    workdir: storage.PathLike, *, backbone: Any = None, method: Any = None
) -> Model:
    """`load`, for all hosts to call together; only the leader needs to see the workdir."""
    return _load(workdir, processes.from_leader, backbone, method)


def _load(
    workdir: storage.PathLike, fetch: Callable[..., Any], backbone: Any, method: Any
) -> Model:
    folder = storage.resolve(workdir)
    stored = fetch(lambda: model.read_blueprint(folder))
    own = Own(_passed_again(stored, "backbone", backbone), _passed_again(stored, "method", method))
    given = [part for part in own if part]
    identity.check_kinds(folder, fetch(lambda: model.read_document(folder)), given)
    network = _sound(_with_parts(stored, own))
    fetch(lambda: identity.check_unchanged(folder, network, trains=False))
    state = fetch(lambda: checkpoints.restore(folder, network))
    if state is None:
        raise InputError(f"{workdir} has no checkpoint yet")
    rows = fetch(lambda: metrics.MetricsLog(folder, int(state.step)).rows)
    best = fetch(lambda: validation.restore(folder, network, rows))
    return model_of(network, state, rows, best, fetch(lambda: options_in(folder)))


def options_in(workdir: storage.Location) -> dict[str, Any]:
    """Its decoder's usual options. None of them can name code."""
    options = model.read_document(workdir).get("decoder_options", {})
    if not isinstance(options, dict) or any(map(parts.is_reference, options.values())):
        raise InputError(f"the workdir {workdir} is damaged: see its decoder_options")
    return options


def _passed_again(stored: Blueprint, kind: str, given: Any) -> Part | None:
    name, found = getattr(stored.settings, kind), choices.part_of(kind, given)
    if given is None or (found == name and not parts.is_reference(name)):
        return None
    if not parts.is_reference(name) or not isinstance(found, Part):
        shown = found.name if isinstance(found, Part) else found
        raise InputError(f"the model was trained with the {kind} {name}, not {shown}")
    return found


def _with_parts(stored: Blueprint, own: Own) -> Blueprint:
    """The stored blueprint with the user's parts, which must take the settings that it holds."""
    blueprint = dataclasses.replace(stored, own=own)
    added = choices.own_fields({kind: blueprint.part(kind) for kind in TABLES})
    for name, value in stored.settings.own_settings:
        if name not in added:
            raise InputError(
                f"the model was trained with {name}={value}, which its class now lacks"
            )
        fields.checked(added[name], value)
    return blueprint


def model_of(
    network: Network,
    state: TrainState,
    rows: Sequence[metrics.Row] = (),
    best: Best | None = None,
    options: dict[str, Any] | None = None,
) -> Model:
    """The model that decodes: the best weights or their moving average, if either is kept."""
    weights = state.weights if state.average is None else state.average
    return Model(
        network, *(best[:2] if best else (weights, int(state.step))), tuple(rows), options or {}
    )


def _holds_run(workdir: storage.Location, network: Network) -> bool:
    """True if the folder holds this run, False if it is free; an error if it is neither."""
    blueprint = network.blueprint
    if not workdir.exists():
        return False
    if not workdir.is_dir():
        raise InputError(f"the workdir {workdir} is a file")
    if not (workdir / model.SETTINGS_FILE).exists():
        others = [entry.name for entry in workdir.iterdir() if not storage.is_scratch(entry)]
        if others and (others != [model.CODE_FILE] or not _is_our_code_file(workdir, blueprint)):
            raise InputError(f"{workdir} is not empty and is not a workdir; choose a new folder")
        return False
    stored = model.read_blueprint(workdir)
    then, now = stored.settings.keywords(), blueprint.settings.keywords()
    changes = [
        f"{name}={then.get(name)} (not {now.get(name)})"
        for name in stored.settings.differences(blueprint.settings)
        if name != "optimizer"
    ]
    changes = changes or _other_optimizer(workdir, stored.settings.optimizer, network)
    if not changes and (stored.code, stored.packed_mask) != (blueprint.code, blueprint.packed_mask):
        same = matrices.are_equal(stored.code.graph, blueprint.code.graph)
        is_other = same and stored.code != blueprint.code
        what = "encoder or puncturing" if is_other else "parity-check matrix"
        changes = [f"another {what} ({stored.code.name})"]
    if changes:
        raise InputError(
            f"{workdir} was made with {', '.join(changes)}; use those settings or a new workdir"
        )
    identity.check_unchanged(workdir, network, trains=True)
    return True


def _other_optimizer(workdir: storage.Location, name: str, network: Network) -> list[str]:
    """One of the user's is known by what it computes, as its name may say nothing."""
    then, now = model.read_document(workdir).get("optimizer"), optimizers.record(network)
    is_named_alike = name == network.blueprint.settings.optimizer
    if then == now and (now or is_named_alike):
        return []
    if (
        is_named_alike
        and then
        and now
        and then["versions"] != now["versions"]
        and then["state"] == now["state"]
    ):
        warnings.warn(
            f"{workdir} was begun under another JAX or Optax, so its optimizer could be checked "
            "only by its name and the shapes of its state",
            stacklevel=2,
        )
        return []
    return [f"another optimizer ({name}{', as it was then' * is_named_alike})"]


def _is_our_code_file(workdir: storage.Location, blueprint: Blueprint) -> bool:
    """Whether this same run was killed between writing H and writing its settings."""
    arrays, wanted = model.read_arrays(workdir / model.CODE_FILE), to_arrays(blueprint.code)
    key = next(iter(wanted))
    is_ours = arrays.keys() <= {*wanted, "generator", "packed_mask"}
    return is_ours and np.array_equal(arrays.get(key, ()), wanted[key])
