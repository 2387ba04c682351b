import shutil
import warnings

import chex
import jax
import numpy as np
import pytest
import scipy.stats

import ecc_jax
from ecc_jax import DivergedError, InputError, Settings, channels, storage
from ecc_jax.config.networks import network_of
from ecc_jax.runtime import devices
from ecc_jax.storage import checkpoints, metrics
from ecc_jax.training import plateau, step
from tests.helpers import TINY, random_model, same_weights, snapshot, thorough


def train(folder, stop_at=None, **changes):
    seen = []
    return ecc_jax.train(
        "hamming_7_4",
        folder,
        on_progress=seen.append,
        should_stop=lambda: bool(stop_at and seen and seen[-1].step >= stop_at),
        **TINY | changes,
    )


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


def test_micro_batches_and_devices_give_the_same_step():
    def losses(count, micro_batch):
        network = network_of("hamming_7_4", Settings(**TINY, micro_batch=micro_batch))
        return step.lone_run(network, devices.mesh(count), step.fresh_state(network))(10)[1].sum()

    assert losses(1, 32) == pytest.approx(losses(2, 4), rel=1e-5)


def test_the_average_follows_its_recurrence(workdir):
    network = (model := ecc_jax.load(workdir)).network
    mesh = step.training_mesh(network.config.settings)
    before = step.fresh_state(network)._replace(step=np.int32(500), average=model.weights)
    after, _ = step.lone_run(network, mesh, before)(1)
    jax.tree.map(
        lambda old, weight, new: np.testing.assert_allclose(
            new, 0.9 * old + 0.1 * weight, atol=1e-6
        ),
        before.average,
        after.weights,
        after.average,
    )


def test_tensorboard_gets_the_rows_of_the_metrics_file(workdir):
    from tensorboardX.proto.event_pb2 import Event

    losses = {}
    for path in (workdir / "tensorboard").iterdir():
        data = path.read_bytes()
        while data:
            length = int.from_bytes(data[:8], "little")
            event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
            for value in event.summary.value:
                if value.tag == "loss":
                    losses[event.step] = value.simple_value
    assert losses == pytest.approx({row["step"]: row["loss"] for row in metrics.read(workdir)})
    assert sorted(losses) == [10, 20, 30, 40, 50, 60]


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


@pytest.mark.parametrize("name", ["thesis.tex", "code.npz", "settings.json"])
def test_someone_elses_folder_is_refused(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError):
        train(tmp_path)
    assert snapshot(tmp_path) == {tmp_path / name: b"{}"}


def test_two_runs_in_one_workdir_are_refused(tmp_path):
    def second_run(_):
        train(tmp_path)

    with pytest.raises(InputError, match="another run"):
        ecc_jax.train("hamming_7_4", tmp_path, on_progress=second_run, **TINY)
    assert train(tmp_path).step == 60


def test_bucket_paths_stay_untouched():
    assert str(storage.resolve("gs://bucket/run")) == "gs://bucket/run"
    assert storage.resolve("run").is_absolute()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def write_half():
        with storage.atomic_writer(tmp_path / "file") as stream:
            stream.write(b"new")
            raise OSError("disk full")

    storage.write_bytes(tmp_path / "file", b"old")
    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert snapshot(tmp_path) == {tmp_path / "file": b"old"}


def test_a_sum_over_blocks_is_the_same_every_time():
    # Under jaxlib 0.10.2's own options, threads race on this sum.
    network = network_of("hamming_7_4", Settings(train_ebn0=[2], block_loss="all"))
    assert len({plateau.constant_loss(network) for _ in range(20)}) == 1


def test_the_constant_predictors_loss_has_its_closed_form():
    flips = scipy.stats.norm.sf(1 / channels.noise_sigma(2, 4 / 7))
    direct, blocks, score = (
        plateau.constant_loss(network_of("hamming_7_4", Settings(**settings)))
        for settings in (
            {"train_ebn0": [2]},
            {"train_ebn0": [2], "block_loss": "all"},
            {"method": "sbecc"},
        )
    )
    assert direct == pytest.approx(scipy.stats.bernoulli(flips).entropy(), rel=0.02)
    assert blocks == pytest.approx(2 * direct)
    assert score == pytest.approx(0.5, rel=0.01)


def test_a_run_that_learns_nothing_says_so_early_and_one_that_learns_does_not(tmp_path):
    settings = {"method": "sbecc", "steps": 500, "log_every": 50, "checkpoint_every": 500}
    with pytest.warns(UserWarning, match="constant predictor") as said:
        train(tmp_path / "stuck", learning_rate=1e-20, **settings)
    assert str(said[0].message).startswith("at step 100 ")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*constant predictor")
        train(tmp_path / "learning", **settings)


def test_each_part_of_a_loss_is_logged(tmp_path):
    train(tmp_path, method="eccfm", stop_at=10)
    train(tmp_path, method="eccfm")
    rows = metrics.read(tmp_path)
    assert rows[-1]["step"] == 60
    for row in rows:
        assert row["loss_regularizer"] > 0
        assert row["loss_consistency"] + row["loss_regularizer"] == pytest.approx(row["loss"])


@thorough
def test_the_ternary_phase_starts_from_the_float_one(tmp_path, workdir):
    settings = {"backbone": "aecct", "num_heads": 2, "width": 8, "ema_decay": 0}
    first = random_model("hamming_7_4", num_layers=1, **settings)
    second = train(
        tmp_path, start_from=first, ternary=True, steps=5, learning_rate=1e-4, **settings
    )
    before, after = (
        model.weights["params"]["backbone"]["blocks_0"]["key"] for model in (first, second)
    )
    assert 0 < np.abs(after["kernel"] - before["kernel"]).max() < 1e-3
    assert 0 < abs(after["delta"] - 1) < 1e-3
    chex.assert_trees_all_equal(first.weights["constants"], second.weights["constants"])
    with pytest.raises(InputError, match="does not fit"):
        train(tmp_path / "other", start_from=workdir, width=32)
    assert not (tmp_path / "other").exists()
