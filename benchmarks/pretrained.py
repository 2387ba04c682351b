"""Rebuilds the tables in docs/pretrained.md and the README's plot.

usage: python -m benchmarks.pretrained [--workdir=runs/pretrained] [CODE ...]

The shipped decoders' sweeps resume from docs/results/pretrained, and the others' from the
workdir; delete those to measure afresh. Naming codes only runs their sweeps.
"""

import functools
import json
import math
import sys
from pathlib import Path
from typing import Any

from absl import flags

import ecc_jax
from benchmarks.pages import DOCS, rewrite
from ecc_jax import Decoder, Result, classical, codes, shipped
from ecc_jax.reporting import markup, published
from ecc_jax.reporting.tables import negative_log
from ecc_jax.sweeping import code_record
from experiments.support.command import Flags, command

_RESULTS = DOCS / "results" / "pretrained"
_LEVELS = 4, 5, 6
_PLOTTED_CODE = "bch_63_45"
_FIRST_FRAMES = 50_000
_WIDEST = {4: 0.4, 5: 0.8, 6: 0.95}
"""The interval of -ln(BER) at which a point may stop."""
_OUT_OF_REACH = 15


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("workdir", "runs/pretrained", "Holds the other decoders' sweeps.", values)
    flags.DEFINE_integer("max_frames", 800_000, "The most frames of a point.", flag_values=values)


def measure(decoder: Decoder, path: Path, most_frames: dict[int, int]) -> Result:
    """Doubles each point's frames until its interval is narrow, or it has the most."""
    for level, most in most_frames.items():
        frames = _FIRST_FRAMES
        while True:
            rule: Any = {"min_frames": min(frames, most), "max_frames": min(frames, most)}
            result = ecc_jax.sweep(decoder, level, estimator="stratified", output=path, **rule)
            ber = result.at(level).ber
            if frames >= most or ber.high < ber.low * math.exp(_WIDEST[level]):
                break
            frames *= 2
    print(path.stem, [negative_log(point.ber) for point in result.points], flush=True)
    return result


def best_published(name: str) -> dict[int, float]:
    """The best figure of any neural decoder in the papers, at each level."""
    rows = published.figures(code_record(codes.get(name)))
    neural = [row.figures for row in rows if "N=" in row.decoder]
    return {level: max(row.get(level, 0) for row in neural) for level in _LEVELS}


def control(name: str) -> Decoder:
    """Untrained min-sum, with the shipped decoder's H and retries."""
    model, retries, _ = shipped.read(name)
    is_passing = model.settings.backbone == "message_passing"
    is_light = model.code.checks.nnz <= 6.5 * model.code.n
    decoder = classical.bp(
        model.code,
        model.settings.num_layers if is_passing else 8,
        check_rule="normalized_min_sum",
        correction=0.75 if is_light else 0.5,
    )
    return ecc_jax.with_retries(decoder, **retries)


def row_of(name: str, values: Flags) -> list[str]:
    """Runs whatever the result files lack."""
    best, folder, most = best_published(name), Path(values.workdir), values.max_frames
    # Where even the papers' figure is that rare, no affordable sweep would narrow the interval.
    frames = {4: most, 5: most, 6: most if best[6] < _OUT_OF_REACH else _FIRST_FRAMES}
    ours = measure(ecc_jax.pretrained(name), _RESULTS / f"{name}.json", frames)
    untrained = measure(control(name), folder / f"{name}_control.json", {4: 200_000})
    limit = measure(classical.near_ml(name), folder / f"{name}_near_ml.json", {4: 200_000})
    cells = [negative_log(point.ber) for point in (*ours.points, untrained.at(4), limit.at(4))]
    return [name, *cells, " / ".join(f"{figure:.2f}" for figure in best.values())]


def recipe_of(name: str) -> list[str]:
    """What the card says made a decoder."""
    model, retries, _ = shipped.read(name)
    card, settings = json.loads((shipped.FOLDER / f"{name}.json").read_text()), model.settings
    sizes = settings.num_layers, model.code.m, math.ceil(card["training_seconds"] / 60)
    options = ", ".join(f"{option} {value}" for option, value in retries.items() if value)
    return [name, settings.backbone, *map(str, sizes), options.replace("_", " ")]


def plot(folder: Path) -> None:
    """The shipped decoder of one code beside what it is judged against."""
    name = _PLOTTED_CODE
    others = {
        "near-ML": ("near_ml", classical.near_ml(name)),
        "untrained min-sum, same H and retries": ("control", control(name)),
        "pretrained, without retries": ("single", shipped.read(name).model.decoder()),
        "BP-50, on the papers' H": ("bp", classical.bp(name)),
    }
    sweep = functools.partial(measure, most_frames={4: 200_000, 5: 400_000, 6: 1_600_000})
    results = [sweep(decoder, folder / f"{name}_{file}.json") for file, decoder in others.values()]
    ecc_jax.reporting.plot(
        [Result.load(_RESULTS / f"{name}.json"), *results],
        DOCS / f"{name}.png",
        labels=["pretrained", *others],
    )


def run(values: Flags, *names: str) -> None:
    """Measures, and then rewrites the tables between their markers."""
    everything = [name for name in codes.NAMES if name in shipped.names()]
    rows = [row_of(name, values) for name in names or everything]
    if names:
        return
    header = ["code", *(f"ours, {level} dB" for level in _LEVELS), "untrained, 4 dB"]
    header += ["near-ML, 4 dB", "best published (not ours), 4 / 5 / 6 dB"]
    rewrite(DOCS / "pretrained.md", markup.Grid(header, rows, []))
    header = ["code", "backbone", "layers", "checks", "minutes", "retries"]
    recipes = [recipe_of(name) for name in everything]
    rewrite(DOCS / "pretrained.md", markup.Grid(header, recipes, []), "recipes")
    plot(Path(values.workdir))


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True)())
