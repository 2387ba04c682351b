"""Training on stored frames, and on fresh ones that fail a check."""

from pathlib import Path

import chex
import h5py
import jax
import numpy as np
import pytest
import scipy.io
from scipy import stats

import ecc_jax
from ecc_jax import InputError, Settings, channels
from ecc_jax.methods import Direct, building
from ecc_jax.runtime import devices
from ecc_jax.training import datasets
from tests.helpers import (
    BCH,
    TINY,
    as_flags,
    brute_force_ml,
    few,
    planned,
    same_weights,
    thorough,
    transmit,
)

SENT, Y = transmit(BCH, 2, 500)
E = ((Y < 0) != SENT).astype(np.uint8)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("data") / "frames.npz", y=Y, e=E)
    return path


def save_as_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def test_a_dataset_has_its_channels_flips_and_its_ml_labels_are_those_of_brute_force(run):
    flags = "--code=bch_15_7", "--ebn0=1", "--frames=3e3"
    run("dataset", *flags, "--output=sent.npz")
    run("dataset", *flags, "--labels=ml", "--output=ml.npz")
    sent, ml = np.load("sent.npz"), np.load("ml.npz")
    assert sent["y"].shape == sent["e"].shape == (3000, 15)
    assert np.array_equal(sent["y"], ml["y"])
    assert sent["e"].mean() == pytest.approx(
        stats.norm.sf(1 / channels.noise_sigma(1, BCH.rate)), rel=0.04
    )
    assert len(np.unique((sent["y"] < 0) ^ sent["e"], axis=0)) == 2**BCH.k
    assert np.mean(((ml["y"] < 0) ^ ml["e"] == brute_force_ml(BCH, ml["y"])).all(axis=1)) > 0.998
    assert "exists" in run("dataset", *flags, "--output=ml.npz", status=2)


LINKS = [
    "--channel=bec --probability=0.3",
    "--channel=rayleigh --modulation=qpsk --esn0=3",
    "--channel=bsc --ebn0=2,3",
    "--punctured=0:2 --ebn0=3",
]


@pytest.mark.parametrize("link", few(LINKS, 0))
def test_a_run_takes_the_channel_of_its_data(run, link):
    run(
        "dataset", "--code=bch_15_7", "--frames=100", "--labels=ml", "--output=f.npz", *link.split()
    )
    code = ecc_jax.codes.get(BCH, punctured="0:2" if "punctured" in link else None)
    settings = planned(code, None, {"data": "f.npz"}).config.settings
    assert (settings.channel, settings.modulation) == tuple(
        str(np.load("f.npz")[it]) for it in ("channel", "modulation")
    )
    assert settings.channel in link or "punctured" in link


def test_every_kind_of_file_gives_the_same_frames(data, tmp_path):
    scipy.io.savemat(tmp_path / "7.mat", {"y": Y.astype(float), "e": E}, do_compression=True)
    save_as_matlab_73(tmp_path / "73.mat", y=Y, e=E.astype(np.int8))
    np.savez_compressed(tmp_path / "upper.npz", Y=Y, E=E.astype(bool))
    assert {datasets.Dataset(path, BCH).name for path in tmp_path.iterdir()} == {
        datasets.Dataset(data, BCH).name
    }


@pytest.mark.parametrize("skips", [False, True])
def test_each_epoch_has_every_frame_once_however_the_steps_are_grouped(data, skips):
    dataset, settings = datasets.Dataset(data, BCH), Settings(batch_size=32, skip_codewords=skips)
    whole = dataset.of_steps(settings, 0, 40).signal
    apart = [dataset.of_steps(settings, first, 8).signal for first in range(32, -1, -8)]
    assert np.array_equal(whole, np.concatenate(apart[::-1]))
    wanted = Y[BCH.syndrome(Y < 0).any(axis=1) | (not skips), 0]
    first, second = whole[..., 0].ravel()[: 2 * len(wanted)].reshape(2, -1)
    assert sorted(first) == sorted(second) == sorted(wanted)
    assert not np.array_equal(first, second)


def test_a_run_learns_resumes_exactly_is_alike_on_one_device_and_decodes_without_its_file(
    data, run
):
    settings = TINY | {"data": data, "augment": True}
    whole = ecc_jax.train(BCH, **settings)
    assert whole.metrics[-1]["loss"] < whole.metrics[0]["loss"]
    ecc_jax.train(BCH, "w", callback=lambda now, _: now.step == 30, **settings)
    np.savez("moved.npz", y=Y, e=E)
    flags = *as_flags(settings), "--code=bch_15_7", "--workdir=w", "--noevaluate"
    run("train", *flags, "--data=moved.npz")
    np.savez("moved.npz", y=Y[1:], e=E[1:])
    assert "made with data=500 frames" in run("train", *flags, "--data=moved.npz", status=2)
    Path("moved.npz").unlink()
    assert same_weights(ecc_jax.load("w"), whole)
    with devices.using(jax.devices()[:1]):
        alone = ecc_jax.train(BCH, micro_batch=8, **settings)
    chex.assert_trees_all_close(alone.weights, whole.weights, atol=2e-4)


