"""`train`: from a preset and some settings to a network, and from that to a model."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from ecc_jax.codes import Code
from ecc_jax.errors import InputError
from ecc_jax.model import Model
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.network import Network
from ecc_jax.parts import Part
from ecc_jax.recipes import choices, presets
from ecc_jax.runtime import isolation, storage
from ecc_jax.runtime.progress import bar as progress_bar
from ecc_jax.settings import OF_THE_NETWORK
from ecc_jax.training import deadline, optimizers, scaling, together, warm_start
from ecc_jax.training.metrics import Progress
from ecc_jax.training.together import Hooks, Job
from ecc_jax.training.warm_start import Start
from ecc_jax.training.workdir import Codes, listed, plan


@isolation.usual_settings()
def train(
    code: Codes | None = None,
    workdir: storage.PathLike | None = None,
    *,
    preset: str | None = None,
    start_from: Start | None = None,
    held_out: Sequence[Code | storage.PathLike] = (),
    callback: Callable[[Progress, Model], Any] | None = None,
    accept_changes: bool = False,
    progress: bool | None = None,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    should_stop: Callable[[], bool] = lambda: False,
    **settings: Any,
) -> Model:
    """Trains a decoder, or resumes the run that the workdir already holds.

    Args:
        code: A `Code`, a catalogue name or a matrix file; by default the preset's. With
            `embedding="shared"` or FECCT, it may be a list, and each step trains on all of them.
        workdir: Where the settings, H, metrics and checkpoints go; may be gs://. Without one,
            nothing is written.
        preset: The name of a bundled flagfile, whose settings the keywords override. The model
            keeps its way of decoding.
        start_from: What a new run takes its weights from: a model, a workdir, what `pretrained`
            returns, or "pretrained[:NAME]". Without a preset, or a `backbone` other than a
            subclass, the code and the network's settings are taken from it too.
        held_out: Codes that such a run is validated on, and never trains on.
        callback: Called every `log_every` steps with the `step` and mean `loss`, and the model
            as it stands. If it returns True, the run saves and returns early.
        accept_changes: Goes on with a run although a part of your own has been edited since.
        progress: Whether to show progress; by default only in a terminal or notebook.
        on_progress: Called every couple of seconds.
        should_stop: Polled as often; when it is true, the run saves and returns early.
        **settings: Fields of `Settings`, such as `method="ddecc", width=64, minutes=10`.
            `backbone`, `method`, `channel` and `optimizer` also take your own, or their
            `module:name`. The fields that your subclass annotates are settings too.

    Raises:
        DivergedError: The loss stopped being finite. The last good checkpoint is kept.
    """
    folder = None if workdir is None else storage.resolve(workdir)
    network = planned(code, preset, settings, folder, True, start_from, held_out, is_alone=True)
    options = choices.decoder_options(network.blueprint, presets.decoding(preset) if preset else {})
    job = Job(network, folder, start_from, options=options, accept_changes=accept_changes)
    return train_one(job, Hooks(should_stop, on_progress, callback), progress)


@isolation.usual_settings()
def train_one(job: Job, hooks: Hooks, progress: bool | None = None) -> Model:
    """The job's model; raises if it diverges."""
    jobs = together.checked([job])
    with contextlib.ExitStack() as stack:
        if progress is not False:
            hooks = hooks._replace(show=stack.enter_context(progress_bar("train", bool(progress))))
        [outcome] = together.train(jobs, hooks)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def planned(
    code: Codes | None,
    preset: str | dict[str, Any] | None,
    given: dict[str, Any],
    folder: storage.Location | None = None,
    searches: bool = True,
    start_from: Start | None = None,
    held_out: Sequence[Code | storage.PathLike] = (),
    is_alone: bool = False,
) -> Network:
    """The network of a preset with some settings changed, as the folder's run began it.

    The preset is a name, or the settings that a command's flagfiles gave. If neither it nor the
    changes describe a network, that of `start_from` is taken. Only a run that `is_alone` on the
    machine can be timed.
    """
    usual = presets.read(preset) if isinstance(preset, str) else preset or {}
    code = usual.get("code") if code is None else code
    source, given = None, choices.with_parts(given)
    backbone = given.get("backbone")
    is_described = backbone and not (isinstance(backbone, Part) and backbone.extends(Backbone))
    if start_from is not None and not is_described and OF_THE_NETWORK.isdisjoint(usual):
        source = warm_start.blueprint_of(start_from, listed(code)[0] if code else None, folder)
        usual, code = warm_start.settings_of(source, given) | usual, code or source.codes
    if code is None:
        raise InputError("train needs a code, or a preset that names one")

    def build(chosen: dict[str, Any]) -> Network:
        chosen = scaling.filled(chosen, listed(code)[0])
        has_own_h = given.keys() & {"parity_form", "num_checks"}
        if source and not (has_own_h or warm_start.are_for_any_code(chosen)):
            network = plan(code, *choices.settings_and_parts(chosen), False, held_out)
            return warm_start.on_its_graph(network, listed(code)[0], source)
        return plan(code, *choices.settings_and_parts(chosen), searches, held_out)

    chosen = choices.overridden(usual, given)
    if chosen.get("embedding") == "shared" and given.get("head") == "dense":
        raise InputError("head=dense has a weight for each bit, so embedding=shared cannot have it")
    if given.get("minutes") and "steps" in given:
        raise InputError("give steps or minutes, not both")
    if "steps" in given:
        chosen.pop("minutes", None)
    if chosen.get("minutes") and not is_alone:
        raise InputError("minutes applies only to a run of train on this machine; give steps")
    if chosen.get("minutes") and searches:
        network = deadline.in_time(build, chosen, folder)
    else:
        network = build(chosen)
    unused = given.keys() & set(optimizers.SCHEDULE)
    if unused and not optimizers.follows_schedule(network.blueprint):
        raise InputError(
            f"{', '.join(sorted(unused))} would have no effect on a finished Optax transformation; "
            "for our schedule, pass a function that takes it, such as optax.lion"
        )
    return network
