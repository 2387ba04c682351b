"""Many runs in one call: seeds by settings, trained together and compared on the same frames."""

import contextlib
import dataclasses
import functools
import itertools
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ecc_jax import parts, reporting
from ecc_jax.codes import Code
from ecc_jax.errors import DivergedError, InputError, check_choice
from ecc_jax.model import Model
from ecc_jax.recipes.descriptions import make_decoder
from ecc_jax.reporting.seeds import Mean
from ecc_jax.runtime import display, storage
from ecc_jax.settings import FIELDS
from ecc_jax.sweeps.result import Result
from ecc_jax.sweeps.sweep import check_sweep
from ecc_jax.sweeps.sweep import sweep as run_sweep
from ecc_jax.training import loop
from ecc_jax.training.warm_start import Start

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RUNS = 10_000


class GridRun(NamedTuple):
    """One run of a grid."""

    label: str
    """What it has in common with the runs of the other seeds."""
    varied: dict[str, Any]
    """Its values of the settings that were varied, and its `seed`."""
    workdir: str | None
    model: Model | None
    result: Result | None
    error: DivergedError | None
    """Why it has no model and no result."""

    @classmethod
    def of(
        cls,
        label: str,
        varied: dict[str, Any],
        folder: storage.Location | None,
        outcome: Model | DivergedError | None,
        result: Result | None,
    ) -> "GridRun":
        """The run whose training ended in this outcome."""
        workdir = str(folder) if folder else None
        if isinstance(outcome, DivergedError):
            return cls(label, varied, workdir, None, None, outcome)
        return cls(label, varied, workdir, outcome, result, None)


@dataclasses.dataclass(frozen=True)
class Grid:
    """What `grid` returns. It prints as the means over seeds and their paired differences."""

    runs: list[GridRun]

    def table(self, format: str = "terminal", *, metric: str = "ber", **options: Any) -> str:
        """The means, and below them the differences from the first; see `reporting.table`."""
        labels, means = self.labels_and_means()
        parts = [reporting.table(means, format, metric=metric, labels=labels, **options)]
        if len(set(labels)) > 1 and format != "csv":
            parts.append(reporting.differences(means, format, metric=metric, labels=labels))
        if (lost := sum(run.error is not None for run in self.runs)) and format != "csv":
            parts.append(f"{lost} of the {len(self.runs)} runs diverged, and are in no mean.\n")
        return "\n".join(parts)

    def plot(self, path: storage.PathLike | None = None, **options: Any) -> "Figure":
        """The mean curves with their intervals; see `reporting.plot`."""
        labels, means = self.labels_and_means()
        return reporting.plot(means, path, labels=labels, **options)

    def rows(self) -> list[dict[str, Any]]:
        """`Result.rows` of every run, each with its varied settings and its seed."""
        return [row | run.varied for run in self.runs if run.result for row in run.result.rows()]

    def __str__(self) -> str:
        return self.table()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return self.table("html") + display.picture(self.plot())

    def labels_and_means(self) -> tuple[list[str], list[Mean]]:
        """Each row's label, and its mean over the seeds that did not diverge."""
        series: dict[tuple[str, str], list[Result]] = {}
        for run in self.runs:
            if run.result:
                series.setdefault((run.result.code["name"], run.label), []).append(run.result)
        if not series:
            raise DivergedError(f"every run diverged; {self.runs[0].error}")
        return [label for _, label in series], list(map(reporting.over_seeds, series.values()))