@thorough
def test_the_runs_of_a_grid_each_meet_their_own_order(data):
    settings = TINY | {"data": data, "steps": 20}
    grid = ecc_jax.grid(BCH, seeds=[0, 1], sweep={"ebn0_db": [2], "max_frames": 100}, **settings)
    chex.assert_trees_all_close(
        grid.runs[1].model.weights, ecc_jax.train(BCH, seed=1, **settings).weights, atol=2e-4
    )


def test_augmented_frames_are_other_frames_of_the_code_with_the_same_noise(data):
    config = planned(BCH, None, {"data": data, "augment": True}).config
    frames = datasets.StoredFrames(Y, E != 0, np.ones(500, np.float32))
    batch = jax.jit(lambda keys: building.batch_of(config, keys, None, frames))(
        jax.random.split(jax.random.key(0), 500)
    )
    signal = np.asarray(batch.of_zero_codeword(frames.sigma)).T
    assert not BCH.syndrome(np.asarray(batch.codewords).T).any()
    assert np.array_equal(np.sort(signal), np.sort(np.abs(Y) * (1 - 2.0 * E)))
    assert np.mean((np.abs(signal) == np.abs(Y)).all(axis=1)) < 0.1


@pytest.mark.parametrize("method", few(["direct", "ddecc", "sbecc", "eccfm"], 0))
def test_fresh_frames_without_codewords_are_the_channels_faulty_ones(method):
    own = {"train_ebn0": [5]} if method == "direct" else {}
    own |= {"variance_step": 0.04} if method in ("ddecc", "eccfm") else {}
    pieces = ecc_jax.pieces(BCH, method=method, backbone="mlp", skip_codewords=True, **own)

    @jax.jit
    def flips(key):
        batch = pieces.batch(key, 4000)
        return batch.of_zero_codeword(building.method_of(batch.config).noise_level(batch)).T < 0

    found = np.asarray(flips(jax.random.key(0)))
    assert BCH.syndrome(found).any(axis=1).all()
    if method == "direct":
        chance = stats.norm.sf(1 / channels.noise_sigma(5, BCH.rate))
        assert found.mean() == pytest.approx(chance / (1 - (1 - chance) ** 15), rel=0.03)
        assert ecc_jax.train(BCH, skip_codewords=True, **TINY).metrics[0]["loss"] > 0.2


class Annealed(Direct):
    def noise_level(self, batch):
        return 0.5 + batch.level


@pytest.mark.parametrize(
    ("arrays", "settings", "message"),
    [
        ({"y": Y[:, 1:], "e": E[:, 1:]}, {}, "n = 15"),
        ({"y": Y.T, "e": E.T}, {}, "transpose them"),
        ({"e": np.roll(E, 1, 0)}, {}, "does not explain its syndrome"),
        ({"e": 2 * E}, {}, "not 0 or 1"),
        ({"y": np.where(Y > 3, np.nan, Y)}, {}, "not finite"),
        ({"y": Y + 0j}, {}, "real numbers"),
        ({"Y": Y}, {}, "one y and one e"),
        ({"format": 2}, {}, "upgrade"),
        ({"channel": "this:s"}, {}, "never imported"),
        ({"ebn0_db": [1, 2]}, {}, "one for each frame"),
        ({"y": np.abs(Y), "e": 0 * E}, {"skip_codewords": True}, "leave none"),
        ({}, {"train_ebn0": [3]}, "does not apply to data"),
        ({}, {"hardest_of": 2}, "with data it must be 1"),
        ({}, {"backbone": "hyper_bp"}, "needs an array ebn0_db"),
        *few(
            [
                ({}, {"method": it}, "chooses its own noise")
                for it in ("eccfm", "ddecc", "sbecc", Annealed)
            ],
            0,
            3,
        ),
        ({}, {"data": "", "augment": True}, "augment needs data"),
        ({}, {"data": "", "skip_codewords": True, "train_ebn0": [14]}, "1% of the frames"),
    ],
)
def test_what_cannot_be_trained_on_is_refused_before_any_work(tmp_path, arrays, settings, message):
    np.savez(tmp_path / "f.npz", **{"y": Y, "e": E} | arrays)
    with pytest.raises(InputError, match=message):
        ecc_jax.train(BCH, tmp_path / "w", **{"data": tmp_path / "f.npz"} | settings)
    assert not (tmp_path / "w").exists()


def test_too_many_frames_are_refused_with_the_limit(run):
    assert "GiB" in run(
        "dataset", "--code=wifi_1944_972", "--ebn0=2", "--frames=2e9", "--output=f.npz", status=2
    )
