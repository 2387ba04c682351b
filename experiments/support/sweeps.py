"""Running a sweep with a progress bar, and printing it."""

from typing import Any

import ecc_jax
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.results.measurements import Point
from ecc_jax.runtime import progress
from ecc_jax.simulation.result import Result
from ecc_jax.simulation.sweep import progress_of
from experiments.support import terminal
from experiments.support.signals import stoppable


def run(decoder: Decoder, **keywords: Any) -> Result:
    """Sweeps with progress, and prints the table, even if a signal cuts it short."""
    saved = keywords.get("output")
    advice = (
        f"saved to {saved}; run the same command to resume"
        if saved
        else "pass --output to make a sweep resumable"
    )

    def wanted(result: Result) -> list[Point]:
        return [result.at(level) for level in keywords[result.axis]]

    with stoppable(advice) as should_stop:
        with progress.bar("sweep", True) as show:
            result = ecc_jax.sweep(
                decoder,
                should_stop=should_stop,
                on_progress=lambda result: show(*progress_of(wanted(result))),
                **keywords,
            )
        terminal.say(str(result))
        skipped = len(set(keywords[result.axis]) - {point.level for point in result.points})
        if skipped and not should_stop():
            terminal.say(f"skipped {skipped} of the points, which lie beyond the target FER")
    return result
