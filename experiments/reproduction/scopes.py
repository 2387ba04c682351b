"""How near a run comes to the paper's own. It is worked out from the settings, never declared."""

import functools
from typing import Any

from ecc_jax.codes import Code
from ecc_jax.config import networks, presets, resolver
from ecc_jax.config.settings import OF_THE_NETWORK, Settings
from ecc_jax.methods.building import method_of
from experiments.reproduction import declarations, planning
from experiments.reproduction.declarations import Experiment
from experiments.reproduction.findings import BASELINES, FULL, NARROWER, TOY, Standing
from experiments.reproduction.planning import Cell

_SUBJECTS = {
    "ddecc": ("method", "ddecc"),
    "eccfm": ("method", "eccfm"),
    "sbecc": ("method", "sbecc"),
    "eccm": ("backbone", "eccm"),
}
"""The setting that marks each paper's own decoder."""
_OF_THE_RECIPE = {
    *("initialization", "stream_scale", "gain_pace"),
    *("attention_dropout", "variance_step", "sigma_min", "sigma_max"),
}
"""These say how a network starts and what noise it trains on, and leave it the same network."""
_ARCHITECTURE = sorted(OF_THE_NETWORK - _OF_THE_RECIPE - {"width"})


def standing(experiment: Experiment, case: Cell) -> Standing:
    """The case beside the nearest of the runs that the paper made for this experiment."""
    if case.network is None:
        return Standing(BASELINES)
    settings, paper = case.network.config.settings, experiment.name.partition("/")[0]
    originals = _originals(experiment.name if paper in _SUBJECTS else None)
    theirs, their_options = min(
        (run for each in originals for run in _runs(each, case.code)),
        key=lambda run: (_distance(settings, run[0]), run[1] != case.arm.options),
        default=(Settings(), {}),
    )
    is_on_their_code = any(planning.is_among(case.code, each.codes) for each in originals)
    scope = FULL if settings.width == theirs.width else NARROWER
    if _distance(settings, theirs)[0] or settings.width > theirs.width or not is_on_their_code:
        scope = TOY
    marks = [_SUBJECTS[paper]] if paper in _SUBJECTS else []
    return Standing(
        scope,
        is_subject=all(getattr(settings, name) == value for name, value in marks),
        training=case.training,
        frames=sum(planning.training_frames(job.network.config.settings) for job in case.jobs),
        their_frames=planning.training_frames(theirs),
        differences=_differences(case, settings, theirs, their_options),
    )


@functools.cache
def _originals(name: str | None) -> list[Experiment]:
    """A user's own experiment may rerun any of the papers' runs."""
    return [declarations.read(each, "paper") for each in ([name] if name else declarations.names())]


def _runs(experiment: Experiment, code: Code) -> list[tuple[Settings, dict[str, Any]]]:
    """The settings and options of each of its networks, as they would be on this code."""
    runs = []
    for arm in (planning.on_code(arm, code) for arm in experiment.arms if arm.preset):
        given = {"channel": experiment.channel} | arm.settings
        chosen = Settings.from_dict(resolver.overridden(presets.read(str(arm.preset)), given))
        runs.append((networks.resolved(code, chosen), arm.options))
    return runs


def _distance(ours: Settings, theirs: Settings) -> tuple[int, bool, int, int]:
    """The architecture counts first, and then the least width that is not below ours."""
    others = ours.differences(theirs)
    in_architecture = len(set(others).intersection(_ARCHITECTURE))
    return in_architecture, theirs.width < ours.width, theirs.width, len(others)


def _differences(case: Cell, ours: Settings, theirs: Settings, options: dict[str, Any]) -> str:
    printed = theirs.keywords()
    if not theirs.variance_step and case.network:
        printed["variance_step"] = getattr(method_of(case.network.config), "published_beta", 0.0)
    if theirs.backbone == "eccm":
        printed["steps"] = "not given"
    listed = [
        f"{name}={getattr(ours, name)} ({printed.get(name)})"
        for name in ours.differences(theirs)
        if name != "seed"
    ]
    listed += [
        f"{name}={value} ({options.get(name, 'the default')})"
        for name, value in case.arm.options.items()
        if options.get(name) != value
    ]
    for first in (job.network.config.settings for job in case.jobs[:-1]):
        others = (f"{name}={getattr(first, name)}" for name in first.differences(ours))
        listed.append(f"starts from a run with {' and '.join(others)}")
    return ", ".join([*listed, *["untrained"] * (not case.jobs)]) or "nothing"
