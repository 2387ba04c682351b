"""What fine-tuning gains on another channel, and what validation costs a run."""

import time
from collections.abc import Iterator
from typing import Any

import ecc_jax
from benchmarks import timing
from ecc_jax.models import shipped
from ecc_jax.reporting.layouts import negative_log
from ecc_jax.training import validation
from examples.channel import impulsive

_CODE, _LEVELS = "bch_31_16", (4, 6, 8)
_FRAMES_A_VALIDATED_FRAME = 100


def on_impulses() -> Iterator[list[str]]:
    """-ln(BER) of one call on bch_31_16 under impulsive noise, after 5 minutes on a core."""
    yield ["the MLP", "minutes", *(f"{level} dB" for level in _LEVELS)]
    recipe: dict[str, Any] = {"preset": f"fast_{_CODE}", "channel": impulsive}
    recipe |= {"train_ebn0": _LEVELS, "steps": 28_000, "seed": timing.SEED}
    start = shipped.read(_CODE)
    for name, make in {
        "as it ships": lambda: start,
        "fine-tuned": lambda: ecc_jax.train(start_from=start, **recipe),
        "trained from scratch": lambda: ecc_jax.train(**recipe),
    }.items():
        model = make()
        points = ecc_jax.sweep(
            model.decoder(), _LEVELS, channel=impulsive, min_frame_errors=2000
        ).points
        minutes = f"{model.metrics[-1]['seconds'] / 60:.1f}" if model.metrics else ""
        yield [name, minutes, *(negative_log(point.ber) for point in points)]


def validating() -> Iterator[list[str]]:
    """A validation's share of the time at the advised interval, early in a run, once compiled."""
    yield ["preset", "validate_every", "seconds of training", "seconds to validate", "share"]
    for preset in ("tiny", "quickstart", "small_sbecc"):
        model = ecc_jax.train(preset=preset, steps=300)
        settings = model.settings
        every = _FRAMES_A_VALIDATED_FRAME * settings.validation_frames // settings.batch_size
        validation.measure(model)
        began = time.perf_counter()
        validation.measure(model)
        spent = time.perf_counter() - began
        first, last = model.metrics[0], model.metrics[-1]  # the first row holds the compiling
        between = every * (last["seconds"] - first["seconds"]) / (last["step"] - first["step"])
        yield [preset, str(every), f"{between:.1f}", f"{spent:.2f}", f"{spent / between:.1%}"]
