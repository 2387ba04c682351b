"""Users' optimisers and modules, in our loop and in their own."""

import functools
import runpy
import signal

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import ecc_jax
from ecc_jax import InputError, Result, codes
from ecc_jax.runtime import devices
from ecc_jax.storage import checkpoints
from ecc_jax.training import step
from examples.nnx_backbone import Residual
from tests.helpers import (
    BCH,
    ROOT,
    TINY,
    as_flags,
    exactly,
    finish,
    same_weights,
    snapshot,
    start,
    thorough,
    transmit,
    wait_until,
)

HAMMING = codes.get("hamming_7_4")
SMALL = {"num_layers": 1, "width": 32, "steps": 400, "batch_size": 64, "learning_rate": 5e-3}
SMALL |= {"train_ebn0": 2.0, "checkpoint_every": 200}
NNX = SMALL | {"backbone": Residual, "optimizer": optax.lion}


class Normalised(nn.Module):
    @nn.compact
    def __call__(self, values, checks, train):
        seen = nn.BatchNorm(not train, momentum=0.0, name="seen")(values)
        inner = nn.Dropout(0.5, deterministic=not train)(jnp.concatenate([seen, checks], axis=1))
        return nn.Dense(values.shape[1])(inner)


def stopping_at(last):
    return lambda now, _: now.step >= last


@thorough
def test_an_nnx_module_learns_under_lion_resumes_exactly_and_exports(tmp_path):
    whole = ecc_jax.train(HAMMING, **NNX)
    ecc_jax.train(HAMMING, tmp_path / "w", callback=stopping_at(100), **NNX)
    before = snapshot(tmp_path)
    for other in ("adam", optax.adam, functools.partial(optax.lion, b1=0.5)):
        with pytest.raises(InputError, match=r"made with optimizer=|optimizer .* has changed"):
            ecc_jax.train(HAMMING, tmp_path / "w", **NNX | {"optimizer": other})
    assert snapshot(tmp_path) == before
    ecc_jax.train(HAMMING, tmp_path / "w", **NNX | {"optimizer": "optax:lion"})
    loaded = ecc_jax.load(tmp_path / "w", backbone=Residual)
    assert same_weights(loaded, whole)
    assert loaded.weights["batch_stats"]["backbone"]["calls"] == 400

    ecc_jax.export(loaded.decoder(), tmp_path / "d.jax")
    exported = jax.export.deserialize(bytearray((tmp_path / "d.jax").read_bytes()))
    sent, received = transmit(HAMMING, 4, 2000)
    bits = exported.call(received, np.float32(0.6))
    assert (bits != sent).sum() < 0.6 * ((received < 0) != sent).sum()
    mixed = np.vstack([received[:50], 5 * received[50:]])
    assert np.array_equal(exported.call(mixed, np.float32(0.6))[:50], bits[:50])


@thorough
@pytest.mark.parametrize("count", [1, 8])
def test_it_survives_a_kill_and_learns_as_well_on_eight_devices(tmp_path, count):
    own = {"backbone": "examples.nnx_backbone:Residual", "optimizer": "optax:lion"}
    flags = as_flags(
        SMALL | own | {"code": "bch_15_7", "steps": 4000, "batch_size": 128, "width": 64}
    )
    flags += ["--ebn0=4", "--min_frames=1e5", "--learning_rate=2e-3"]
    process = start("train", *flags, f"--workdir={tmp_path}/a", devices=count)
    wait_until(lambda: checkpoints.saved_steps(tmp_path / "a"), process)
    process.send_signal(signal.SIGKILL)
    finish(process, -signal.SIGKILL)
    assert checkpoints.saved_steps(tmp_path / "a")[-1] < 4000
    for name in "ab":
        finish(start("train", *flags, f"--workdir={tmp_path / name}", devices=count))
    killed, whole = (ecc_jax.load(tmp_path / name, backbone=Residual) for name in "ab")
    assert same_weights(killed, whole)
    pieces = ecc_jax.Pieces(whole.network)
    untrained = exactly(pieces.model(pieces.init(jax.random.key(0))).decoder(), 4, 10_000)
    trained = Result.load(tmp_path / "a/result.json")
    print(count, ecc_jax.reporting.table([untrained, trained]))
    assert trained.at(4).ber.high < min(0.02, untrained.at(4).ber.low)


def test_batch_statistics_are_the_mean_over_devices_and_micro_batches():
    settings = SMALL | {"steps": 1, "batch_size": 4096, "micro_batch": 512, "weight_decay": 10.0}
    model = ecc_jax.train(HAMMING, backbone=Normalised, **settings)
    seen = model.weights["batch_stats"]["backbone"]["module"]["seen"]
    sizes = np.abs(transmit(HAMMING, 2, 20_000)[1])
    assert seen["mean"] == pytest.approx(sizes.mean(axis=0), abs=0.04)
    assert seen["var"] == pytest.approx(sizes.var(axis=0), abs=0.04)
    assert (
        np.abs(model.weights["params"]["backbone"]["module"]["seen"]["scale"] - 0.95).max() < 0.006
    )


