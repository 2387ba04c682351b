"""From an experiment to the runs that it needs, each with a folder named by its settings."""

import fnmatch
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ecc_jax import codes
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.model import Model
from ecc_jax.networks.network import Network
from ecc_jax.recipes import choices, presets
from ecc_jax.recipes.descriptions import make_decoder
from ecc_jax.reporting import published
from ecc_jax.runner import variants
from ecc_jax.runtime import storage
from ecc_jax.settings import FIELDS, Settings, inapplicable
from ecc_jax.sweeps.sweep import check_sweep, code_record
from ecc_jax.training import loop
from ecc_jax.training.together import Job
from experiments.reproduction.declarations import NEED_FILES, Arm, Experiment

_HALVINGS = 1, 2, 3, 4
"""A run keeps its weights at a half of its steps, at a quarter, and so on."""


class Case(NamedTuple):
    """One decoder on one code with one seed."""

    code: Code
    arm: Arm
    seed: int
    folder: storage.Location
    network: Network | None
    jobs: list[Job]
    """The trainings that lead to it, in their order."""

    @property
    def benchmark(self) -> str:
        """The papers' name for the code, if they have one."""
        return _benchmark(self.code)

    @property
    def key(self) -> tuple[str, str, str]:
        """Its code, and its label as a decoder and a variant."""
        decoder, _, variant = self.arm.label.partition(" / ")
        return self.code.name, decoder, variant

    @property
    def training(self) -> str:
        """What it has in common with the same training under other seeds."""
        return self.folder.name.rpartition(",")[0] if self.jobs else ""

    def result_file(self, decoder: Decoder, channel: str, kind: str = "result") -> storage.Location:
        """Where a sweep of one of its decoders is kept."""
        folder = self.folder if self.jobs or not self.network else self.folder.parent / "untrained"
        return (
            folder / f"{kind},{digest(sorted(decoder.record().items()), channel, self.seed)}.json"
        )

    def decoder(self, weights: Any = None, step: int = 0) -> Decoder:
        """Without weights, it serves only to check the options."""
        if self.network:
            return make_decoder(Model(self.network, weights, step), **self.arm.options)
        return make_decoder(self.code, self.arm.classical, **self.arm.settings | self.arm.options)


def cases(
    experiment: Experiment, changes: dict[str, Any], root: storage.Location, **trimming: str
) -> list[Case]:
    """All of the experiment's, checked, but for the codes that need a file."""
    found = [codes.get(name, **trimming) for name in experiment.codes if name not in NEED_FILES]
    if len({code.name for code in found}) < len(found):
        raise InputError("two of the codes have the same name")
    runs = sum(len(arm.seeds or experiment.seeds) for arm in experiment.arms) * len(found)
    if runs > variants.MOST_RUNS:
        raise InputError(f"{experiment.name} has {runs:,} runs; the most is {variants.MOST_RUNS:,}")
    made: list[Case] = []
    for code in found:
        for arm in experiment.arms:
            try:
                made += _of_arm(experiment, code, arm, changes, root / "runs" / code.name)
            except InputError as error:
                raise InputError(
                    f"{experiment.name}, {arm.label} on {code.name}: {error}"
                ) from None
    return made


def check_all_taken(changes: Iterable[str], planned: Iterable[Case]) -> None:
    """Refuses a setting from the command line that no run reads."""
    networks = [case.network.blueprint for case in planned if case.network]
    taken = {name for each in networks for name in each.settings.applicable(each.own)}
    for name in (name for name in changes if name not in taken):
        raise InputError(f"none of the runs has a setting {name}")


def missing_files(experiment: Experiment) -> list[str]:
    """A sentence for each code that is left out."""
    return [
        f"{name} is left out, since it needs a file: {NEED_FILES[name]}. Give it in --codes."
        for name in experiment.codes
        if name in NEED_FILES
    ]


def sweep_keywords(experiment: Experiment, case: Case) -> dict[str, Any]:
    """How a case is swept."""
    link = {"ebn0_db": experiment.levels, "channel": experiment.channel, "seed": case.seed}
    return (
        link
        | {"accept_changes": experiment.accept_changes}
        | experiment.stopping
        | case.arm.stopping
    )


