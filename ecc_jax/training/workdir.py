"""A workdir: the settings, H and checkpoints of one run, needing nothing outside it."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ecc_jax import codes, parts
from ecc_jax.codes import Code, forms, light_checks, matrices
from ecc_jax.codes.matrices import MAX_DENSE
from ecc_jax.errors import InputError, check_count
from ecc_jax.methods import records
from ecc_jax.methods.building import build_network
from ecc_jax.model import Model
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.parts import Own, Part, fields
from ecc_jax.recipes import choices
from ecc_jax.releases import documents, results
from ecc_jax.runtime import isolation, processes, saving, storage
from ecc_jax.settings import TABLES, Settings
from ecc_jax.training import checkpoints, identity, metrics, optimizers, soundness, validation
from ecc_jax.training.step import TrainState
from ecc_jax.training.validation import Best

Codes: TypeAlias = Code | storage.PathLike | Sequence[Code | storage.PathLike]
"""One code, or a list of those that one set of weights trains on."""
_MOST_CODES = 64


def plan(
    code: Codes,
    settings: Settings,
    own: Own | None = None,
    searches: bool = True,
    held_out: Sequence[Code | storage.PathLike] = (),
) -> Network:
    """The network that the settings ask for, with each H in its chosen form.

    Unless it `searches`, a form that takes a search gets a stand-in H with as many rows, which is
    enough to refuse bad settings at once.
    """
    trained, unseen = listed(code), listed(held_out) if held_out else []
    _check_apart(trained, unseen, settings)
    settings = resolved(trained[0], settings)

    def network_of(formed: Callable[[Code], Code]) -> Network:
        first, *others = map(formed, trained)
        blueprint = Blueprint(
            first, settings, None, own or Own(), (*others,), (*map(formed, unseen),)
        )
        return _sound(blueprint)

    def stand_in(code: Code) -> Code:
        light_checks.check_size(code.m, code.n)
        rows = np.arange(max(settings.num_checks, code.n - code.k)) % (code.n - code.k)
        return code.under(code.systematic().parity_check[rows])

    if settings.parity_form in forms.SEARCHED:
        check_count("num_checks", settings.num_checks, 0, MAX_DENSE)
        network = network_of(stand_in)
        if not searches:
            return network
    return network_of(lambda code: forms.in_form(code, settings.parity_form, settings.num_checks))


def listed(given: Any) -> list[Code]:
    """One code or several, as a list. A list of rows is no list of codes, and is refused."""
    names = given if isinstance(given, list | tuple) else [given]
    if not 0 < len(names) <= _MOST_CODES:
        raise InputError(f"a list of codes needs from 1 to {_MOST_CODES} of them")
    return list(map(codes.get, names))


def _check_apart(trained: list[Code], unseen: list[Code], settings: Settings) -> None:
    if unseen and not settings.validate_every:
        raise InputError("held-out codes are only validated on, so they need a validate_every")
    every = [*trained, *unseen]
    if len({validation.column_name(code) for code in every}) < len(every):
        raise InputError("two of the codes have the same name")
    for code, other in itertools.product(unseen, trained):
        if code.has_same_codewords(other):
            raise InputError(f"{code.name} is not held out, since it is the code {other.name}")


def _sound(blueprint: Blueprint) -> Network:
    soundness.check(network := build_network(blueprint))
    return network


def resolved(code: Code, settings: Settings) -> Settings:
    """The settings, with those that depend on the code filled in, unless any code may follow."""
    settings = settings.changed(batch_size=settings.batch_size or (256 if code.n <= 64 else 128))
    if settings.embedding == "shared":
        return settings.changed(head="per_bit")
    if settings.backbone == "fecct":
        return settings
    return settings.changed(parity_form=forms.resolved(code, settings.parity_form))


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
            documents.write_blueprint(
                workdir, network.blueprint, **identity.record(network), **start
            )
            return
        document = documents.read_document(workdir)
        changes = identity.record(network) if accept_changes else {}
        if options and not any(it.name.startswith("result") for it in workdir.iterdir()):
            changes["decoder_options"] = heritage(document, workdir).options | dict(options)
        if any(document.get(name) != value for name, value in changes.items()):
            storage.write_json(workdir / documents.SETTINGS_FILE, document | changes)

    with saving.saver(workdir / storage.LOCK_NAME, str(workdir)) as saver:
        processes.by_leader(describe)
        yield saver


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
    folder = storage.resolve(workdir)
    stored = fetch(lambda: documents.read_blueprint(folder))
    document = fetch(lambda: documents.read_document(folder))
    own = Own(_passed_again(stored, "backbone", backbone), _passed_again(stored, "method", method))
    identity.check_kinds(folder, document, [part for part in own if part])
    network = _sound(_with_parts(stored, own))
    if not accept_changes:
        identity.check_decoder(folder, document, network)
    if fetch(lambda: documents.is_whole(folder)):
        weights = fetch(lambda: documents.read_weights(folder, weight_shapes(network)))
        check_count(f"the step of {folder}", document.get("step"), 0)
        return Model(network, weights, document["step"], (), *heritage(document, folder))
    state = fetch(lambda: checkpoints.restore(folder, network))
    if state is None:
        raise InputError(f"{workdir} has no checkpoint yet")
    rows = fetch(lambda: metrics.MetricsLog(folder, int(state.step)).rows)
    best = fetch(lambda: validation.restore(folder, network, rows))
    model = model_of(network, state, rows, best, heritage(document, folder))
    swept = fetch(lambda: results.options_of_its_sweep(folder, document, model))
    return dataclasses.replace(model, options={**model.options, **swept})


class Heritage(NamedTuple):
    """A model's decoder options, and the codes that its weights have seen; see `Model`."""

    options: dict[str, Any]
    seen: frozenset[str] | None


