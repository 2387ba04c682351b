import itertools
import math
import re
import shutil
from pathlib import Path

import chex
import numpy as np
import optax
import pytest
import scipy.stats

import ecc_jax
from ecc_jax import DivergedError, InputError, Result, Settings, reporting
from ecc_jax.config.networks import network_of
from ecc_jax.runner import variants
from ecc_jax.runtime import devices
from ecc_jax.storage import metrics
from ecc_jax.training import optimizers, step
from ecc_jax.training.plan import Job
from ecc_jax.training.train import Hooks, train_together
from tests.helpers import (
    TINY,
    as_flags,
    as_released,
    compilations,
    counts,
    few,
    snapshot,
    thorough,
)

FIXED = {name: value for name, value in TINY.items() if name != "learning_rate"}
SWEEP = {"ebn0_db": [2, 4], "min_frames": 500, "min_frame_errors": 100}


def assert_close(first, second):
    chex.assert_trees_all_close(first.weights, second.weights, atol=2e-4)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    vary = {"learning_rate": [1e-6, 0.01]}
    folder = tmp_path_factory.mktemp("grid")
    return ecc_jax.grid("hamming_7_4", folder, seeds=[0, 1], vary=vary, sweep=SWEEP, **FIXED)


def test_each_run_equals_the_same_run_alone_and_loads_alone(grid):
    for run in grid.runs:
        assert_close(run.model, ecc_jax.train("hamming_7_4", **FIXED | run.varied))
        assert_close(run.model, ecc_jax.load(run.workdir))
        assert [row["step"] for row in metrics.read(Path(run.workdir))] == [*range(10, 61, 10)]
    kernels = {
        run.model.weights["params"]["backbone"]["input"]["kernel"].sum() for run in grid.runs
    }
    assert len(kernels) == 4


def test_runs_of_one_seed_meet_the_same_frames_and_report_their_difference(grid):
    by_seed = [[run.result for run in grid.runs if run.varied["seed"] == seed] for seed in (0, 1)]
    gains = []
    for idle, trained in by_seed:
        assert idle.seed == trained.seed
        assert idle.at(4).frames == trained.at(4).frames > 500
        gains.append(math.log(idle.at(4).ber.estimate / trained.at(4).ber.estimate))
    low, high = scipy.stats.ttest_1samp(gains, 0).confidence_interval()
    [shown] = re.findall(rf"\{np.mean(gains):+.2f} \[(\S+), (\S+)\]", str(grid))[-1:]
    assert low - 0.3 < float(shown[0]) <= low + 0.005 < high - 0.005 <= float(shown[1]) < high + 0.3
    assert {(row["learning_rate"], row["seed"]) for row in grid.rows()} == {
        *itertools.product([1e-6, 0.01], [0, 1])
    }


def test_more_seeds_and_other_numbers_compile_nothing_new(grid, caplog):
    def again():
        vary = {"learning_rate": [0.003], "adam_beta2": [0.9, 0.99]}
        ecc_jax.grid("hamming_7_4", seeds=[5, 6], vary=vary, sweep=SWEEP, **FIXED)

    assert not compilations(caplog, again)


@pytest.mark.parametrize(
    ("method", "changes"),
    few(
        [
            (
                "eccfm",
                {"variance_step": 0.1, "regularizer_weight": 1.0, "final_learning_rate": 0.01},
            ),
            ("sbecc", {"sigma_min": 0.5, "sigma_max": 0.3, "gradient_clip": 1e-7, "steps": 40}),
            ("sbecc", {"warmup_steps": 5, "adam_beta2": 0.5, "ema_decay": 0.1, "seed": 2**32 - 1}),
        ],
        1,
    ),
)
def test_every_traced_setting_reaches_its_own_run(method, changes):
    usual = TINY | {"method": method, "gradient_clip": 100.0}
    changed = [{}, *({name: value} for name, value in changes.items())]
    networks = [network_of("hamming_7_4", Settings(**usual | each)) for each in changed]
    assert len({network.shape() for network in networks}) == 1
    base, *others = train_together(list(map(Job, networks)), Hooks())
    for other in others:
        with pytest.raises(AssertionError):
            assert_close(base, other)


