"""Where a network earns its keep: it learns a channel from its outputs, and never sees an LLR.

usage: python impulsive_noise.py [STEPS]
"""

import sys

from channel import impulsive

import ecc_jax

CODE, LEVELS = "bch_31_16", (4, 6, 8)


def main(steps: int = 10_000, **changes: int) -> list[ecc_jax.Result]:
    """Trains, and prints the network beside its untrained control and OSD-2 with both LLRs."""
    settings = changes | {
        "preset": "fast_mlp",
        "channel": impulsive,
        "train_ebn0": LEVELS,
        "seed": 1,
    }
    trained = ecc_jax.train(CODE, steps=steps, **settings)
    untrained = ecc_jax.train(CODE, steps=1, learning_rate=1e-20, **settings)
    osd = ecc_jax.classical.osd(CODE, order=2)
    decoders = {
        "untrained network": (untrained.decoder(), True),
        "trained network": (trained.decoder(), True),
        "OSD-2, Gaussian LLRs": (osd, True),
        "OSD-2, true LLRs": (osd, False),
    }
    results = [
        ecc_jax.sweep(decoder, LEVELS, channel=impulsive, gaussian_llr=blind)
        for decoder, blind in decoders.values()
    ]
    for metric in ("ber", "fer"):
        print(ecc_jax.reporting.table(results, metric=metric, labels=list(decoders)))
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