def grid(
    code: Code | storage.PathLike | None = None,
    workdir: storage.PathLike | None = None,
    *,
    seeds: Iterable[int] = (0, 1, 2),
    vary: Mapping[str, Iterable[Any]] | None = None,
    preset: str | None = None,
    start_from: Start | None = None,
    decoder: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Grid:
    """Trains and sweeps every combination of some settings, for each seed.

    Runs that differ only in the seed and in numbers such as the learning rate train as one
    compiled program, shared out over the devices. Each equals the same run alone, to rounding.
    One that diverges draws a warning, and the others go on.

    Args:
        code: As in `train`.
        workdir: Gets an ordinary workdir for each run, so that the same call resumes.
        seeds: A run's seed fixes its first weights, its training data and its sweep's frames.
        vary: The values to try of each setting, such as `{"learning_rate": [1e-3, 1e-2]}`.
        preset: As in `train`,
        start_from: and so is this.
        decoder: Options for `make_decoder`, which override the preset's.
        sweep: Keywords for `sweep`, such as `{"ebn0_db": [3, 4]}`. The channel is the training's
            unless they name another.
        progress: Whether to show progress; by default only in a terminal or notebook.
        **settings: What all runs have in common, as in `train`.
    """
    variants = combinations(seeds, vary or {}, settings)
    if "output" in (sweep := dict(sweep or {})):
        raise InputError("a grid writes each result into its run's workdir, so it takes no output")

    def measure(model: Model, how: Callable[..., Any] = run_sweep, **options: Any) -> Any:
        return how(
            make_decoder(model, preset=preset, **decoder or {}),
            **usual_link(model) | sweep | options,
        )

    with contextlib.ExitStack() as stack:
        # Results need files even so: runs are topped up to the same number of frames.
        root = storage.resolve(workdir or stack.enter_context(tempfile.TemporaryDirectory()))
        jobs = []
        for varied in variants:
            name = folder_name(varied)
            folder = root / name if workdir else None
            network = loop.planned(code, preset, settings | varied, folder, start_from=start_from)
            measure(Model(network, None, 0), check_sweep)
            jobs.append(loop.Job(network, folder, start_from, name))
        outcomes = train_all(jobs, loop.Hooks(progress))
        sweeps = {
            job.name: functools.partial(measure, model, output=root / job.name / "result.json")
            for job, model in zip(jobs, outcomes, strict=True)
            if isinstance(model, Model)
        }
        results = dict(zip(sweeps, on_equal_frames(list(sweeps.values())), strict=True))
    first = jobs[0].network.blueprint.settings
    usual = preset or f"{first.method} ({first.backbone})"
    return Grid(
        [
            GridRun.of(
                label_of(varied) or usual, varied, job.folder, outcome, results.get(job.name)
            )
            for varied, job, outcome in zip(variants, jobs, outcomes, strict=True)
        ]
    )


def usual_link(model: Model) -> dict[str, Any]:
    """The keywords of the sweep that ends a model's training."""
    settings, channel = model.settings, model.network.blueprint.own.channel
    return {
        "channel": channel or settings.channel,
        "modulation": settings.modulation,
        "seed": settings.seed,
    }


def combinations(
    seeds: Iterable[int], vary: Mapping[str, Iterable[Any]], fixed: Iterable[str] = ()
) -> list[dict[str, Any]]:
    """The settings of each run, the seed last."""
    if "seed" in vary or "seed" in fixed:
        raise InputError("give a grid its seeds as seeds, not as the setting seed")
    axes = {}
    for name, values in {**vary, "seed": seeds}.items():
        check_choice("setting to vary", name, FIELDS)
        if name in fixed:
            raise InputError(f"{name} is both set and varied")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"{name} needs a list of values, not {values!r}")
        axes[name] = _told_apart(name, list(values))
        spelled = {_spelled(value).casefold() for value in axes[name]}
        if not 0 < len(spelled) == len(axes[name]):
            raise InputError(f"{name} needs at least one value, and none twice")
    runs = list(itertools.islice(itertools.product(*axes.values()), _MOST_RUNS + 1))
    if len(runs) > _MOST_RUNS:
        raise InputError(f"a grid takes at most {_MOST_RUNS:,} runs")
    return [dict(zip(axes, values, strict=True)) for values in runs]


def _told_apart(name: str, values: list[Any]) -> list[Any]:
    """Objects of one class, such as two Optax transformations, are numbered."""
    found = [
        parts.find(name, value)
        if name in parts.Own._fields and not isinstance(value, str)
        else None
        for value in values
    ]
    names = [part.name for part in found if part]
    return [
        dataclasses.replace(part, name=f"{part.name}_{index + 1}")
        if part and names.count(part.name) > 1
        else value
        for index, (part, value) in enumerate(zip(found, values, strict=True))
    ]


def label_of(varied: Mapping[str, Any]) -> str:
    """The varied settings, but for the seed."""
    return ", ".join(
        f"{name}={_spelled(value)}" for name, value in varied.items() if name != "seed"
    )


def folder_name(varied: Mapping[str, Any]) -> str:
    """A run's folder, whatever the order in which the settings were given."""
    names = [*sorted(varied.keys() - {"seed"}), "seed"]
    text = ",".join(f"{name}={_spelled(varied[name])}" for name in names)
    return re.sub(r"[^\w=,.+-]", ".", text)


def train_all(jobs: Sequence[loop.Job], hooks: loop.Hooks) -> list[Model | DivergedError | None]:
    """`loop.train_all`, with a warning for each run that diverged."""
    outcomes = loop.train_all(jobs, hooks)
    for outcome in outcomes:
        if isinstance(outcome, DivergedError):
            warnings.warn(str(outcome), stacklevel=3)
    return outcomes


def on_equal_frames(sweeps: Sequence[Callable[..., Result]]) -> list[Result]:
    """Runs sweeps that each have an output file, and tops up those of one seed to equal frames.

    Frame i depends on the seed alone, but a better decoder takes more of them to meet a stopping
    rule. Only networks set the number: a classical decoder may well afford a thousand times more.
    """
    results = [run() for run in sweeps]

    def place(result: Result, level: float) -> tuple[Any, ...]:
        return result.code["codeword_fingerprint"], result.link, result.seed, result.axis, level

    most: dict[tuple[Any, ...], int] = {}
    for result in results:
        for point in result.points if "weights" in result.decoder else ():
            key = place(result, point.level)
            most[key] = max(most.get(key, 0), point.frames)
    for index, (run, result) in enumerate(zip(sweeps, results, strict=True)):
        wanted = {point.level: most.get(place(result, point.level), 0) for point in result.points}
        short = [point.level for point in result.points if point.frames < wanted[point.level]]
        if short and result.estimator == "plain":
            for level in short:
                rule = dict.fromkeys(("min_frames", "max_frames"), wanted[level])
                run(**{result.axis: [level]}, **rule, target_fer=None)
            results[index] = run()  # puts the sweep's own rule back into its file
    return results


def _spelled(value: Any) -> str:
    is_part = callable(value) or isinstance(value, parts.Part) or hasattr(value, "update")
    if part := parts.find("part", value) if is_part else None:
        return part.name
    if isinstance(value, list | tuple):
        return "+".join(map(_spelled, value))
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)
