"""From a `RunConfig` to the job that trains it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ecc_jax import storage
from ecc_jax.config import networks, resolver, scaling
from ecc_jax.config.run import RunConfig
from ecc_jax.config.settings import OF_THE_NETWORK
from ecc_jax.errors import InputError
from ecc_jax.methods.building import method_of
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.network import Network
from ecc_jax.plugins import Part
from ecc_jax.runtime import isolation
from ecc_jax.training import datasets, deadline, optimizers, warm_start


class Job(NamedTuple):
    """A run to train, with nothing left to choose."""

    network: Network
    folder: storage.Location | None = None
    start_from: warm_start.Start | None = None
    name: str = ""
    """What messages call it, where there are several."""
    keeps: tuple[int, ...] = ()
    """The steps whose models stay in the workdir, for a learning curve."""
    options: Mapping[str, Any] = {}
    """Of its decoder, which the model keeps."""
    accept_changes: bool = False
    dataset: datasets.Dataset | None = None


@isolation.usual_arithmetic()
def plan(run: RunConfig, *, is_alone: bool = False, searches: bool = True) -> Job:
    """Takes the user's settings, over their subclasses', the preset's and those of `start_from`.

    Args:
        run: What was asked for.
        is_alone: Whether it has the machine to itself, so that `minutes` can be timed.
        searches: False leaves out timing and the search for an H, to refuse bad settings at once.
    """
    usual, given = dict(run.preset), resolver.with_parts(run.settings)
    code, source = usual.get("code") if run.code is None else run.code, None
    backbone = given.get("backbone")
    is_described = backbone and not (isinstance(backbone, Part) and backbone.extends(Backbone))
    if run.start_from is not None and not is_described and OF_THE_NETWORK.isdisjoint(usual):
        first = networks.listed(code)[0] if code else None
        source = warm_start.config_of(run.start_from, first, run.workdir)
        usual, code = warm_start.settings_of(source, given) | usual, code or source.codes
    if code is None:
        raise InputError("train needs a code, or a preset that names one")
    codes, chosen = networks.listed(code), resolver.overridden(usual, given)
    if chosen.get("embedding") == "shared" and given.get("head") == "dense":
        raise InputError("head=dense has a weight for each bit, so embedding=shared cannot have it")
    if "steps" in given and given.get("minutes"):
        raise InputError("give steps or minutes, not both")
    if "steps" in given:
        chosen.pop("minutes", None)
    if chosen.get("minutes") and not is_alone:
        raise InputError("minutes applies only to a run of train on this machine; give steps")
    dataset = datasets.opened(chosen["data"], codes, given) if chosen.get("data") else None
    if dataset:
        chosen = dataset.settings_over(chosen, given)
    is_shared = warm_start.are_for_any_code(chosen)
    has_own_h = given.keys() & {"parity_form", "num_checks"} or is_shared
    graph = None if has_own_h else source

    def build(chosen: dict[str, Any]) -> Network:
        settings, own = resolver.settings_and_parts(scaling.filled(chosen, codes[0], is_shared))
        network = networks.network_of(codes, settings, own, searches and not graph, run.held_out)
        return warm_start.on_its_graph(network, codes[0], graph) if graph else network

    is_timed = chosen.get("minutes") and searches
    network = deadline.in_time(build, chosen, run.workdir) if is_timed else build(chosen)
    optimizers.check_schedule_is_used(network.config, given)
    datasets.check(network, dataset)
    kept = resolver.as_stored(
        resolver.decoder_options(network.config, run.preset) | dict(run.options)
    )
    own_step = getattr(method_of(network.config), "step_size", None)
    scaling.check_step_size(chosen, kept.get("step_size") or own_step)
    return Job(
        network,
        run.workdir,
        run.start_from,
        options=kept,
        accept_changes=run.accept_changes,
        dataset=dataset,
    )