def heritage(document: dict[str, Any], where: storage.Location) -> Heritage:
    """As a stored model has it."""
    options, seen = document.get("decoder_options", {}), document.get("trained_on")
    if not (isinstance(options, dict) and isinstance(seen, list | None)):
        raise InputError(f"the workdir {where} is damaged: see decoder_options and trained_on")
    return Heritage(options, None if seen is None else frozenset(map(str, seen)))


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
    inherited: Heritage | None = None,
) -> Model:
    """The model that decodes: the best weights or their moving average, if either is kept."""
    weights = state.weights if state.average is None else state.average
    return Model(
        network, *(best[:2] if best else (weights, int(state.step))), tuple(rows), *inherited or ()
    )


def _holds_run(workdir: storage.Location, network: Network, accept_changes: bool) -> bool:
    """True if the folder holds this run, False if it is free; an error if it is neither."""
    blueprint = network.blueprint
    if not workdir.exists():
        return False
    if not workdir.is_dir():
        raise InputError(f"the workdir {workdir} is a file")
    if not (workdir / documents.SETTINGS_FILE).exists():
        others = [it.name for it in workdir.iterdir() if not _is_harmless(it)]
        if others and (
            others != [documents.CODE_FILE] or not _is_our_code_file(workdir, blueprint)
        ):
            raise InputError(f"{workdir} is not empty and is not a workdir; choose a new folder")
        return False
    stored = documents.read_blueprint(workdir)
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
    if not changes and stored.others != blueprint.others:
        changes = [f"the codes {', '.join(code.name for code in stored.codes)}"]
    if changes:
        raise InputError(
            f"{workdir} was made with {', '.join(changes)}; use those settings or a new workdir"
        )
    document = documents.read_document(workdir)
    identity.check_kinds(workdir, document, records.own_parts(network))
    if not accept_changes:
        identity.check_training(workdir, document, network)
    return True


def _other_optimizer(workdir: storage.Location, name: str, network: Network) -> list[str]:
    """One of the user's is known by what it computes, as its name may say nothing."""
    then, now = documents.read_document(workdir).get("optimizer"), optimizers.record(network)
    if then and now:
        return (
            [] if then["state"] == now["state"] else [f"another optimizer ({name}, as it was then)"]
        )
    return [] if name == network.blueprint.settings.optimizer else [f"another optimizer ({name})"]


def _is_harmless(entry: storage.Location) -> bool:
    """Whether it is what a job's scheduler, a notebook or a file manager leaves in a new folder."""
    is_a_log = entry.suffix in (".log", ".out", ".err") or entry.name in (
        "log.txt",
        "stdout",
        "stderr",
    )
    return is_a_log or entry.name.startswith(".") or storage.is_scratch(entry)


def _is_our_code_file(workdir: storage.Location, blueprint: Blueprint) -> bool:
    """Whether this same run was killed between writing H and writing its settings."""
    arrays, wanted = (
        documents.read_arrays(workdir / documents.CODE_FILE),
        documents.code_arrays(blueprint),
    )
    key = next(iter(wanted))
    is_ours = arrays.keys() <= {*wanted, "generator", "packed_mask"}
    return is_ours and np.array_equal(arrays.get(key, ()), wanted[key])
