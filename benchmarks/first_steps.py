"""Trains each preset at full size on bch_31_16 until it beats the uncoded BER at 4 dB.

usage: python -m benchmarks.first_steps PRESET ...
"""

import functools
import math
import sys

import scipy.special

import ecc_jax
from ecc_jax.reporting.layouts import negative_log
from ecc_jax.storage.metrics import Progress
from experiments.support.command import Flags, command

_CODE, _EBN0, _FRAMES = "bch_31_16", 4, 1000
_EVERY, _MOST_STEPS = 50, 2000


def run(_: Flags, *presets: str) -> None:
    """Prints a line at each look."""
    for preset in presets:
        callback = functools.partial(_look, preset)
        ecc_jax.train(_CODE, preset=preset, log_every=_EVERY, micro_batch=64, callback=callback)


def _look(preset: str, progress: Progress, model: ecc_jax.Model) -> bool:
    """Whether to stop: the whole interval is 5% below the uncoded BER, or the steps are spent."""
    uncoded = scipy.special.ndtr(-1 / ecc_jax.channels.noise_sigma(_EBN0, model.code.rate))
    # A seed for each look, so that no lucky set of frames is looked at again and again.
    [point] = ecc_jax.sweep(model.decoder(), _EBN0, max_frames=_FRAMES, seed=model.step).points
    figures = (
        f"loss {progress.loss:.4f}, {negative_log(point.ber)}, uncoded {-math.log(uncoded):.2f}"
    )
    print(f"{preset} at step {model.step}: {figures}", flush=True)
    return bool(point.ber.high < 0.95 * uncoded or model.step >= _MOST_STEPS)


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