class NormalisedLinen(nn.Module):
    @nn.compact
    def __call__(self, values, checks, train):
        inner = nn.Dense(8, use_bias=False)(jnp.concatenate([values, checks], axis=1))
        return nn.Dense(values.shape[1])(nn.gelu(nn.BatchNorm(not train, momentum=0.5)(inner)))


class NormalisedNnx(nnx.Module):
    def __init__(self, n, m, rngs):
        self.first, self.last = nnx.Linear(n + m, 8, rngs=rngs), nnx.Linear(8, n, rngs=rngs)
        self.norm = nnx.BatchNorm(8, momentum=0.5, rngs=rngs)

    def __call__(self, values, checks):
        return self.last(nnx.gelu(self.norm(self.first(jnp.concatenate([values, checks], axis=1)))))


@pytest.mark.parametrize("backbone", [NormalisedLinen, NormalisedNnx])
def test_a_batch_norm_trains_on_two_devices_as_on_one(monkeypatch, backbone):
    settings = {"backbone": backbone, "optimizer": optax.sgd, "steps": 5, "batch_size": 8}
    shared = ecc_jax.train(HAMMING, learning_rate=0.3, **settings)
    monkeypatch.setattr(step, "training_mesh", lambda *_: devices.mesh(1))
    alone = ecc_jax.train(HAMMING, learning_rate=0.3, **settings)
    assert not same_weights(shared, alone)  # rounding differs, so the meshes did
    chex.assert_trees_all_close(shared.weights, alone.weights, atol=1e-5)


def test_the_pieces_drop_out_by_key_and_keep_statistics_from_the_optimiser():
    pieces = ecc_jax.pieces(HAMMING, backbone=Normalised)
    keys = jax.random.split(jax.random.key(0), 2)
    weights, batch = pieces.init(keys[0]), pieces.batch(keys[1], 16)
    losses, gradients = jax.jit(
        jax.vmap(
            jax.value_and_grad(lambda w, key: pieces.loss(w, pieces.batch(key, 16))), (None, 0)
        )
    )(weights, keys)
    assert losses[0] != losses[1]
    assert optax.tree.norm(gradients["params"]) > 0 == optax.tree.norm(gradients["batch_stats"])
    moved = jax.jit(pieces.with_statistics)(weights, batch)["batch_stats"]["backbone"]["module"]
    assert np.all(moved["seen"]["mean"] > 0.5)


class Restless(nnx.Module):
    def __init__(self, n, rngs):
        self.last, self.dropout = nnx.Linear(n, n, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, values, checks):
        return self.last(self.dropout(values, deterministic=False))


class AlwaysTraining(nn.Module):
    @nn.compact
    def __call__(self, values, checks):
        return nn.BatchNorm(use_running_average=False)(values)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backbone": Restless}, "depend on its neighbours"),
        ({"backbone": AlwaysTraining}, "in evaluation mode"),
        ({"backbone": Normalised, "micro_batch": 1}, "2 frames or more"),
        ({"optimizer": optax.lbfgs}, "failed on update"),
        ({"optimizer": lambda schedule: 3}, "must be an Optax transformation"),
        ({"optimizer": optax.sgd, "weight_decay": 0.1}, "takes no weight_decay"),
        ({"optimizer": optax.sgd, "adam_beta2": 0.9}, "applies only to adam"),
        ({"optimizer": "lion"}, "unknown optimizer"),
        ({"keep_best": True}, "needs a validate_every"),
        ({"start_from": ecc_jax.classical.hard(HAMMING)}, "needs a network"),
    ],
)
def test_what_cannot_train_is_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        ecc_jax.train(HAMMING, tmp_path / "w", **TINY | settings)
    assert not list(tmp_path.iterdir())


@thorough
def test_a_grid_varies_optimisers_over_an_nnx_instance():
    module = Residual(HAMMING, 32, 1, nnx.Rngs(0))
    vary = {"optimizer": [optax.lion(3e-3), optax.sgd(1e-9), optax.adamw]}
    with pytest.warns(UserWarning, match="not learning"):
        grid = ecc_jax.grid(
            HAMMING, seeds=[0, 1], vary=vary, backbone=module, steps=300, sweep={"ebn0_db": 4}
        )
    lion, idle, adamw = (mean.at(4).ber.estimate for mean in grid.labels_and_means()[1])
    assert max(lion, adamw) < 0.5 * idle
    assert "GradientTransformation_2" in grid._repr_html_()


@thorough
def test_the_example_trains_ddecc_in_a_loop_of_its_own():
    path = ROOT / "examples/own_loop.py"
    assert len(path.read_text().splitlines()) <= 40
    names = runpy.run_path(str(path))
    uncoded = exactly(ecc_jax.classical.hard(HAMMING), 4, 10_000).at(4).ber
    assert names["trained"].at(4).ber.high < 0.6 * min(
        names["untrained"].at(4).ber.low, uncoded.low
    )


def test_a_schedule_free_optimiser_is_refused(tmp_path):
    with pytest.raises(InputError, match="schedule_free_eval_params"):
        ecc_jax.train(BCH, tmp_path / "w", optimizer=optax.contrib.schedule_free_adamw, **TINY)
    assert not (tmp_path / "w").exists()
