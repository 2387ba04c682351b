"""The runner: its schedule, its devices, and what a failure or a kill leaves."""

import dataclasses
import json
import signal
import sys
import threading
import time
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from flax import nnx

import ecc_jax
from ecc_jax import InputError, Result, Settings
from ecc_jax.config.networks import network_of
from ecc_jax.config.run import RunConfig
from ecc_jax.runner import dispatch, execute, schedule
from ecc_jax.runner.dispatch import Task
from ecc_jax.runner.expand import expand
from ecc_jax.runtime import devices
from ecc_jax.runtime.progress import Bars
from ecc_jax.storage import checkpoints
from ecc_jax.training import estimate
from ecc_jax.training.plan import Job
from tests.helpers import (
    TINY,
    as_flags,
    counts,
    finish,
    planned,
    same_weights,
    start,
    thorough,
)

SWEEP = {"ebn0_db": [2], "min_frames": 200, "max_frames": 200}


def job_of(folder=None, start_from=None, **settings):
    return Job(
        network_of("hamming_7_4", Settings(**TINY | settings)), folder, start_from, str(settings)
    )


def test_long_runs_take_a_device_each_and_a_lone_one_takes_all():
    jobs = [job_of(width=8 + index, steps=10**9 + index) for index in range(16)]
    planned = schedule.plan(jobs, 8, schedule.ACCELERATOR)
    assert [group.width for group in planned.groups] == [1] * 16
    assert planned.seconds == sorted(planned.seconds, reverse=True)
    assert max(planned.ends) < 1.05 * sum(planned.seconds) / 8
    assert schedule.plan(jobs[:1], 8, schedule.ACCELERATOR).groups == [((0,), 8)]
    in_turn = schedule.plan(jobs, 8, schedule.ACCELERATOR, in_turn=True)
    assert {group.width for group in in_turn.groups} == {8}


def test_runs_are_ordered_as_the_tpu_compiler_estimates_their_steps():
    milliseconds = {"paper_ddecc": 3.85, "paper_crossmpt": 5.68, "paper_eccfm": 7.97}
    networks = [planned("bch_63_45", preset, {}) for preset in milliseconds]
    ratios = np.divide(list(map(estimate.work, networks)), list(milliseconds.values()))
    assert ratios.max() < 1.25 * ratios.min()


def test_a_run_waits_for_the_one_whose_weights_it_takes():
    jobs = [job_of(Path("second"), Path("first"), steps=10**9), job_of(Path("first"))]
    planned = schedule.plan(jobs, 2, schedule.CPU)
    assert [group.members for group in planned.groups] == [(1,), (0,)]
    assert planned.ends[1] == pytest.approx(sum(planned.seconds))


def test_tasks_have_devices_to_themselves_and_one_failure_spoils_no_other():
    both, seen, bars = threading.Barrier(2, timeout=60), {}, Bars(False)

    def work(task):
        seen[task.title] = {device.id for device in devices.mesh().devices}
        if task.width == 1:
            both.wait()
        if task.title == "bad":
            raise InputError("no")

    tasks = [Task("bad", work, 1), Task("good", work, 1)]
    tasks.append(Task("last", work, after=tasks[:]))
    dispatch.add_bars(bars, "all", tasks)
    assert not any(bar.visible for bar in bars.tasks[1:])
    dispatch.run(tasks, lambda: False)
    assert seen == {"bad": {0}, "good": {1}, "last": {0, 1}}
    assert [type(task.error) for task in tasks] == [InputError, type(None), type(None)]
    assert [bar.fields["detail"] for bar in bars.tasks] == ["3 of 3 done", "failed", "done", "done"]


def test_a_long_sweep_takes_the_devices_that_fall_free(monkeypatch):
    monkeypatch.setattr(dispatch, "_SECONDS_BEFORE_WIDENING", 0)
    widths = []

    def sweep(task):
        widths.append(devices.mesh().size)
        while widths[-1] == 1 and not task.should_stop():
            time.sleep(0.01)

    tasks = [Task("training", lambda task: time.sleep(0.05), 1), Task("sweep", sweep)]
    dispatch.run(tasks, lambda: False)
    assert widths == [1, 2]


