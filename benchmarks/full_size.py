"""Measures the shipped decoders of the papers' full size, and rebuilds their table and picture.

usage: python -m benchmarks.full_size

The sweeps are kept in docs/results/full_size, so delete those to measure afresh.
"""

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

import ecc_jax
from benchmarks.gpu_row import ROWS
from benchmarks.pages import DOCS, rewrite
from ecc_jax import Model, Result
from ecc_jax.config import presets
from ecc_jax.models import shipped
from ecc_jax.reporting import markup, published
from ecc_jax.reporting.drawing import COLOURS
from ecc_jax.reporting.layouts import negative_log
from ecc_jax.results.intervals import Rate
from experiments.reproduction import pictures
from experiments.support.command import Flags, command

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESULTS = DOCS / "results" / "full_size"
_LEVEL, _FRAME_ERRORS = 4, 2000


class Run(NamedTuple):
    """A full-size run, beside its control and its published figure."""

    kind: str
    code: str
    core_hours: float
    frames: int
    validated_at: Float[np.ndarray, "validations"]
    scores: Float[np.ndarray, "validations"]
    """-ln(BER) after so many frames."""
    ours: Rate
    narrow: Rate
    theirs: float

    @property
    def slope(self) -> float:
        """What a doubling of the frames added, by least squares."""
        return float(np.polyfit(np.log2(self.validated_at), self.scores, 1)[0])

    @property
    def frames_to_theirs(self) -> float:
        """Where a line of that slope through the closing sweep meets the published figure."""
        gap = self.theirs + math.log(self.ours.estimate)
        return float(self.frames * 2 ** (gap / self.slope))


def at_width_32(kind: str, code: str, frames: int) -> Model:
    """The `rerun_` preset after as many frames. The package may hold that very run."""
    preset = kind.replace("full_", "rerun_")
    steps = frames // presets.read(preset)["batch_size"]
    if code in shipped.names(preset) and (model := shipped.read(code, preset)).step == steps:
        return model
    return ecc_jax.train(code, preset=preset, steps=steps, progress=True)


def measure(name: str, model: Callable[[], Model]) -> Result:
    """The stored sweep, or else a new one."""
    if (path := RESULTS / f"{name}.json").exists():
        return Result.load(path)
    result = ecc_jax.sweep(model().decoder(), _LEVEL, min_frame_errors=_FRAME_ERRORS)
    result.save(path)
    return result


def run_of(kind: str, code: str) -> Run:
    """Its card has the learning curve."""
    card = shipped.record_of(code, kind)
    steps, rates = np.array(card["validation"]).T
    batch_size = card["settings"]["batch_size"]
    frames = (card.get("earlier_steps", 0) + card["step"]) * batch_size
    ours = measure(f"{kind}_{code}", lambda: shipped.read(code, kind))
    narrow = measure(f"{kind}_{code}_narrow", lambda: at_width_32(kind, code, frames))
    theirs = next(row for row in published.figures(ours.code) if row.decoder == ROWS[kind])
    measured = ours.at(_LEVEL).ber, narrow.at(_LEVEL).ber, theirs.figures[_LEVEL]
    hours = card["training_seconds"] / 3600
    return Run(kind, code, hours, frames, steps * batch_size, -np.log(rates), *measured)


def runs() -> list[Run]:
    """All that the package holds."""
    return [run_of(kind, code) for kind in shipped.FULL for code in shipped.names(kind)]


def table(found: list[Run]) -> markup.Table:
    """A row for each run."""
    header = ["name", "code", "frames", "core-hours", "ours", "control"]
    header += ["the paper's (not ours)", "million frames to that, extrapolated"]
    rows = [
        [
            *(it.kind, it.code, f"{it.frames:,}", f"{it.core_hours:.1f}"),
            *(negative_log(it.ours), negative_log(it.narrow), f"{it.theirs:.2f}"),
            f"{float(f'{it.frames_to_theirs / 1e6:.1g}'):g}",
        ]
        for it in found
    ]
    return markup.Table(header, rows, [], 2)


def _draw(axes: "Axes", found: Run) -> None:
    last, end = found.frames, -math.log(found.ours.estimate)
    axes.plot(found.validated_at, found.scores, ".-", color=COLOURS[0], label="validation")
    for rate, colour, name in zip(
        (found.ours, found.narrow), COLOURS, ("closing sweep", "control"), strict=False
    ):
        score, least, most = -np.log([rate.estimate, rate.high, rate.low])
        bars = [[score - least], [most - score]]
        axes.errorbar(
            last, score, bars, fmt="s", markersize=4, color=colour, capsize=2.5, label=name
        )
    line = [last, found.frames_to_theirs], [end, found.theirs]
    axes.plot(*line, "--", color=COLOURS[0], linewidth=1, label="extrapolation")
    axes.axhline(found.theirs, color="0.3", linestyle=":", label="the paper's, not ours")
    axes.set(title=f"{found.kind} on {found.code}", xscale="log", xlabel="training frames")
    axes.set_ylabel(f"{published.BER} at {_LEVEL} dB")
    # A log axis writes its powers as mathematics, which these figures leave as text.
    axes.xaxis.set_major_formatter(lambda frames, _: f"1e{math.log10(frames):.0f}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(alpha=0.3)


def run(_: Flags) -> None:
    """Measures, and then rewrites the manual."""
    rewrite(DOCS / "pretrained.md", table(found := runs()), "full size")
    with pictures.figure_in(str(DOCS / "full_size.png")) as figure:
        for axes, each in zip(pictures.new_panels(figure, len(found)), found, strict=True):
            _draw(axes, each)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run)())