def test_the_schedule_is_optaxs():
    numbers = Settings(
        steps=100, warmup_steps=50, learning_rate=0.1, final_learning_rate=0.01
    ).hyperparameters()
    theirs = optax.warmup_cosine_decay_schedule(0.1 / 11, 0.1, 10, 100, 0.01)
    steps = np.arange(110, dtype=np.int32)
    np.testing.assert_allclose(
        optimizers.learning_rate(numbers, steps, np), theirs(steps), rtol=1e-5
    )


def test_runs_are_shared_out_and_go_in_turn_where_they_do_not_fit():
    small, large = (
        network_of("hamming_7_4", Settings(**TINY, micro_batch=size)) for size in (64, 8)
    )
    assert step.split_work(small, devices.mesh(), 8)[:4] == (2, 32, 32, 2)
    assert step.split_work(small, devices.mesh(), 3)[:4] == (1, 16, 16, 3)
    assert step.split_work(large, devices.mesh(), 8)[:4] == (2, 32, 8, 1)


def test_one_that_diverges_does_not_spoil_the_others(grid, tmp_path):
    vary = {"learning_rate": [1e30, 0.01]}
    with pytest.warns(UserWarning, match=r"learning_rate=1e\+30,seed=\d: the loss was not finite"):
        mixed = ecc_jax.grid("hamming_7_4", seeds=[0, 1], vary=vary, sweep=SWEEP, **FIXED)
    assert all(isinstance(run.error, DivergedError) for run in mixed.runs[:2])
    for run, clean in zip(mixed.runs[2:], grid.runs[2:], strict=True):
        assert_close(run.model, clean.model)
    assert "2 of the 4 runs diverged" in str(mixed)


