import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import ecc_jax
from ecc_jax import Result
from experiments.reproduction import declarations, planning
from tests.helpers import (
    ROOT,
    TINY,
    as_flags,
    snapshot,
    thorough,
)


def test_train_evaluate_and_report(run):
    output = run("train", "--code=hamming_7_4", "--workdir=w", *as_flags(TINY), "--ebn0=2:4")
    assert re.search(r"3 dB +\d\.\d\de-\d\d \[", output)
    assert Path("w/ber.png").read_bytes().startswith(b"\x89PNG")
    run(
        "evaluate",
        "--decoder=w",
        "--ebn0=3",
        "--osd_order=1",
        "--max_frames=1e3",
        "--output=r.json",
    )
    stored = json.loads(Path("r.json").read_text())
    assert stored.keys() >= {
        "format",
        "code",
        "decoder",
        "channel",
        "seed",
        "versions",
        "seconds",
        "compile_seconds",
    }
    [point] = stored["points"]
    assert point["ber"] == pytest.approx(point["bit_errors"] / 7000)
    assert point["fer_interval"][0] < point["frame_errors"] / 1000 < point["fer_interval"][1]
    assert "direct (mlp) + OSD-1" in run("report", "w", "r.json")


@thorough
def test_a_table_skips_what_is_done(run):
    Path("tiny.cfg").write_text("\n".join(as_flags(TINY)))
    arguments = (
        "--codes=hamming_7_4,bch_15_7",
        "--decoders=hard,tiny.cfg",
        "--workdir=t",
        "--ebn0=3",
        "--max_frames=500",
    )
    assert len(re.findall(r"(?m)^\w+_\d+ +(hard decision|tiny) ", run("table", *arguments))) == 4
    before = snapshot("t")
    run("table", *arguments)
    assert snapshot("t") == before


@thorough
def test_a_table_shows_the_papers_rows_beside_ours_and_estimates_its_time(run, tmp_path):
    run(
        "table",
        "--codes=bch_63_51",
        "--decoders=bp5",
        "--ebn0=4",
        "--max_frames=1000",
        "--workdir=t",
    )
    page = Path("t/table.md").read_text()
    assert re.search(r"BP-5 \| measured \| 4\.\d\d", page)
    assert re.search(r"ARBP-5 \| not ours.* 4\.95", page)

    Path("tiny.cfg").write_text("\n".join(as_flags(TINY)))
    before = snapshot(tmp_path)
    output = run("table", "--codes=bch_15_7,bch_31_16", "--decoders=bp,tiny.cfg", "--dry_run")
    assert len(re.findall(r"/tiny +60 +[\d.]+ (seconds|minutes)", output)) == 2
    assert snapshot(tmp_path) == before


def test_a_papers_table_has_all_its_sizes_and_stages(tmp_path):
    def cells(name):
        experiment = dataclasses.replace(declarations.read(name, "paper"), codes=["bch_63_51"])
        return [cell for cell in planning.cases(experiment, {}, tmp_path) if cell.network]

    every = [cell.network.config.settings for cell in cells("ddecc/table_1")]
    assert len({(it.num_layers, it.width) for it in every if it.method == "ddecc"}) == 6
    assert {it.num_layers for it in every if it.backbone == "arbp"} == {5, 50}
    [(first, second)] = [cell.jobs for cell in cells("eccm/table_1") if cell.jobs[1:]]
    assert second.network.config.settings.ternary
    assert second.start_from == first.folder