def test_a_case_whose_result_file_is_taken_spoils_no_other(tmp_path):
    (tmp_path / "seed=0").mkdir()
    ecc_jax.train("hamming_7_4", tmp_path / "seed=0", **TINY)
    (tmp_path / "seed=0/result.json").write_text("someone else's")
    with pytest.raises(InputError, match=r"result\.json"):
        ecc_jax.grid("hamming_7_4", tmp_path, seeds=[0, 1], sweep=SWEEP, **TINY)
    assert (tmp_path / "seed=0/result.json").read_text() == "someone else's"
    assert Result.load(tmp_path / "seed=1/result.json").at(2).frames == 200


class Dropping(nnx.Module):
    def __init__(self, n, rngs):
        self.last, self.dropout = nnx.Linear(n, n, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, values, checks):
        return self.last(self.dropout(values))


@thorough
@pytest.mark.parametrize("vary", [{}, {"steps": [4], "log_every": [1, 2]}])
def test_a_run_with_a_users_dropout_does_not_depend_on_its_company(vary):
    settings = {"backbone": Dropping, "batch_size": 32, "learning_rate": 0.01}
    settings |= {} if vary else {"steps": 4}
    grid = ecc_jax.grid("hamming_7_4", seeds=[0, 1], vary=vary, sweep=SWEEP, **settings)
    alone = ecc_jax.train("hamming_7_4", **settings | grid.runs[1].varied)
    chex.assert_trees_all_close(grid.runs[1].model.weights, alone.weights, atol=1e-5)


def all_at_once():
    """Each run reports its first steps, and waits there until all have."""
    everyone = threading.Barrier(jax.device_count(), timeout=250)
    places, train = {}, execute.train_together

    def waiting(jobs, hooks):
        def report(now):
            if jobs[0].name not in places:
                places[jobs[0].name] = [device.id for device in devices.mesh().devices]
                everyone.wait()

        return train(jobs, hooks._replace(on_progress=report))

    execute.train_together = waiting
    run = RunConfig("hamming_7_4", TINY | {"steps": 4})
    cases = expand(run, [{"width": 4 + index} for index in range(jax.device_count())])
    outcomes = execute.execute([dataclasses.replace(it, sweep={}) for it in cases], progress=False)
    execute.raise_failure(outcomes)
    print(json.dumps([sorted(places.values()), [outcome.model.step for outcome in outcomes]]))


@thorough
def test_runs_of_different_shapes_are_in_flight_on_a_device_each():
    output, _ = finish(start(__name__, devices=8))
    assert json.loads(output) == [[[device] for device in range(8)], [4] * 8]


@thorough
@pytest.mark.parametrize("count", [2, 8])
def test_a_table_that_is_killed_at_seeded_moments_ends_as_an_undisturbed_one(tmp_path, count):
    settings = TINY | {"steps": 3000, "checkpoint_every": 200, "log_every": 100}
    (tmp_path / "tiny.cfg").write_text("\n".join(as_flags(settings)))
    arguments = "--codes=hamming_7_4,bch_15_7,bch_15_11", f"--decoders=hard,{tmp_path}/tiny.cfg"
    arguments += "--seeds=0,1", "--ebn0=2,6", "--max_frames=300000", "--min_frame_errors=1000"
    calm, disturbed = tmp_path / "calm", tmp_path / "disturbed"
    finish(start("table", *arguments, f"--workdir={calm}", devices=count))

    def saved():
        steps = (checkpoints.saved_steps(folder) for folder in disturbed.glob("*/tiny*"))
        return sum(max(each, default=0) for each in steps) + len([*disturbed.rglob("result.json")])

    random, kills = np.random.default_rng(count), 0
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGKILL):
        before, process = (
            saved(),
            start("table", *arguments, f"--workdir={disturbed}", devices=count),
        )
        while process.poll() is None and saved() == before:
            time.sleep(0.02)
        time.sleep(random.uniform(0, 3))
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
        kills += process.returncode != 0
    assert kills >= 2
    finish(start("table", *arguments, f"--workdir={disturbed}", devices=count))
    assert (disturbed / "table.md").read_text() == (calm / "table.md").read_text()
    for path in calm.rglob("result.json"):
        other = disturbed / path.relative_to(calm)
        assert counts(Result.load(other)) == counts(Result.load(path))
        if "tiny" in path.parent.name:
            assert same_weights(ecc_jax.load(other.parent), ecc_jax.load(path.parent))


if __name__ == "__main__":
    sys.exit(all_at_once())
