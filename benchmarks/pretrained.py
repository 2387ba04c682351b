"""Prints the error rates of the pretrained decoders that retry, and what made them.

usage: python -m benchmarks.pretrained [--max_frames=N] [CODE ...]

A code's sweeps lie together in one file in docs/results/pretrained, and resume from it, so a
larger --max_frames narrows the wide intervals.
"""

import json
import math
import sys
import tempfile
from pathlib import Path
from typing import Any

from absl import flags

import ecc_jax
from benchmarks import timing
from benchmarks.pages import DOCS
from ecc_jax import Decoder, Result, classical, codes, storage
from ecc_jax.decoding import retry
from ecc_jax.models import shipped
from ecc_jax.reporting import markup, published
from ecc_jax.reporting.layouts import negative_log
from ecc_jax.results.intervals import Rate
from ecc_jax.simulation.sweep import code_record
from experiments.support.command import Flags, command

_RESULTS = DOCS / "results" / "pretrained"
_LEVELS = 4, 5, 6
_FIRST_FRAMES, _SIDE_FRAMES = 25_000, 400_000
_FACTORS, _PILOT_LEVEL, _PILOT_FRAMES = (0.5, 0.625, 0.75), 3, 10_000
_WIDEST = {3: 0.0, 4: 0.3, 5: 0.8, 6: 0.95}
"""The interval of -ln(BER) at which a point may stop."""
_LOOSE = 3
_RARE, _OUT_OF_REACH = 11, 15


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_integer("max_frames", _FIRST_FRAMES, "The most of a point.", flag_values=values)


def measure(
    decoder: Decoder,
    label: str,
    most_frames: dict[int, int],
    estimator: str,
    seed: int = 0,
    widest: dict[int, float] = _WIDEST,
) -> Result:
    """Doubles each point's frames until its interval is narrow, or it has the most."""
    path, key = _RESULTS / f"{decoder.code.name}.json", f"{label}, {estimator}"
    sweeps = json.loads(path.read_text())["results"] if path.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        output, result = Path(folder, "result.json"), None
        if key in sweeps:
            storage.write_json(output, sweeps[key])
            result = Result.load(output)
            if result.decoder != decoder.record():
                raise ecc_jax.InputError(f"{path} was measured with another decoder; delete it")
        for level, most in most_frames.items():
            while frames := _next_frames(result, level, most, widest[level]):
                rule: Any = {"min_frames": frames, "max_frames": frames, "seed": seed}
                result = ecc_jax.sweep(decoder, level, estimator=estimator, output=output, **rule)
                document = {"kind": "sweeps", "format": 1, "results": sweeps}
                sweeps[key] = result.to_json()
                storage.write_bytes(path, f"{json.dumps(document)}\n".encode())
    assert result
    print(path.stem, key, [negative_log(point.ber) for point in result.points], flush=True)
    return result


def _next_frames(result: Result | None, level: int, most: int, widest: float) -> int:
    """0 once the point is finished."""
    for point in result.points if result else ():
        if point.ebn0_db == level:
            is_narrow = point.ber.high < point.ber.low * math.exp(widest)
            return 0 if is_narrow or point.frames >= most else min(2 * point.frames, most)
    return min(_FIRST_FRAMES, most)


def best_published(name: str) -> dict[int, float]:
    """The best figure of any neural decoder in the papers, at each level."""
    rows = published.figures(code_record(codes.get(name)))
    neural = [row.figures for row in rows if "N=" in row.decoder]
    return {level: max(row.get(level, 0) for row in neural) for level in _LEVELS}


def _retries(model: ecc_jax.Model) -> dict[str, Any]:
    return {name: it for name, it in model.options.items() if name in retry.OPTIONS}


def control(name: str, has_retries: bool = True) -> Decoder:
    """Untrained min-sum on the shipped decoder's H, at the best of three factors."""
    model = shipped.read(name)
    iterations = model.network.depth if model.settings.backbone == "message_passing" else 8

    def with_factor(factor: float) -> Decoder:
        rule = "normalized_min_sum"
        decoder = classical.bp(model.code, iterations, check_rule=rule, correction=factor)
        return ecc_jax.with_retries(decoder, **_retries(model)) if has_retries else decoder

    def pilot(factor: float) -> float:
        label = f"factor {factor}" + " alone" * (not has_retries)
        frames = {_PILOT_LEVEL: _PILOT_FRAMES}
        result = measure(with_factor(factor), label, frames, "plain", timing.SEED)
        return result.at(_PILOT_LEVEL).ber.estimate

    return with_factor(min(_FACTORS, key=pilot))


def row_of(name: str, most: int) -> list[str]:
    """Runs whatever the code's file lacks."""
    best, decoder = best_published(name), ecc_jax.pretrained(name)
    points, side = [], min(most, _SIDE_FRAMES)
    for level, figure in best.items():
        estimator = "stratified" if level == 6 or figure > _RARE else "plain"
        # Where even the papers' figure is that rare, no affordable sweep narrows the interval.
        frames = {level: most if figure < _OUT_OF_REACH else side}
        points.append(measure(decoder, "ours", frames, estimator).at(level))
    points.append(measure(control(name), "untrained", {4: side}, "plain").at(4))
    points.append(measure(classical.near_ml(name), "near-ML", {4: 8 * side}, "plain").at(4))
    cells = [_cell(point.ber) for point in points]
    return [name, *cells, " / ".join(f"{figure:.2f}" for figure in best.values())]


def _cell(ber: Rate) -> str:
    """In a very wide interval, a stratified estimate flatters, so only the bound is shown."""
    is_loose = ber.high > ber.low * math.exp(_LOOSE)
    return f"> {-math.log(ber.high):.2f}" if is_loose else negative_log(ber)


def recipe_of(name: str) -> list[str]:
    """What the card says made a decoder, and how its network does in one pass."""
    model, card = shipped.read(name), shipped.record_of(name)
    settings, retries = model.settings, _retries(model)
    sizes = settings.num_layers, model.code.m, math.ceil(card["training_seconds"] / 60)
    options = ", ".join(f"{option} {value}" for option, value in retries.items() if value)
    alone = {
        "ours alone": model.decoder(**dict.fromkeys(retries)),
        "untrained alone": control(name, has_retries=False),
    }
    results = [measure(each, label, {4: _SIDE_FRAMES}, "plain") for label, each in alone.items()]
    cells = [_cell(result.at(4).ber) for result in results]
    return [name, settings.backbone, *map(str, sizes), options.replace("_", " "), *cells]


def run(values: Flags, *names: str) -> None:
    """Measures, and prints both tables."""
    chosen = names or [name for name in codes.NAMES if name in shipped.names()]
    rows = [row_of(name, values.max_frames) for name in chosen]
    recipes = [recipe_of(name) for name in chosen]
    header = ["code", *(f"ours, {level} dB" for level in _LEVELS), "untrained, 4 dB"]
    header += ["near-ML, 4 dB", "the papers' best (not ours), 4 / 5 / 6 dB"]
    print(markup.markdown(markup.Table(header, rows, [], 1)))
    header = ["code", "backbone", "layers", "checks", "minutes", "retries"]
    header += ["without retries, 4 dB", "untrained, without retries"]
    print(markup.markdown(markup.Table(header, recipes, [])))


if __name__ == "__main__":
    sys.exit(command(__doc__, define, run, takes_arguments=True)())
