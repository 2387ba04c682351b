"""Rebuilds the tables of `pretrained:one_pass` in docs/pretrained.md. Keep the machine idle.

usage: python -m benchmarks.one_pass [CODE ...]

The sweeps resume from the files in docs/results/pretrained. Naming codes only runs their sweeps.
The costs, and the FER beside later work's, are printed.
"""

import math
import sys
from typing import Any

import jax
import numpy as np

import ecc_jax
from benchmarks import timing
from benchmarks.pages import DOCS, rewrite
from benchmarks.pretrained import best_published, measure
from ecc_jax import Decoder, Result, classical, codes, diagnostics
from ecc_jax.models import shipped
from ecc_jax.reporting import markup, published
from ecc_jax.reporting.layouts import negative_log
from ecc_jax.simulation.sweep import code_record
from experiments.support.command import Flags, command

_PAGE = DOCS / "pretrained.md"
_FACTORS = 0.15, 0.2, 0.3, 0.4, 0.5, 0.625, 0.75, 0.875, 0.9375, 1.0
_WIDEST, _MOST_FRAMES = {3: 0.1, 4: 0.2, 5: 0.8}, 1_600_000
_COMMON = 7.7
"""Below this -ln(BER), errors are common enough to afford a narrower interval."""
_CLOSE_CODE = "bch_63_45"
"""Its FER is close to a published one, and gets a narrower interval."""


def _measured(decoder: Decoder, label: str, *levels: int, most: int = _MOST_FRAMES) -> Result:
    widest = _WIDEST | ({4: 0.1} if best_published(decoder.code.name)[4] < _COMMON else {})
    widest |= {3: 0.05, 4: 0.08} if decoder.code.name == _CLOSE_CODE else {}
    return measure(decoder, f"one pass, {label}", dict.fromkeys(levels, most), "plain", 0, widest)


def min_sum(name: str) -> Decoder:
    """Untrained, with the same graph, schedule and iterations, at its best factor."""
    model = shipped.read(name, "one_pass")
    usual: dict[str, Any] = {
        "schedule": model.settings.schedule,
        "check_rule": "normalized_min_sum",
    }

    def at(index: int) -> Decoder:
        iterations = model.options.get("iterations", model.network.depth)
        return classical.bp(model.code, iterations, correction=_FACTORS[index], **usual)

    def pilot(index: int) -> float:
        if not 0 <= index < len(_FACTORS):
            return math.inf
        label = f"one pass, factor {_FACTORS[index]}"
        result = measure(at(index), label, {4: 100_000}, "plain", timing.SEED, {4: 0.25})
        return result.at(4).ber.estimate

    # The more edges a bit has, the lower the best factor; from there it walks downhill.
    index = 7 if model.code.graph.nnz < 5 * model.code.graph.shape[1] else 3
    while (best := min([index, index - 1, index + 1], key=pilot)) != index:
        index = best
    return at(index)


def rates_of(name: str) -> list[str]:
    """Ours beside its controls and the papers."""
    entry = shipped.read(name, "one_pass")
    ours, control = _measured(entry.decoder(), "ours", 4), min_sum(name)
    weights = jax.tree.map(np.asarray, ecc_jax.Pieces(entry.network).init(jax.random.key(0)))
    untrained = ecc_jax.Model(entry.network, weights, 0, options=entry.options).decoder()
    controls = _measured(untrained, "untrained", 4, most=100_000), _measured(control, "min-sum", 4)
    points = ours.at(4), *(result.at(4) for result in controls)
    best = best_published(name)
    cells = [negative_log(point.ber) for point in points]
    return [name, *cells, f"{best[4]:.2f}"]


def costs_of(name: str) -> list[str]:
    """What made it, and what a frame costs at 4 dB."""
    entry, near = shipped.read(name, "one_pass"), classical.near_ml(name)
    card = shipped.record_of(name, "one_pass")
    result = _measured(decoder := entry.decoder(), "ours", 4)
    [cost] = [each for each in diagnostics.cost(decoder, result, timed=False) if each.level == 4]
    times = timing.interleave(
        *(timing.sweeping(each, 4, 50_000) for each in (decoder, near)), rounds=3
    )
    return [
        name,
        "{} x {}".format(*entry.code.graph.shape),
        f"{decoder.iterations:,}",
        f"{card['training_seconds'] / 60:.1f}",
        f"{result.at(4).mean_steps:.1f}",
        f"{cost.flops:,.0f}",
        *(f"{1e6 / each.median:.1f}" for each in times),
    ]


def recent_of(name: str) -> list[list[str]]:
    """Our FER beside later work's, at 3 and 4 dB."""
    if not (entries := published.recent(code_record(codes.get(name)))):
        return []
    rows = []
    for label, decoder in {
        "ours": ecc_jax.pretrained(name, "one_pass"),
        "near-ML": classical.near_ml(name),
    }.items():
        result = _measured(
            decoder, label, 3, 4, most=_MOST_FRAMES if name == _CLOSE_CODE else 200_000
        )
        rates = (result.at(level).fer for level in (3, 4))
        cells = [
            f"< {rate.high:.2e}" if rate.is_upper_bound else "{:.2e} [{:.2e}, {:.2e}]".format(*rate)
            for rate in rates
        ]
        rows.append([name, "pretrained:one_pass" if label == "ours" else "near_ml", *cells])
    for entry in entries:
        cells = [f"{math.exp(-entry.figures[level]):.2e}" for level in (3, 4)]
        rows.append([name, f"{entry.decoder} (not ours: {entry.source})", *cells])
    return rows


def plot() -> None:
    """The picture on the page of learned BP."""
    decoders = {
        "ours": ("pretrained:one_pass", ecc_jax.pretrained(_CLOSE_CODE, "one_pass")),
        "BP-50": ("BP-50 on the usual H", classical.bp(_CLOSE_CODE)),
        "near-ML": ("near_ml", classical.near_ml(_CLOSE_CODE)),
    }
    results = [
        _measured(decoder, key, 3, 4, 5, most=_MOST_FRAMES // 2)
        for key, (_, decoder) in decoders.items()
    ]
    labels = [label for label, _ in decoders.values()]
    ecc_jax.reporting.plot(
        results, DOCS / "methods/learned-bp.png", labels=labels, published=["ECCM", "DDECC"]
    )


def run(_: Flags, *names: str) -> None:
    """Measures, and then rewrites the tables between their markers."""
    chosen = names or [name for name in codes.NAMES if name in shipped.names("one_pass")]
    rates, recent = list(map(rates_of, chosen)), [row for name in chosen for row in recent_of(name)]
    if names:
        return
    header = ["code", "ours", "before training", "min-sum", "the papers' best (not ours)"]
    rewrite(_PAGE, markup.Table(header, rates, [], 1), "one pass")
    plot()
    print(markup.markdown(markup.Table(["code", "decoder", "FER, 3 dB", "4 dB"], recent, [])))
    header = ["code", "graph", "most iterations", "minutes of training", "mean iterations"]
    header += ["FLOPs a frame", "microseconds a frame", "near_ml's microseconds"]
    print(markup.markdown(markup.Table(header, list(map(costs_of, chosen)), [], 1)))


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
