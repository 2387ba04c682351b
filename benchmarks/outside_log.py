"""Sets the first 10,000 steps of `paper_ecct --width=32` beside a log of the authors' program.

usage: python -m benchmarks.outside_log WORKDIR
"""

import sys

import ecc_jax
from ecc_jax.reporting import markup
from experiments.support.command import Flags, command

_LOGGED = {1000: 0.237, 2000: 0.155, 5000: 0.121, 10_000: 0.0996}
"""The mean loss of the 1,000 steps up to each, in rbaliarizona/ECCTFaultTolerence (MIT)."""


def run(_: Flags, workdir: str) -> None:
    """Trains under the schedule of the whole million steps, and stops early."""
    model = ecc_jax.train(
        "bch_31_16",
        workdir,
        preset="paper_ecct",
        width=32,
        callback=lambda now, _: now.step >= max(_LOGGED),
    )
    ours = {row["step"]: row["loss"] for row in model.metrics}
    rows = [
        [
            f"{step - 999:,} to {step:,}",
            f"{ours[step]:.4f}",
            f"{theirs:g}",
            f"{ours[step] / theirs - 1:+.1%}",
        ]
        for step, theirs in _LOGGED.items()
    ]
    header = ["steps", "our loss", "the outside log's", "difference"]
    print(markup.markdown(markup.Table(header, rows, [], 1)))


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
