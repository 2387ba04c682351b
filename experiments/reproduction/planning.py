"""An experiment's cells: each decoder as a `RunConfig`, in a folder named by its settings."""

import dataclasses
import fnmatch
import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

from ecc_jax import codes, storage
from ecc_jax.codes import Code
from ecc_jax.config import presets, resolver
from ecc_jax.config.run import RunConfig
from ecc_jax.config.settings import FIELDS, Settings, inapplicable
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.networks.network import Network
from ecc_jax.reporting import published
from ecc_jax.runner import variants
from ecc_jax.runner.expand import Case, expand
from ecc_jax.simulation.sweep import code_record
from ecc_jax.training.plan import Job
from experiments.reproduction.declarations import NEED_FILES, Arm, Experiment

_HALVINGS = 1, 2, 3, 4
"""A run keeps its weights at a half of its steps, at a quarter, and so on."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Cell(Case):
    """A case, and the decoder of the experiment that it is."""

    arm: Arm
    seed: int

    @property
    def key(self) -> tuple[str, str, str]:
        """Its code, and its label as a decoder and a variant."""
        decoder, _, variant = self.arm.label.partition(" / ")
        return self.code.name, decoder, variant

    @property
    def training(self) -> str:
        """What it has in common with the same training under other seeds."""
        return self.folder.name.rpartition(",")[0] if self.jobs else ""


def cases(
    experiment: Experiment, changes: dict[str, Any], root: storage.Location, **trimming: str
) -> list[Cell]:
    """All of the experiment's, checked, but for the codes that need a file."""
    found = [codes.get(name, **trimming) for name in experiment.codes if name not in NEED_FILES]
    if len({code.name for code in found}) < len(found):
        raise InputError("two of the codes have the same name")
    runs = sum(len(arm.seeds or experiment.seeds) for arm in experiment.arms) * len(found)
    if runs > variants.MOST_RUNS:
        raise InputError(f"{experiment.name} has {runs:,} runs; the most is {variants.MOST_RUNS:,}")
    made: list[Cell] = []
    for code in found:
        for arm in (
            on_code(it, code) for it in experiment.arms if is_among(code, it.codes or ["*"])
        ):
            try:
                home, seeds = root / "runs" / code.name, arm.seeds or experiment.seeds
                made += [_cell(experiment, code, arm, seed, changes, home) for seed in seeds]
            except InputError as error:
                raise InputError(
                    f"{experiment.name}, {arm.label} on {code.name}: {error}"
                ) from None
    return made


def check_all_taken(changes: Iterable[str], planned: Iterable[Cell]) -> None:
    """Refuses a setting from the command line that no run reads."""
    networks = [case.network.config for case in planned if case.network]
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


def result_file(
    folder: storage.Location, kind: str, sweep: Mapping[str, Any], decoder: Decoder
) -> storage.Location:
    """Where a sweep of one of a run's decoders is kept."""
    name = digest(sorted(decoder.record().items()), sweep["channel"], sweep["seed"])
    return folder / f"{kind},{name}.json"


def _cell(
    experiment: Experiment,
    code: Code,
    arm: Arm,
    seed: int,
    changes: dict[str, Any],
    home: storage.Location,
) -> Cell:
    added = resolver.own_fields(arm.settings | changes) if arm.preset else {}
    settings = {"channel": experiment.channel, "seed": seed} | arm.settings
    settings |= {name: value for name, value in arm.options.items() if name in added}
    arm = arm._replace(options={name: it for name, it in arm.options.items() if name not in added})
    sweep = (
        {"ebn0_db": experiment.levels, "channel": experiment.channel}
        | experiment.stopping
        | arm.stopping
    )
    # An experiment says in full how it decodes, so None puts back what the preset would choose.
    options = dict.fromkeys(presets.decoding(arm.preset)) | arm.options
    run = RunConfig(
        code,
        presets.read(arm.preset),
        settings,
        options,
        accept_changes=experiment.accept_changes,
        sweep=sweep,
    )
    jobs: list[Job] = []
    if arm.classical:
        [case] = expand(
            run.changed(decoder=arm.classical, settings=settings, options=arm.settings | options)
        )
        results = folder = home / f"{arm.classical},{digest(code.fingerprint)},seed={seed}"
    for stage in [arm.after, {}][arm.after is None :] if arm.preset else ():
        [case] = expand(run.changed(settings=_changed(run, settings | (stage or {}), changes)))
        jobs.append(_placed(case.jobs[0], home, jobs[-1].folder if jobs else None, run))
        folder = storage.resolve(str(jobs[-1].folder))
        results = folder if arm.trained else home / "untrained"
    kind = "result" if case.sweep["estimator"] == "plain" else case.sweep["estimator"]
    own: dict[str, Any] = {
        "code": code,
        "folder": folder,
        "jobs": jobs if arm.trained else [],
        "output": functools.partial(result_file, results, kind, case.sweep),
        "name": f"{code.name}/{arm.label}",
        # A decoder with a stopping rule of its own is not topped up to the others' frames.
        "pairing": (experiment.name, repr(arm.stopping)),
    }
    return Cell(**vars(case) | own, arm=arm, seed=seed)


def _changed(run: RunConfig, settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The command line's changes go to every run that reads them."""
    chosen = {**run.preset, **settings, **changes}
    unused = inapplicable(resolver.with_parts(chosen)) if changes else []
    return variants.taken_by(
        chosen, {name: it for name, it in (settings | changes).items() if name not in unused}
    )


def _placed(
    job: Job, home: storage.Location, start: storage.Location | None, run: RunConfig
) -> Job:
    """Several decoders may share the run, so its model keeps the preset's options."""
    folder, config = home / _folder_name(job.network, start), job.network.config
    keeps = tuple(sorted({config.settings.steps >> halvings for halvings in _HALVINGS} - {0}))
    options = resolver.decoder_options(config, run.preset)
    return job._replace(
        folder=folder,
        start_from=start,
        name=f"{home.name}/{folder.name}",
        keeps=keeps,
        options=options,
    )


def _folder_name(network: Network, start: storage.Location | None) -> str:
    """Only what differs from the defaults counts, so a new setting renames no folder."""
    settings = network.config.settings
    changed = sorted({*settings.differences(Settings())} - {"seed"})
    values = {name: settings.keywords()[name] for name in changed}
    name = digest(network.config.code.fingerprint, values, start and start.name.rpartition(",")[0])
    return f"{settings.method}_{settings.backbone},{name},seed={settings.seed}".replace(":", ".")


def _names(code: Code) -> list[str]:
    return [code.name, benchmark_name(code)]


def benchmark_name(code: Code) -> str:
    """The papers' name for the code, if they have one."""
    return published.benchmark_name(code_record(code))
