"""Many runs in one call: seeds by settings, trained together and compared on the same frames."""

import dataclasses
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ecc_jax import reporting, storage
from ecc_jax.codes import Code
from ecc_jax.config import presets
from ecc_jax.config.run import Codes, RunConfig
from ecc_jax.errors import DivergedError, InputError
from ecc_jax.models.model import Model
from ecc_jax.reporting.seeds import Mean
from ecc_jax.runner import variants
from ecc_jax.runner.execute import Outcome, execute, raise_failure
from ecc_jax.runner.expand import Case, expand, parts_of
from ecc_jax.runtime import display
from ecc_jax.simulation.result import Result
from ecc_jax.training.warm_start import Start

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def grid_run(label: str, case: Case, outcome: Outcome) -> GridRun:
    """The run of a case that ended in this outcome."""
    error = outcome.error if isinstance(outcome.error, DivergedError) else None
    workdir = str(case.folder) if all(job.folder for job in case.jobs) else None
    return GridRun(label, case.varied, workdir, outcome.model, outcome.result, error)


@dataclasses.dataclass(frozen=True)
class Grid:
    """What `grid` returns. It prints as the means over seeds and their paired differences."""

    runs: list[GridRun]

    def table(self, format: str = "terminal", *, metric: str = "ber", **options: Any) -> str:
        """The means, and below them the differences from the first; see `reporting.table`."""
        labels, means = self.labels_and_means()
        parts = [reporting.table(means, format, metric=metric, labels=labels, **options)]
        if len(set(labels)) > 1 and format != "csv":
            parts.append(
                reporting.differences(
                    means,
                    format,
                    metric=metric,
                    labels=labels,
                    math_labels=options.get("math_labels", False),
                )
            )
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
    code: Codes | None = None,
    workdir: storage.PathLike | None = None,
    *,
    seeds: Iterable[int] = (0, 1, 2),
    vary: Mapping[str, Iterable[Any]] | None = None,
    preset: str | None = None,
    start_from: Start | None = None,
    held_out: Sequence[Code | storage.PathLike] = (),
    decoder: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    accept_changes: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> Grid:
    """Trains and sweeps every combination of some settings, for each seed.

    Runs that differ only in the seed and in numbers such as the learning rate train as one
    compiled program, and runs of other shapes go side by side on other devices. Each equals the
    same run alone, to rounding.
    One that diverges draws a warning, and the others go on.

    Args:
        code: As in `train`. With a list, each run has a result for each code.
        workdir: Gets an ordinary workdir for each run, so that the same call resumes.
        seeds: A run's seed fixes its first weights, its training data and its sweep's frames.
        vary: The values to try of each setting, such as `{"learning_rate": [1e-3, 1e-2]}`. A
            field of your subclass goes only to the runs that use the subclass. Runs that differ
            only in a decoder's options, such as `solver`, share one training.
        preset: The name of a bundled flagfile, as in `train`.
        start_from: The weights that every run starts from, as in `train`.
        held_out: Further codes to validate on and to sweep, as in `train`.
        decoder: Options for `make_decoder`, which override the preset's.
        sweep: Keywords for `sweep`, such as `{"ebn0_db": [3, 4]}`. The channel is the training's
            unless they name another.
        accept_changes: Goes on although a part of your own has been edited; see `sweep`.
        progress: Whether to show progress; by default only in a terminal or notebook.
        **settings: What all runs have in common, as in `train`.
    """
    vary, options, sweep = vary or {}, dict(decoder or {}), dict(sweep or {})
    combinations = variants.combinations(seeds, vary, [*settings, *variants.of_decoding(options)])
    if "output" in sweep:
        raise InputError("a grid writes each result into its run's workdir, so it takes no output")
    for name in variants.of_decoding(settings):
        raise InputError(f"{name} is a decoder's option; give it as decoder={{'{name}': ...}}")
    folder = None if workdir is None else storage.resolve(workdir)
    run = RunConfig(
        code,
        presets.read(preset),
        settings,
        options,
        folder,
        start_from,
        held_out,
        accept_changes,
        sweep,
    )
    chosen = [parts_of(run, varied) for varied in combinations]
    variants.check_names("setting", settings, chosen)
    variants.check_names("setting to vary", vary, chosen)
    cases = expand(run, combinations)
    with tempfile.TemporaryDirectory() as scratch:
        # Results need files even without a workdir: runs are topped up to the same frames.
        outcomes = execute(
            cases
            if folder
            else [_within(Path(scratch, str(at)), it) for at, it in enumerate(cases)],
            progress,
        )
    raise_failure(outcomes)
    first = cases[-1].jobs[0].network.config.settings
    plain = preset or f"{first.method} ({first.backbone})"
    pairs = zip(cases, outcomes, strict=True)
    return Grid([grid_run(variants.label_of(case.varied) or plain, case, it) for case, it in pairs])


def _within(file: Path, case: Case) -> Case:
    return dataclasses.replace(case, output=lambda _: file)
