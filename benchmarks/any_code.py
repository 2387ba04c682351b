"""Rebuilds the tables of `pretrained:any_code` in docs/any-code.md.

usage: python -m benchmarks.any_code [rates] [fine_tuning]

The sweeps of `rates` resume from docs/results/any_code. `fine_tuning` takes 90 minutes.
"""

import statistics
import sys
from typing import Any

import ecc_jax
from benchmarks.pages import DOCS, rewrite
from benchmarks.pretrained import best_published
from ecc_jax import Decoder, classical
from ecc_jax.config import presets
from ecc_jax.errors import check_choice
from ecc_jax.models import shipped
from ecc_jax.reporting import estimates, markup, published
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.training import estimate
from experiments.support.command import Flags, command

HELD_OUT = "ldpc_121_60", "ldpc_121_80", "ccsds_128_64", "bch_63_51", "polar_64_48"
RESULTS = DOCS / "results" / "any_code"
_PAGE, _LEVEL, _SEEDS = DOCS / "pretrained.md", 4, (0, 1, 2)
_MOST_FRAMES = dict.fromkeys(HELD_OUT, 20_000) | {"wifi_648_540": 1000}
_TUNED_FRAMES = {"ldpc_121_60": 20_000, "ccsds_128_64": 40_000, "bch_63_51": 4000}
_BATCH: dict[str, Any] = {"batch_size": 32}
_FINE_TUNING: dict[str, Any] = {
    "start_from": f"pretrained:{shipped.ANY_CODE}",
    "learning_rate": 1e-3,
    "warmup_steps": 20,
}


def score(decoder: Decoder, **sweep: Any) -> Estimate:
    """-ln(BER) at 4 dB."""
    return Estimate.of_rate(ecc_jax.sweep(decoder, _LEVEL, **sweep).at(_LEVEL).ber)


def rates() -> markup.Table:
    """The shipped decoder beside its controls, on codes that it never trained on."""
    rows = []
    for name, frames in _MOST_FRAMES.items():
        ours = ecc_jax.pretrained(name, shipped.ANY_CODE)
        rule: dict[str, Any] = {"min_frame_errors": 400, "min_frames": 500, "max_frames": frames}
        measured = [
            score(ours, output=RESULTS / f"{name}.json", **rule),
            score(classical.bp(ours.code, 50), **rule | {"max_frames": 10**6}),
            score(classical.hard(ours.code), **rule),
        ]
        rows.append([name, str(ours.code.m), *(it.shown() for it in measured), *_theirs(name)])
        print(*rows[-1], flush=True)
    others = "ECCT (not ours)", "the papers' best (not ours)"
    header = ["code", "checks", "ours", "BP-50", "hard decisions", *others]
    return markup.Table(header, rows, [], 1)


def fine_tuning() -> markup.Table:
    """One minute from the shipped weights, against five of the same recipe from scratch."""
    rows = []
    for name in _TUNED_FRAMES:
        network = ecc_jax.pieces(name, preset=shipped.ANY_CODE, **_BATCH).network
        a_minute = round(60 / estimate.seconds_a_step(network))
        tuned, tuned_cells = _trained(name, a_minute, **_FINE_TUNING)
        fresh, fresh_cells = _trained(name, 5 * a_minute)
        gains = [one.minus(other) for one, other in zip(tuned, fresh, strict=True)]
        rows += [
            [name, "from scratch", *fresh_cells, ""],
            [name, "fine-tuned", *tuned_cells, estimates.mean(gains).shown("+.2f")],
        ]
    return markup.Table(["code", "start", "steps", "minutes", "-ln(BER)", "gain"], rows, [], 2)


def _trained(name: str, steps: int, **changes: Any) -> tuple[list[Estimate], list[str]]:
    """Each seed's score on that seed's frames, and the cells of their row."""
    scores, minutes, frames = [], [], _TUNED_FRAMES[name]
    for seed in _SEEDS:
        settings: dict[str, Any] = _BATCH | changes | {"steps": steps, "seed": seed}
        model = ecc_jax.train(name, preset=shipped.ANY_CODE, **settings)
        decoder = model.decoder(**presets.decoding(shipped.ANY_CODE))
        scores.append(score(decoder, min_frames=frames, max_frames=frames, seed=seed))
        minutes.append(model.metrics[-1]["seconds"] / 60)
        print(name, seed, steps, f"{minutes[-1]:.1f}", scores[-1].shown(), flush=True)
    mean = estimates.mean(scores)
    return scores, [f"{steps:,}", f"{statistics.median(minutes):.1f}", mean.shown()]


def _theirs(name: str) -> list[str]:
    tables = (
        published.of_table("eccfm", "table 1", name),
        published.of_table("eccm", "table 1", name),
    )
    ecct = [row.figures[_LEVEL] for rows in tables for row in rows if row.family == "ECCT"]
    return [f"{ecct[0]:.2f}", f"{best_published(name)[_LEVEL]:.2f}"] if ecct else ["-", "-"]


_TABLES = {"rates": rates, "fine_tuning": fine_tuning}


def run(_: Flags, *names: str) -> None:
    """Prints the tables, and rewrites the one that the manual shows."""
    for name in names:
        check_choice("table", name, _TABLES)
    for name in names or _TABLES:
        print(markup.markdown(table := _TABLES[name]()))
        rewrite(_PAGE, table, name)


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
