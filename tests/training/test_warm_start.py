"""A run that starts from another model's weights."""

import json
import shutil
import sys

import chex
import numpy as np
import optax
import pytest

import ecc_jax
from ecc_jax import InputError, codes
from ecc_jax.models import stored
from ecc_jax.training import warm_start
from tests.helpers import (
    BCH,
    TINY,
    case_of,
    planned,
    random_model,
    same_weights,
    thorough,
)
from tests.plugins.test_modules_and_optimizers import HAMMING, Normalised
from tests.training.test_training import train


def test_fine_tuning_takes_the_network_from_its_start(workdir, tmp_path):
    shipped = ecc_jax.models.shipped.read("ldpc_49_24", "ddecc")
    codes.write_alist(codes.get("ldpc_49_24").systematic(), tmp_path / "mine.alist")
    flags = "--start_from=pretrained:ddecc", f"--code={tmp_path}/mine.alist", "--channel=rayleigh"
    sources = ecc_jax.pretrained("ldpc_49_24", "ddecc", attempts=2), shipped
    for network in [
        case_of(*flags).network,
        *(planned(None, None, {}, start_from=each) for each in sources),
    ]:
        assert (network.config.settings.method, network.config.code) == (
            "ddecc",
            shipped.code,
        )
        assert network.config.settings.variance_step == shipped.settings.variance_step
    with pytest.raises(InputError, match=r"see its params/\S+; it has width=16 \(not 8\)"):
        ecc_jax.train(start_from=workdir, width=8)
    with pytest.raises(InputError, match="hamming_7_4, which is not the code bch_15_7"):
        ecc_jax.train("bch_15_7", start_from=workdir)

    source = shutil.copytree(workdir, tmp_path / "source")
    how = {name: TINY[name] for name in ("steps", "batch_size", "ema_decay", "log_every")}
    tuned = ecc_jax.train(HAMMING, tmp_path / "w", start_from=source, learning_rate=1e-20, **how)
    assert optax.tree.allclose(tuned.weights, ecc_jax.load(workdir).weights, atol=1e-6)
    shutil.rmtree(source)
    assert ecc_jax.train(HAMMING, tmp_path / "w", start_from=source, learning_rate=1e-20, **how)


def test_weights_that_the_start_lacks_are_named(recwarn):
    def inherit(before, after):
        start = random_model(HAMMING, num_layers=1, width=8, num_heads=2, **before)
        warm_start.first_model(planned(None, None, after, start_from=start), start)

    inherit({"backbone": "aecct"}, {"ternary": True})
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"start fresh, such as \S+blocks_1.*num_layers=1 \(not 2"):
        inherit({"backbone": "ecct"}, {"num_layers": 2})


def test_a_start_never_imports_what_its_workdir_names(tmp_path):
    network = planned(HAMMING, None, {"backbone": Normalised})
    stored.described(network.config).write_into(tmp_path)
    with pytest.raises(InputError, match="never imported"):
        ecc_jax.train(start_from=tmp_path)


def test_a_run_keeps_to_the_source_that_it_began_from(workdir, tmp_path):
    source, other, run = (tmp_path / name for name in ("source", "other", "run"))
    shutil.copytree(workdir, source)
    ecc_jax.train("hamming_7_4", other, **TINY, seed=1)

    def train(start_from, folder=run):
        return ecc_jax.train("hamming_7_4", folder, start_from=start_from, **TINY)

    first = train(source)
    shutil.rmtree(source)
    assert all(same_weights(train(same), first) for same in (source, workdir, None))
    for start_from, message in ((other, r"the weights of \.\./source"), ("typo", "not a workdir")):
        with pytest.raises(InputError, match=message):
            train(start_from)
    with pytest.raises(InputError, match="begun from scratch"):
        train(other, workdir)


def test_a_run_keeps_the_options_of_the_decoder_that_it_began_from(tmp_path):
    settings = TINY | {"method": "ddecc", "steps": 2}
    source = ecc_jax.train(BCH, **settings).decoder(iterations=3, line_search=False)
    for model in (
        ecc_jax.train(BCH, tmp_path, start_from=source, **settings),
        ecc_jax.load(tmp_path),
    ):
        record = model.decoder().record()
        assert (record["iterations"], record["line_search"]) == (3, False)
        assert model.decoder(iterations=5).iterations == 5
    document = json.loads((tmp_path / "settings.json").read_text())
    document["decoder_options"] = {"solver": "this:s"}
    (tmp_path / "settings.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="never imported"):
        ecc_jax.load(tmp_path).decoder()
    assert "this" not in sys.modules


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