def test_runs_at_different_steps_resume_together(grid, tmp_path):
    for run, stop_at in zip(grid.runs, (10, 30, 50), strict=False):
        folder, callback = (
            tmp_path / Path(run.workdir).name,
            lambda now, _, at=stop_at: now.step == at,
        )
        ecc_jax.train("hamming_7_4", folder, callback=callback, **FIXED | run.varied)
    vary = {"learning_rate": [1e-6, 0.01]}
    resumed = ecc_jax.grid("hamming_7_4", tmp_path, seeds=[0, 1], vary=vary, sweep=SWEEP, **FIXED)
    for run, whole in zip(resumed.runs, grid.runs, strict=True):
        assert_close(run.model, whole.model)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"vary": {"learning_rat": [1]}}, "did you mean learning_rate"),
        ({"vary": {"learning_rate": 0.1}}, "a list of values"),
        ({"vary": {"width": [8]}}, "both set and varied"),
        ({"seeds": [1, 1]}, "none twice"),
        ({"seed": 1}, "as seeds"),
        ({"sweep": {"ebn0": [4]}}, "unknown keyword of sweep"),
        ({"sweep": {"max_frames": 0}}, "max_frames"),
        ({"decoder": {"solver": "heun"}}, "does not apply"),
    ],
)
def test_a_bad_grid_is_refused_before_it_trains(tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        ecc_jax.grid("hamming_7_4", tmp_path, **FIXED | keywords)
    assert not snapshot(tmp_path)


def test_the_table_command_runs_a_grid_once_and_report_reads_it(run, grid):
    Path("tiny.cfg").write_text("\n".join(as_flags(TINY)))
    arguments = "--codes=hamming_7_4", "--decoders=hard,tiny.cfg", "--workdir=t", "--ebn0=2,4"
    arguments += "--seeds=0,1", "--vary=learning_rate=1e-6,1e-2"
    arguments += "--min_frames=500", "--min_frame_errors=100"
    output = run("table", *arguments)
    assert "means over 2 seeds" in output
    assert_close(ecc_jax.load("t/hamming_7_4/tiny,learning_rate=0.01,seed=1"), grid.runs[3].model)
    before = snapshot("t")
    assert run("table", *arguments) == output
    assert snapshot("t") == before
    [row] = re.findall(r"tiny, learning_rate=0.01 +hard decision +(.*)", output)
    assert row in run("report", "--over_seeds", *sorted(Path("t/hamming_7_4").iterdir()))


def test_runs_that_differ_in_a_decoders_option_share_one_training(tmp_path):
    vary = {"osd_order": [0, 2]}
    grid = ecc_jax.grid("hamming_7_4", tmp_path, seeds=[0], vary=vary, sweep=SWEEP, **TINY)
    assert [path.name for path in tmp_path.iterdir()] == ["seed=0"]
    assert len(list(tmp_path.glob("seed=0/result,osd_order=*.json"))) == 2
    assert [run.result.decoder["osd_order"] for run in grid.runs] == [0, 2]


def test_many_varied_settings_still_make_a_name_for_each_folder():
    varied = {f"a_long_settings_name_{index}": 0.001 for index in range(11)}
    names = [
        variants.folder_name(varied | {"z": z, "seed": seed}, "é" * 99)
        for z, seed in [(0, 0), (0, 1), (1, 0)]
    ]
    assert all(len(name.encode()) <= 255 for name in names)
    assert names[0].removesuffix("0") == names[1].removesuffix("1") != names[2].removesuffix("0")


def test_a_tables_matrix_reaches_its_classical_decoders_and_a_stray_flag_is_refused(run):
    flags = "--ebn0=4", "--max_frames=2000", "--parity_form=systematic"
    cells = "--codes=bch_15_7", "--decoders=bp5", "--workdir=t"
    run("table", *cells, *flags)
    run("evaluate", "--code=bch_15_7", "--decoder=bp", "--iterations=5", "--output=e.json", *flags)
    [path] = Path("t").rglob("result.json")
    assert counts(Result.load(path)) == counts(Result.load("e.json"))
    assert "--steps changes a network" in run("table", *cells, "--steps=5", status=2)


def test_report_keeps_other_trainings_apart_and_leaves_out_a_run_without_a_result(run, grid):
    for each in grid.runs:
        folder = Path(str(each.varied["learning_rate"]), f"net,seed={each.varied['seed']}")
        shutil.copytree(each.workdir, folder)
    as_released(Path("0.01/net,seed=0/result.json"))
    folders = sorted(Path().glob("*/net*"))
    output = run("report", "--over_seeds", *folders)
    assert all(f"net, learning_rate={rate}" in output for rate in ("0.01", "1e-06"))
    with pytest.raises(InputError, match="trained with another learning_rate"):
        reporting.over_seeds([grid.runs[0].result, grid.runs[3].result])
    (folders[0] / "result.json").unlink()
    assert "has no result, and is in no mean" in run("report", "--over_seeds", *folders)


@pytest.mark.parametrize("values", [["a*b", "a/b"], ["x y", "x?y", "x:y"]])
def test_values_that_read_alike_as_a_name_have_a_folder_each(values):
    runs = variants.combinations([0], {"rule": values})
    assert len(set(map(variants.folder_name, runs))) == len(values)


def test_a_table_names_the_run_that_it_lacks(run):
    flags = "--codes=hamming_7_4", "--decoders=hard,bp5", "--ebn0=4", "--max_frames=100"
    Path("t/hamming_7_4/bp5").mkdir(parents=True)
    Path("t/hamming_7_4/bp5/result.json").write_text("{")
    run("table", *flags, "--workdir=t", status=2)
    assert "hamming_7_4/bp5 is missing" in Path("t/table.md").read_text()


@thorough
def test_rows_that_share_a_code_are_a_row_each(run):
    shared = "--decoders=tiny,hard", "--embedding=shared", "--width=4", "--num_heads=1"
    shared += "--backbone=ecct", "--optimizer=adam"
    short = "--num_layers=1", "--steps=1", "--batch_size=2", "--ebn0=4", "--max_frames=10"
    rows = "--codes=hamming_7_4,hamming_7_4+bch_15_11"
    output = run("table", rows, *shared, *short, "--workdir=t")
    labels = re.findall(r"trained on (\S+)", output)
    assert labels == ["hamming_7_4", "hamming_7_4+bch_15_11"]
