import warnings

import jax
import numpy as np
import pytest
import scipy.stats

import ecc_jax
from ecc_jax import Settings, channels
from ecc_jax.config.networks import network_of
from ecc_jax.runtime import devices
from ecc_jax.storage import metrics
from ecc_jax.training import plateau, step
from tests.helpers import (
    TINY,
)
from tests.plugins.test_own_parts import HAMMING


def train(folder, stop_at=None, **changes):
    seen = []
    return ecc_jax.train(
        "hamming_7_4",
        folder,
        on_progress=seen.append,
        should_stop=lambda: bool(stop_at and seen and seen[-1].step >= stop_at),
        **TINY | changes,
    )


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


def test_train_takes_a_preset_and_a_callback_and_needs_no_workdir(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FORCE_COLOR", "1")
    seen = []

    def callback(now, model):
        seen.append((now.step, model.step))
        return np.bool_(now.step >= 30)

    model = ecc_jax.train(HAMMING, preset="quickstart", callback=callback, **TINY)
    assert seen == [(10, 10), (20, 20), (30, 30)]
    assert (model.step, model.settings.method, model.settings.head) == (30, "ddecc", "dense")
    assert "step 30" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
