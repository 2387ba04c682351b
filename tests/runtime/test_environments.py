"""What surrounds a run must not change it: JAX's global settings, quotas and caches."""

import contextlib
import subprocess
import sys
import types
from pathlib import Path

import jax
import joblib
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Settings
from ecc_jax.runtime import devices, programs
from ecc_jax.training import step
from experiments import evaluate
from experiments.support import cluster, command, signals
from tests.helpers import BP, TINY, counts, exactly, few, same_weights, transmit


@contextlib.contextmanager
def unusual_settings():
    jax.config.update("jax_random_seed_offset", 5)
    try:
        with (
            jax.enable_x64(),
            jax.default_prng_impl("rbg"),
            jax.threefry_partitionable(False),
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
        ):
            yield
    finally:
        jax.config.update("jax_random_seed_offset", 0)


def test_no_global_setting_changes_a_count_or_a_weight(workdir):
    signal = transmit(BP.code, 2, 50)[1]

    def outcomes():
        return counts(exactly(BP, [1, 4], 50_000)), ecc_jax.decode(
            BP, signal, ebn0_db=2
        ).bits.tolist()

    usual = outcomes()
    with unusual_settings(), jax.set_mesh(jax.make_mesh((2,), ("theirs",))):
        assert outcomes() == usual
        assert same_weights(ecc_jax.train("hamming_7_4", **TINY), ecc_jax.load(workdir))


def test_the_pure_calls_hold_under_them_too():
    signal = transmit(BP.code, 2, 50)[1]
    expected = exactly(BP, 2, 50_000).points[0].fer.estimate
    with unusual_settings():
        rates = jax.jit(lambda key: ecc_jax.error_rates(BP, key, 2, 50_000))(jax.random.key(0))
        bits = jax.jit(BP)(signal.astype(float), 0.85).bits
    assert float(rates.fer) == pytest.approx(expected, rel=0.06)
    assert np.array_equal(bits, ecc_jax.decode(BP, 2 * signal / 0.85**2, kind="llr").bits)


def test_a_cpu_quota_limits_the_devices(monkeypatch):
    """joblib reads a container's quota as it does this variable."""
    chosen = {}
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.delenv("JAX_NUM_CPU_DEVICES", raising=False)
    unset = types.SimpleNamespace(values={"jax_num_cpu_devices": -1}, update=chosen.__setitem__)
    monkeypatch.setattr(devices.jax, "config", unset)
    devices.use_all_cores.__wrapped__()
    assert chosen == {"jax_num_cpu_devices": 1}


@pytest.mark.parametrize(
    "call",
    few(
        [
            "train('hamming_7_4', **TINY)",
            "grid('hamming_7_4', sweep={'ebn0_db': [2], 'max_frames': 10}, **TINY)",
            "pieces('hamming_7_4', backbone='mlp')",
            "pretrained('bch_31_16')",
            "as_decoder(lambda llr: llr, 'hamming_7_4')",
            "sweep(ecc_jax.classical.hard('hamming_7_4'), 2, max_frames=10)",
        ],
        0,
    ),
)
def test_a_programs_first_call_takes_every_core(call, monkeypatch):
    monkeypatch.delenv("JAX_NUM_CPU_DEVICES", raising=False)
    program = f"import ecc_jax, jax; TINY = {TINY}; ecc_jax.{call}; print(jax.device_count('cpu'))"
    assert int(subprocess.check_output([sys.executable, "-c", program])) == joblib.cpu_count()


def test_a_batch_that_the_cores_do_not_divide_uses_fewer():
    assert (devices.mesh().size, step.training_mesh(Settings(batch_size=7)).size) == (2, 1)


@pytest.fixture
def join(monkeypatch):
    """Joins by these flags without any network, and returns what JAX would have been asked."""
    asked, before = {}, dict(jax.config.values)
    monkeypatch.setattr(jax.distributed, "initialize", asked.update)

    def by(*flags):
        with signals.command_scope():
            cluster.join(command.parse(evaluate.define, flags)[0])
        return asked

    yield by
    for name in ("jax_compilation_cache_dir", "jax_enable_preemption_service"):
        jax.config.update(name, before[name])


BY_HAND = "--num_processes=2", "--process_id=0", "--coordinator_address=127.0.0.1:1"


@pytest.mark.parametrize("is_default", [True, False])
def test_hosts_do_not_use_a_cache_that_only_one_of_them_fills(join, tmp_path, is_default):
    chosen = command.default_cache() if is_default else str(tmp_path)
    jax.config.update("jax_compilation_cache_dir", chosen)
    join(*BY_HAND)
    assert jax.config.values["jax_compilation_cache_dir"] == (None if is_default else chosen)


def test_the_coordinator_listens_only_on_the_address_that_it_was_given(join):
    assert join(*BY_HAND)["coordinator_bind_address"] == "127.0.0.1:1"
    named = *BY_HAND, "--coordinator_address=head.invalid:1"
    assert join(*named)["coordinator_bind_address"] == "head.invalid:1"
    bound = join(*named, "--coordinator_bind_address=127.0.0.2:1")
    assert bound["coordinator_bind_address"] == "127.0.0.2:1"


@pytest.mark.parametrize(("tasks", "expected"), [("1(x4)", [0, 1, 2]), ("3(x4)", None)])
def test_a_lone_slurm_task_gets_every_gpu_of_its_node(join, monkeypatch, tasks, expected):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", tasks)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3,5")
    assert join(*BY_HAND)["local_device_ids"] == expected


def test_a_pod_that_has_not_joined_is_refused_before_it_trains(run, monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    assert "--distributed" in run("train", "--preset=quickstart", "--workdir=w", status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has this limit")
def test_programs_are_dropped_before_the_memory_maps_run_out(tmp_path, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(programs, "_LIMIT", tmp_path / "limit")
    for limit in (10**9, 10):
        (tmp_path / "limit").write_text(f"{limit}\n")
        exactly(BP, 2, 100)
        assert bool(cleared) == (limit == 10)
