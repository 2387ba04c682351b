"""Rebuilds the table in docs/pretrained.md and the README's plot.

usage: python -m benchmarks.pretrained [CODE ...]

The sweeps resume from their result files in docs/results/pretrained, so delete those to
measure afresh. Naming codes only runs their sweeps.
"""

import sys
from typing import NamedTuple

import ecc_jax
from benchmarks.pages import DOCS, rewrite
from ecc_jax import classical, codes, shipped
from ecc_jax.reporting import markup, published
from ecc_jax.reporting.tables import negative_log
from ecc_jax.result import Result
from ecc_jax.runtime import devices
from experiments.support.command import Flags, command

RESULTS = DOCS / "results" / "pretrained"
_LEVELS = 4, 5, 6
_PLOTTED_CODE = "bch_63_45"


class Entry(NamedTuple):
    """A row of the table, and the most frames that it gets at each Eb/N0."""

    file: str
    label: str
    decoder: ecc_jax.Decoder
    frames: tuple[int, ...]


def entries(name: str) -> list[Entry]:
    """The decoders that a code's shipped one is judged against."""
    model, retries, _ = shipped.read(name)
    ours = ecc_jax.pretrained(name)
    # Order 2 already makes only ML's errors on the codes of small distance.
    best: ecc_jax.Decoder = classical.osd(name, 3 if name == "bch_63_36" else 2)
    label = f"near-ML: {best.describe()['name']}"
    if name == "ldpc_121_80":
        best, label = ecc_jax.with_osd(classical.bp(name, 50), 3), "nearest ML: BP-50, then OSD-3"
    short, long = (200_000, 100_000, 50_000), (200_000, 1_000_000, 200_000)
    rows = [
        Entry("single", "one network call", model.decoder(), short),
        Entry("shipped", "shipped: with retries", ours, long),
        Entry("shipped_osd", "shipped, then OSD-1", ecc_jax.with_osd(ours, 1), short),
        Entry("osd1", "OSD-1", classical.osd(name, 1), long),
        Entry("bp", "BP-50", classical.bp(name, 50), long),
        Entry("near_ml", label, best, short if name == "bch_63_36" else long),
    ]
    if model.settings.backbone == "message_passing":
        # What the same H and the same retries give without any learning.
        control = classical.bp(
            model.code,
            model.settings.num_layers,
            check_rule="normalized_min_sum",
            correction=0.5 if name.startswith("bch") else 0.75,
        )
        rows.append(
            Entry(
                "control",
                "untrained min-sum, same H and retries",
                ecc_jax.with_retries(control, **retries),
                (50_000,),
            )
        )
    return rows


def measure(name: str) -> list[tuple[Entry, Result]]:
    """Runs whatever the result files lack."""
    measured = []
    for entry in entries(name):
        for level, frames in zip(_LEVELS, entry.frames, strict=False):
            result = ecc_jax.sweep(
                entry.decoder,
                level,
                min_frame_errors=300,
                max_frames=frames,
                output=RESULTS / name / f"{entry.file}.json",
            )
        if not (speed := RESULTS / name / f"{entry.file}.speed").exists():
            speed.write_text(f"{_frames_a_second(entry.decoder):.2g}\n")
        print(name, entry.label, [negative_log(point.ber) for point in result.points], flush=True)
        measured.append((entry, result))
    return measured


def rows_of(name: str, measured: list[tuple[Entry, Result]]) -> list[list[str]]:
    """A code's part of the table."""
    model = shipped.read(name).model
    blocks = "blocks" if model.settings.backbone == "message_passing" else "calls"
    rows = []
    for entry, result in measured:
        cells = {point.ebn0_db: negative_log(point.ber) for point in result.points}
        unit = (
            blocks
            if entry.decoder.reads_signal
            else "iterations"
            if entry.decoder.iterations > 1
            else ""
        )
        work = f"{result.at(4).mean_steps:.1f} {unit}" if unit else ""
        rows.append(
            [
                name,
                entry.label,
                *(cells.get(level, "") for level in _LEVELS),
                work,
                f"{float((RESULTS / name / f'{entry.file}.speed').read_text()):,.0f}",
            ]
        )
    neural = [row for row in published.figures(measured[0][1].code) if "N=" in row.decoder]
    best = [
        max((row.figures[level], row.decoder.split()[0]) for row in neural) for level in _LEVELS
    ]
    return [
        *rows,
        [name, "best published (not ours)", *(f"{value:.2f} {who}" for value, who in best), "", ""],
    ]


def run(_: Flags, *names: str) -> None:
    """Measures, and then rewrites the table between its markers."""
    everything = {name: measure(name) for name in names or codes.NAMES if name in shipped.names()}
    if names:
        return
    header = [
        "code",
        "decoder",
        *(f"{level} dB" for level in _LEVELS),
        "a frame at 4 dB",
        "frames/s a core at 4 dB",
    ]
    rows = [row for name, measured in everything.items() for row in rows_of(name, measured)]
    rewrite(DOCS / "pretrained.md", markup.Grid(header, rows, []))
    shown = [
        pair
        for pair in everything[_PLOTTED_CODE]
        if pair[0].file in ("single", "shipped", "bp", "near_ml")
    ]
    ecc_jax.reporting.plot(
        [result for _, result in shown],
        DOCS / "bch_63_45.png",
        labels=[entry.label for entry, _ in shown],
        published=True,
    )


def _frames_a_second(decoder: ecc_jax.Decoder) -> float:
    """On each device, at 4 dB, over enough seconds that draining the pool does not dominate."""
    frames, seconds = 500, 0.0
    while seconds < 4:
        frames = int(frames * min(5 / max(seconds, 1e-3), 16) * 1.2)
        seconds = ecc_jax.sweep(decoder, 4, min_frames=frames, max_frames=frames).seconds
    return frames / seconds / devices.mesh().size


if __name__ == "__main__":
    sys.exit(command(__doc__, lambda _: None, run, takes_arguments=True)())
