"""How time and memory grow, and what the stratified estimator saves. These need no peer."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import ecc_jax
from benchmarks import timing
from ecc_jax import classical, codes
from ecc_jax.simulation.intervals import Sample, plain_rate
from experiments.support.flagfiles import presets


def edges() -> Iterator[list[str]]:
    """BP at -2 dB, where no frame converges and each takes all its iterations."""
    yield ["code", "edges", "microseconds a frame and iteration", "nanoseconds an edge"]
    for n in (204, 408, 1024, 2048):
        decoder = classical.bp(codes.regular_ldpc(n), 50)
        [measured] = timing.interleave(timing.sweeping(decoder, -2, 4_000_000 // n))
        seconds = (
            1 / measured.median / ecc_jax.sweep(decoder, -2, max_frames=256).points[0].mean_steps
        )
        yield [
            decoder.code.name,
            str(3 * n),
            f"{seconds * 1e6:.2f}",
            f"{seconds * 1e9 / (3 * n):.2f}",
        ]


def memory() -> Iterator[list[str]]:
    """The peak resident memory of whole commands, each in a process of its own."""
    yield ["command", "peak MiB"]
    sweep = "evaluate --decoder=bp --code=ldpc_121_80 --ebn0=4 --min_frames={0} --max_frames={0}"
    commands = [sweep.format(frames) for frames in ("3e5", "3e6")]
    small = [name for name in presets() if name == "quickstart" or name.startswith("small")]
    commands += [f"train --preset={name} --steps=20 --max_frames=1000" for name in small]
    for command in commands:
        with tempfile.TemporaryDirectory() as folder:
            process = subprocess.Popen(
                [sys.executable, "-m", "experiments", *command.split()],
                cwd=folder,
                env=os.environ | {"XDG_CACHE_HOME": folder},
                stdout=subprocess.DEVNULL,
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise ecc_jax.EccError(f"`{command}` failed")
        yield [command, f"{usage.ru_maxrss / 1024:.0f}"]


def stratified() -> Iterator[list[str]]:
    """The frames that plain simulation would need for an equally wide interval, over ours."""
    yield ["decoder", "Eb/N0", "frames", "FER [95%]", "plain frames for that width", "gain"]
    cases = [
        (classical.osd("bch_63_45", 2), 6, (10**7, 10**8)),
        (classical.bp("ldpc_121_80"), 6, (10**7,)),
        (ecc_jax.pretrained("bch_63_45"), 6, (3 * 10**6,)),
    ]
    for decoder, ebn0, budgets in cases:
        with tempfile.TemporaryDirectory() as folder:
            for frames in budgets:
                result = ecc_jax.sweep(
                    decoder,
                    ebn0,
                    estimator="stratified",
                    min_frame_errors=10**9,
                    max_frames=frames,
                    seed=timing.SEED,
                    output=f"{folder}/result.json",
                )
                rate = result.points[0].fer
                needed = _plain_frames(rate.estimate, rate.high - rate.low)
                interval = f"{rate.estimate:.2e} [{rate.low:.2e}, {rate.high:.2e}]"
                yield [
                    f"{result.label}, {decoder.code.name}",
                    f"{ebn0} dB",
                    f"{frames:.0e}",
                    interval,
                    f"{needed:.1e}",
                    f"{needed / frames:.1f}",
                ]


def _plain_frames(fer: float, width: float) -> float:
    errors = 1
    while (
        fer
        and (rate := plain_rate(Sample(round(errors / fer), {1: errors}), 1)).high - rate.low
        > width
    ):
        errors += 1 + errors // 200
    return errors / fer if fer else float("nan")
