"""Trains one preset for some minutes, sweeps it, and sets it beside its published row.

usage: python -m benchmarks gpu_row --preset=full_eccm --code=bch_31_16 --minutes=7 --output=FOLDER

The sweep is cut short two minutes after the training, so the usual 7 minutes end within 10.
"""

import csv
import time
from typing import Any

import jax
from absl import flags

import ecc_jax
from benchmarks.gpu import empty_folder
from benchmarks.gpu_stages import SHORT
from ecc_jax import reporting
from ecc_jax.errors import InputError, check_choice
from experiments.support.command import Flags, command, required

ROWS = {
    "full_crossmpt": "CrossMPT N=6 d=128",
    "full_ddecc": "DDECC N=6 d=128",
    "full_eccfm": "ECCFM N=6 d=128",
    "full_eccm": "ECCM N=8 d=128",
    "full_sbecc": "SB-ECC N=6 d=128",
}
_SECONDS_OF_SWEEPING = 120


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("preset", None, f"One of {', '.join(ROWS)}.", values)
    flags.DEFINE_string("code", None, "A code of the paper's table.", values)
    flags.DEFINE_float("minutes", 7, "Of training, with its compiling.", flag_values=values)
    flags.DEFINE_string("output", None, "A new or empty folder for the model and its row.", values)
    flags.DEFINE_bool("short", False, "A tiny network, to try the command on a CPU.", values)


def run(values: Flags) -> None:
    """Saves the model before it sweeps."""
    check_choice("preset", preset := required(values, "preset"), ROWS)
    if not values.minutes > 0:
        raise InputError("--minutes must be above 0")
    code = ecc_jax.codes.get(required(values, "code"))
    folder = empty_folder(required(values, "output"))
    smaller: dict[str, Any] = SHORT.settings | {"width": 16} if values.short else {}
    model = ecc_jax.train(code, preset=preset, minutes=values.minutes, progress=True, **smaller)
    end = time.monotonic() + _SECONDS_OF_SWEEPING
    model.save(folder / "model.npz")
    with (folder / "metrics.csv").open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(model.metrics[0]))
        writer.writeheader()
        writer.writerows(model.metrics)
    result = ecc_jax.sweep(
        model.decoder(),
        [4, 5, 6],
        min_frame_errors=500,
        max_frames=SHORT.frames if values.short else 10**7,
        output=folder / "result.json",
        should_stop=lambda: time.monotonic() > end,
    )
    settings = model.settings
    page = (
        f"{preset} at width {settings.width} on {jax.device_count()} x "
        f"{jax.devices()[0].device_kind}: {model.step:,} steps of {settings.batch_size} frames in "
        f"{model.metrics[-1]['seconds'] / 60:.1f} minutes.\n\n"
        + reporting.table([result], "markdown", published=[ROWS[preset]])
    )
    (folder / "row.md").write_text(page)
    reporting.plot([result], folder / "ber.png", published=[ROWS[preset]])
    print(page)


main = command(__doc__, define, run, reads_flagfiles=False)
