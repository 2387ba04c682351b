"""Checks a GPU, and times full-size training and sweeps beside plain Flax and PyTorch.

usage: python -m benchmarks gpu --output=FOLDER [--short]

It ends within ten minutes, and needs no network. Each stage is a process of its own, so that none
finds the memory taken, and one that fails or runs late costs only its own row.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from absl import flags

from benchmarks.gpu_stages import STAGES
from ecc_jax.errors import EccError, InputError, check_choice
from ecc_jax.reporting import markup
from experiments.support.command import Flags, command, required

CHECK = "check"
_SECONDS, _MOST_SECONDS_A_STAGE = 570, 180
_HEADER = ["stage", "what runs", "training frames/s", "sweep frames/s", "seconds", "device"]


def define(values: Flags) -> None:
    """Adds the flags."""
    flags.DEFINE_string("output", None, "A new or empty folder for the report.", values)
    flags.DEFINE_list("stages", [CHECK, *STAGES], "Those to run, in their order.", values)
    flags.DEFINE_bool("short", False, "A tiny network, to try the command on a CPU.", values)


def run(values: Flags) -> None:
    """Rewrites the report after every stage."""
    for name in values.stages:
        check_choice("stage", name, [CHECK, *STAGES])
    folder, end = empty_folder(required(values, "output")), time.monotonic() + _SECONDS
    rows, notes, failed = [], [], []
    for name in values.stages:
        began = time.monotonic()
        output, fault = _launched(name, folder, values.short, end - began)
        with (folder / "log.txt").open("a") as log:
            log.write(f"== {name}\n{output}\n")
        if fault:
            failed.append(name)
            notes.append(f"The stage {name} {fault}; see log.txt.")
        elif name == CHECK:
            notes.append("ecc-jax check passed.")
        else:
            found = json.loads(next(it for it in output.splitlines() if it.startswith('{"device')))
            rates = (f"{found[kind]:,.0f}" for kind in ("training", "sweep"))
            seconds = f"{time.monotonic() - began:.0f}"
            rows.append([name, STAGES[name].summary, *rates, seconds, found["device"]])
        report = markup.markdown(markup.Table(_HEADER, rows, notes, 2))
        (folder / "report.md").write_text(report)
    print(report)
    if failed:
        raise EccError(f"these stages gave no result: {', '.join(failed)}")


def empty_folder(path: str) -> Path:
    """Makes it, and refuses one that holds anything."""
    folder = Path(path).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise InputError(f"{path} is not empty; choose a new folder")
    return folder


def _launched(name: str, folder: Path, is_short: bool, seconds: float) -> tuple[str, str]:
    """What a stage printed, and what went wrong with it, if anything."""
    if seconds <= 0:
        return "", "found no time left"
    stage = ["benchmarks.gpu_stages", name, str(folder), *["short"] * is_short]
    # JAX only makes PyTorch's weights there, and must leave it the GPU.
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if name.startswith("torch") else {})
    try:
        ended = subprocess.run(
            [
                sys.executable,
                "-m",
                *(["experiments.check", "--notiming"] if name == CHECK else stage),
            ],
            cwd=Path(__file__).parents[1],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=min(seconds, _MOST_SECONDS_A_STAGE),
        )
    except subprocess.TimeoutExpired as late:
        return (late.output or b"").decode(errors="replace"), "ran out of time"
    return ended.stdout.decode(errors="replace"), "failed" * bool(ended.returncode)


main = command(__doc__, define, run)