@thorough
def test_evaluate_reports_latency_and_throughput(run):
    output = run("evaluate", "--decoder=bm", "--code=bch_15_7", "--ebn0=3", "--timing")
    assert re.search(r"(?s)latency.*throughput.*\n3 dB +0 +[\d,]+ +[\d,]+ +[1-9][\d,]* *\n", output)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --preset=quickstrat", "did you mean quickstart"),
        ("train --code=nope", "unknown code"),
        ("train", "--code is required"),
        ("train --preset=quickstart --width=30", "multiple of num_heads"),
        ("train --preset=quickstart stray", "unexpected argument 'stray'"),
        ("train --preset=quickstart --widht=3", "widht"),
        ("train --preset=quickstart --steps=0", "at least 1"),
        ("train --preset=quickstart --steps=many", "steps"),
        ("train --preset=quickstart --learning_rate=nan", "finite"),
        ("train --preset=quickstart --method=ddec", "did you mean ddecc"),
        ("train --preset=quickstart --layout=mamba", "applies only to eccm"),
        ("train --preset=quickstart --solver=heun", "does not apply"),
        ("train --preset=quickstart --ebn0=6:2", "--ebn0"),
        ("train --preset=quickstart --max_frames=0", "max_frames"),
        ("train --preset=quickstart --process_id=1", "--coordinator_address"),
        ("train --flagfile=missing.cfg", "cannot read"),
        ("evaluate --decoder=bp", "--code is required"),
        ("evaluate --decoder=pb --code=bch_15_7", "unknown decoder"),
        ("evaluate --decoder=.", "not a workdir"),
        ("evaluate --decoder=bp --code=bch_15_7 --order=2", "--order does not apply"),
        ("evaluate --decoder=osd --code=bch_15_7 --noline_search", "--line_search does not apply"),
        ("evaluate --decoder=bp --code=bch_15_7 --ebn0=nan", "--ebn0"),
        ("evaluate --decoder=bp --code=bch_15_7 --seed=-1", "seed"),
        ("evaluate --decoder=bp --code=bch_15_7 --fading_known", "rayleigh"),
        ("evaluate --decoder=bp --code=bch_15_7 --output=.", "cannot read"),
        ("evaluate --decoder=pretrained --code=bch_15_7", "no pretrained decoder"),
        ("evaluate --decoder=pretrained:eccm --code=bch_31_16", "no pretrained eccm decoder"),
        ("evaluate --decoder=pretrained:ddec --code=bch_63_45", "did you mean ddecc"),
        ("evaluate --decoder=WORKDIR --code=bch_7_4", "was trained on hamming_7_4"),
        ("evaluate --decoder=WORKDIR --list_size=4", "does not apply"),
        ("table --codes=bch_15_7,nope --decoders=hard --workdir=t", "unknown code"),
        ("report", "at least one"),
        ("report missing.json", "cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, tmp_path, workdir, line, message):
    assert message in run(*line.replace("WORKDIR", str(workdir)).split(), status=2)
    assert not list(tmp_path.iterdir())


def test_codes_lists_describes_and_writes(run):
    assert re.search(r"ldpc_49_24 +49 +24 +28", run("codes"))
    run("codes", "bch_31_16", "--alist=mine.alist")
    assert {"k: 16", "ones: 120", "same codewords as: bch_31_16"} <= set(
        run("codes", "mine.alist").splitlines()
    )


def test_commands_that_compute_nothing_leave_the_accelerator_alone(tmp_path):
    stored = ROOT / "docs/results/papers/bch_63_45/ddecc.json"
    calls = [
        ["--version"],
        ["codes", "bch_15_7"],
        ["report", str(stored), "--plot=p.png", "--ml_gap"],
    ]
    program = (
        "import sys; from experiments.__main__ import main\n"
        f"for sys.argv[1:] in {calls}: assert main() == 0"
    )
    # No backend of this name can start, as a TPU cannot while another process holds it.
    environment = os.environ | {"JAX_PLATFORMS": "taken", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"ecc-jax {ecc_jax.__version__}, jax {jax.__version__}")


def test_the_closing_sweep_takes_a_seed_of_its_own(run, workdir):
    shutil.copytree(workdir, "w")
    run("train", *as_flags(TINY), "--code=hamming_7_4", "--workdir=w", "--sweep_seed=7", "--ebn0=4")
    assert Result.load("w/result.json").seed == 7


def test_help_leads_with_the_flags_that_matter_and_names_every_other(run):
    short, full = (run("train", flag) for flag in ("--help", "--helpfull"))
    explained = re.findall(r"(?m)^  --(?:\[no\])?(\w+): ", short)
    assert len(explained) <= 14
    assert {"preset", "code", "workdir", "minutes"} <= set(explained)
    assert set(re.findall(r"(?m)^  (--\S+): ", full)) <= set(short.replace(":", " ").split())
    assert "fast_one_pass" in short
    assert "fast_bch_63_45" not in full
