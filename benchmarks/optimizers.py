"""Tunes SOAP and Adam alike, and compares them at equal core time over three seeds.

usage: taskset -c 0 python -m benchmarks.optimizers

The network is CrossMPT at N=6 and d=32, on the systematic H of bch_63_45.
"""

import itertools
import sys
import time
from typing import Any

import ecc_jax
from ecc_jax.reporting import estimates, markup
from ecc_jax.reporting.estimates import Estimate
from experiments.support.command import Flags, command

_SECONDS, _FRAMES = 40, 5000
_TUNING_SEED, _SEEDS = 1000, (0, 1, 2)
_RATES, _DECAYS = (2e-3, 4e-3, 8e-3), (0.95, 0.99)
_NETWORK: dict[str, Any] = {"code": "bch_63_45", "preset": "rerun_crossmpt", "log_every": 50}


def steps_in_the_time(optimizer: str) -> int:
    """By the processor's time, which other work on the machine does not lengthen."""
    marks: list[float] = []
    ecc_jax.train(
        **_NETWORK,
        optimizer=optimizer,
        steps=200,
        callback=lambda *_: marks.append(time.process_time()),
    )
    return round(_SECONDS * 50 * (len(marks) - 1) / (marks[-1] - marks[0]) / 10) * 10


def score(**settings: Any) -> Estimate:
    """-ln(BER) at 4 dB of one run, on the frames of its seed."""
    decoder = ecc_jax.train(**_NETWORK, **settings).decoder()
    rule: dict[str, Any] = {"min_frames": _FRAMES, "max_frames": _FRAMES}
    found = Estimate.of_rate(ecc_jax.sweep(decoder, 4, seed=settings["seed"], **rule).at(4).ber)
    print(settings, found.shown(), flush=True)
    return found


def run(_: Flags) -> None:
    """Prints each run, and then the table."""
    rows, found = [], {}
    for optimizer in ("soap", "adam"):
        fixed = {"optimizer": optimizer, "steps": steps_in_the_time(optimizer)}
        tried = [
            fixed | {"learning_rate": rate, "adam_beta2": decay}
            for rate, decay in itertools.product(_RATES, _DECAYS)
        ]
        best = max(tried, key=lambda settings: score(**settings, seed=_TUNING_SEED).estimate)
        found[optimizer] = [score(**best, seed=seed) for seed in _SEEDS]
        rows.append([*map(str, best.values()), estimates.mean(found[optimizer]).shown()])
    gains = map(Estimate.minus, found["soap"], found["adam"])
    rows.append(["soap minus adam", "", "", "", estimates.mean(list(gains)).shown()])
    header = ["optimizer", "steps", "best learning_rate", "best adam_beta2", "-ln(BER) at 4 dB"]
    grid = markup.Table(header, rows, [], 1)
    print(markup.terminal(grid))
    print(markup.markdown(grid))


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run)())
