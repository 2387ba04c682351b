"""A run that is stopped, killed or damaged goes on to the same weights, or is refused."""

import itertools
import random
import shutil
import signal
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ecc_jax
from ecc_jax import DivergedError, InputError
from ecc_jax.storage import checkpoints, metrics
from ecc_jax.training import deadline, step, validation
from tests.helpers import (
    TINY,
    as_flags,
    finish,
    same_weights,
    snapshot,
    start,
    thorough,
    wait_until,
)
from tests.plugins.test_modules_and_optimizers import HAMMING, stopping_at
from tests.runtime.test_machines import KILLS, TRAIN
from tests.storage.test_releases import FOLDERS
from tests.training.test_training import train


def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, workdir):
    assert 25 <= train(tmp_path, stop_at=25).step < 60
    assert same_weights(train(tmp_path, checkpoint_every=7), ecc_jax.load(workdir))
    steps = [row["step"] for row in metrics.read(tmp_path)]
    assert steps == sorted(set(steps))
    assert len(checkpoints.saved_steps(tmp_path)) == 3


def test_a_finished_run_is_left_as_it_is_and_needs_nothing_outside(tmp_path, workdir):
    copy = shutil.copytree(workdir, tmp_path / "moved")
    before = snapshot(copy)
    assert same_weights(train(copy), ecc_jax.load(workdir))
    assert snapshot(copy) == before


def test_a_non_finite_loss_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    compiled = step.compiled_steps

    def poisoned(*plan):
        def take_steps(state, *others):
            if state.step[0] >= 30:
                state = state._replace(
                    weights=jax.tree.map(lambda leaf: leaf * np.float32("inf"), state.weights)
                )
            return compiled(*plan)(state, *others)

        return take_steps

    monkeypatch.setattr(step, "compiled_steps", poisoned)
    with pytest.raises(DivergedError, match="step 20 is kept"):
        train(tmp_path)
    assert ecc_jax.load(tmp_path).step == 20