def training_frames(settings: Settings) -> int:
    """How many a whole run trains on."""
    return settings.steps * settings.batch_size


def digest(*parts: Any) -> str:
    """A short name for some plain values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:10]


def entry_for(code: Code, by_name: dict[str, Any]) -> Any:
    """What a declaration's table holds for a code, under its own name or the papers'."""
    return next((by_name[name] for name in _names(code) if name in by_name), None)


def is_among(code: Code, patterns: Iterable[str]) -> bool:
    """Whether a pattern matches the code's own name or the papers'."""
    return any(fnmatch.filter(_names(code), pattern) for pattern in patterns)


def on_code(arm: Arm, code: Code) -> Arm:
    """The arm with its changes for this code."""
    changed = dict(entry_for(code, arm.by_code) or {})
    after = changed.pop("after", arm.after)
    options = {name: changed.pop(name) for name in changed.keys() - FIELDS.keys()}
    return arm._replace(settings=arm.settings | changed, options=arm.options | options, after=after)


def _of_arm(
    experiment: Experiment, code: Code, arm: Arm, changes: dict[str, Any], home: storage.Location
) -> Iterator[Case]:
    if not is_among(code, arm.codes or ["*"]):
        return
    arm = on_code(arm, code)
    added = choices.own_fields(arm.settings | changes) if arm.preset else {}
    own: dict[str, Any] = {"channel": experiment.channel} | arm.settings
    own |= {name: value for name, value in arm.options.items() if name in added}
    arm = arm._replace(options={name: it for name, it in arm.options.items() if name not in added})
    for seed in arm.seeds or experiment.seeds:
        if arm.classical:
            folder = home / f"{arm.classical},{digest(code.fingerprint)},seed={seed}"
            case = Case(code, arm, seed, folder, None, [])
        else:
            jobs: list[Job] = []
            for stage in [own] if arm.after is None else [own | arm.after, own]:
                network = _network(code, arm.preset, stage | {"seed": seed}, changes)
                start = jobs[-1].folder if jobs else None
                folder = home / _folder_name(network, start)
                name, steps = f"{code.name}/{folder.name}", network.blueprint.settings.steps
                keeps = {steps >> halvings for halvings in _HALVINGS} - {0}
                options = choices.decoder_options(
                    network.blueprint, presets.decoding(str(arm.preset))
                )
                jobs.append(
                    Job(
                        network,
                        folder,
                        start,
                        name,
                        tuple(sorted(keeps)),
                        options,
                        experiment.accept_changes,
                    )
                )
            case = Case(code, arm, seed, folder, network, jobs if arm.trained else [])
        check_sweep(case.decoder(), **sweep_keywords(experiment, case))
        yield case


def _network(
    code: Code, preset: str | None, own: dict[str, Any], changes: dict[str, Any]
) -> Network:
    """The command line's changes go to every run that reads them."""
    network = loop.planned(code, preset, own)
    if not changes:
        return network
    chosen = network.blueprint.settings.keywords() | changes
    unused = inapplicable(choices.with_parts(chosen))
    wanted = {name: value for name, value in (own | changes).items() if name not in unused}
    wanted = variants.taken_by(chosen, wanted)
    return loop.planned(code, preset, wanted)


def _folder_name(network: Network, start: storage.Location | None) -> str:
    """Only what differs from the defaults counts, so a new setting renames no folder."""
    settings = network.blueprint.settings
    changed = sorted({*settings.differences(Settings())} - {"seed"})
    values = {name: settings.keywords()[name] for name in changed}
    name = digest(
        network.blueprint.code.fingerprint, values, start and start.name.rpartition(",")[0]
    )
    return f"{settings.method}_{settings.backbone},{name},seed={settings.seed}".replace(":", ".")


def _names(code: Code) -> list[str]:
    return [code.name, _benchmark(code)]


def _benchmark(code: Code) -> str:
    return published.benchmark_name(code_record(code))