@pytest.mark.parametrize("damage", ["truncate", "delete", "checksum"])
def test_a_damaged_newest_checkpoint_falls_back(tmp_path, workdir, damage):
    copy = shutil.copytree(workdir, tmp_path / "copy")
    for path, data in snapshot(copy / "checkpoints" / "60").items():
        if damage == "checksum" and path.name == "checksum":
            path.write_text("1")
        elif damage == "truncate" and path.name != "checksum":
            path.write_bytes(data[: len(data) // 2])
        elif damage == "delete" and path.parent.name == "d":
            path.unlink()
    with pytest.warns(UserWarning, match="damaged checkpoint"):
        assert ecc_jax.load(copy).step == 40
    with pytest.warns(UserWarning, match="damaged checkpoint"):
        train(copy)
    assert same_weights(ecc_jax.load(copy), ecc_jax.load(workdir))


@pytest.mark.parametrize(
    ("code", "change", "message"),
    [
        ("hamming_7_4", {"width": 32}, r"width=16 \(not 32\)"),
        ("hamming_7_4", {"seed": 1}, "seed=0"),
        ("bch_7_4", {}, "another parity-check"),
    ],
)
def test_other_settings_are_refused_without_a_trace(workdir, code, change, message):
    before = snapshot(workdir)
    with pytest.raises(InputError, match=message):
        ecc_jax.train(code, workdir, **TINY | change)
    assert snapshot(workdir) == before


def test_a_leader_that_orbax_does_not_serve_saves_plain_bytes(workdir, tmp_path, monkeypatch):
    as_process_1 = types.SimpleNamespace(**vars(jax) | {"process_index": lambda: 1})
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "jax", as_process_1)
        ecc_jax.train("hamming_7_4", tmp_path, callback=lambda now, _: now.step == 30, **TINY)
    assert (tmp_path / "checkpoints/30/state.raw").exists()
    assert ecc_jax.load(tmp_path).step == 30
    assert same_weights(ecc_jax.train("hamming_7_4", tmp_path, **TINY), ecc_jax.load(workdir))


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGUSR2"])
def test_a_schedulers_signal_saves_the_run(run, monkeypatch, name):
    def signalled(model):
        signal.raise_signal(number)
        return {"validation_ber": 0.1}

    number = getattr(signal, name)
    monkeypatch.setattr(validation, "measure", signalled)
    flags = *as_flags(TINY), "--code=hamming_7_4", "--workdir=w", "--validate_every=25"
    assert "to resume" in run("train", *flags, status=128 + number)
    assert 25 <= ecc_jax.load("w").step <= 30


def test_a_run_under_soap_learns_resumes_exactly_and_is_not_taken_for_adams(tmp_path):
    settings = TINY | {"optimizer": "soap"}
    whole = ecc_jax.train("hamming_7_4", **settings)
    assert whole.metrics[-1]["loss"] < 0.8 * whole.metrics[0]["loss"]
    ecc_jax.train("hamming_7_4", tmp_path, callback=lambda now, _: now.step == 30, **settings)
    assert same_weights(ecc_jax.train("hamming_7_4", tmp_path, **settings), whole)
    assert same_weights(ecc_jax.load(tmp_path), whole)
    with pytest.raises(InputError, match=r"optimizer=soap \(not adam\)"):
        ecc_jax.train("hamming_7_4", tmp_path, **TINY)


TIMED = {name: value for name, value in TINY.items() if name != "steps"}


def test_minutes_fix_the_steps_once_so_that_resuming_is_exact(tmp_path, monkeypatch):
    clock = itertools.count(0, 15)
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(deadline, "_seconds_a_step", lambda *_: 0.75)
    stop = {"callback": lambda now, _: now.step >= 20}
    assert ecc_jax.train("hamming_7_4", tmp_path, minutes=1, **TIMED, **stop).settings.steps == 60
    monkeypatch.setattr(deadline, "_seconds_a_step", lambda *_: 0.1)
    resumed = ecc_jax.train("hamming_7_4", tmp_path, minutes=1, **TIMED)
    assert same_weights(resumed, ecc_jax.train("hamming_7_4", **TINY))
    with pytest.raises(InputError, match="minutes=1"):
        ecc_jax.train("hamming_7_4", tmp_path, minutes=2, **TIMED)


@thorough
def test_killed_and_signalled_training_ends_bit_identical(tmp_path):
    arguments = (
        *TRAIN,
        f"--steps={6000 * KILLS + 8000}",
        "--checkpoint_every=1000",
        "--log_every=500",
    )
    folder, moments = tmp_path / "disturbed", random.Random(0)
    for number in [signal.SIGINT, signal.SIGHUP] + [signal.SIGKILL] * KILLS:
        before = checkpoints.saved_steps(folder)
        process = start("train", *arguments, f"--workdir={folder}")
        wait_until(lambda before=before: checkpoints.saved_steps(folder) != before, process)
        time.sleep(moments.uniform(0, 0.3))
        process.send_signal(number)
        _, errors = finish(process, -number if number == signal.SIGKILL else 128 + number)
        assert ("to resume" in errors) == (number != signal.SIGKILL)
    for name in ("disturbed", "calm"):
        finish(start("train", *arguments, f"--workdir={tmp_path / name}"))
    assert same_weights(ecc_jax.load(folder), ecc_jax.load(tmp_path / "calm"))


OPTIMIZERS = [
    optax.chain(
        optax.add_noise(1e-6, 0.5, jax.random.key(0)),
        optax.adam(0.01, mu_dtype=jnp.bfloat16),
        optax.contrib.reduce_on_plateau(patience=10**6, accumulation_size=1000),
    ),
    optax.sgd(0.3),
    optax.MultiSteps(optax.adafactor(0.05), 2),
    optax.inject_hyperparams(optax.adamw)(0.01),
    optax.contrib.muon(0.02),
    optax.polyak_sgd(1.0),
]


@thorough
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_any_state_is_saved_and_resumed(tmp_path, optimizer):
    settings = {name: TINY[name] for name in TINY if name != "learning_rate"}
    settings["optimizer"] = optimizer
    ecc_jax.train(HAMMING, tmp_path, callback=stopping_at(30), **settings)
    resumed, whole = (ecc_jax.train(HAMMING, each, **settings) for each in (tmp_path, None))
    assert same_weights(resumed, whole)
    assert same_weights(ecc_jax.load(tmp_path), whole)
    assert whole.metrics[-1]["loss"] < whole.metrics[0]["loss"]


def test_a_model_opens_and_a_run_resumes_whatever_the_optimisers_state_looks_like(
    workdir, tmp_path, monkeypatch
):
    ecc_jax.train("hamming_7_4", tmp_path, callback=lambda now, _: now.step == 30, **TINY)
    chain, identity = optax.chain, optax.identity()
    monkeypatch.setattr(optax, "identity", lambda: identity)
    monkeypatch.setattr(
        optax, "chain", lambda *parts: chain(*(it for it in parts if it is not identity))
    )
    step.compiled_steps.cache_clear()
    jax.clear_caches()
    try:
        assert len(step.state_shapes(ecc_jax.load(workdir).network).optimizer) == 1
        assert all(ecc_jax.load(folder).step for folder in FOLDERS)
        assert same_weights(ecc_jax.train("hamming_7_4", tmp_path, **TINY), ecc_jax.load(workdir))
    finally:
        step.compiled_steps.cache_clear()
        jax.clear_caches()


def test_more_steps_for_a_finished_run_are_refused_with_the_way_forward(workdir):
    with pytest.raises(InputError, match=f"--start_from={workdir}"):
        ecc_jax.train("hamming_7_4", workdir, **TINY | {"steps": 100})
