"""Error rates during a run, and its best weights."""

from pathlib import Path

import pytest

import ecc_jax
from ecc_jax import InputError
from ecc_jax.storage import metrics
from ecc_jax.training import validation
from tests.helpers import (
    TINY,
    as_flags,
    exactly,
    same_weights,
)
from tests.plugins.test_modules_and_optimizers import HAMMING, stopping_at


def test_validation_changes_no_weight_and_can_keep_the_best(workdir, tmp_path, monkeypatch):
    options = TINY | {"validate_every": 25, "validation_frames": 500}
    model = ecc_jax.train(HAMMING, tmp_path / "plain", **options)
    assert same_weights(model, ecc_jax.load(workdir))
    rows = [row for row in metrics.read(tmp_path / "plain") if "validation_ber" in row]
    assert [row["step"] for row in rows] == [25, 50, 60]
    [point] = exactly(model.decoder(), 4, 500, seed=validation.SEED).points
    assert rows[-1]["validation_fer"] == pytest.approx(point.fer.estimate)
    events = b"".join(path.read_bytes() for path in (tmp_path / "plain/tensorboard").iterdir())
    assert b"validation_ber" in events

    seen = {}

    def measure(model):
        seen[model.step] = model
        return {"validation_ber": {25: 0.1}.get(model.step, 0.2)}

    monkeypatch.setattr(validation, "measure", measure)
    options["keep_best"] = True
    ecc_jax.train(HAMMING, tmp_path / "best", callback=stopping_at(40), **options)
    for best in (
        ecc_jax.train(HAMMING, tmp_path / "best", **options),
        ecc_jax.load(tmp_path / "best"),
    ):
        assert (best.step, best.metrics[-1]["step"]) == (25, 60)
        assert same_weights(best, seen[25])
    with pytest.raises(InputError, match="validate_every=25"):
        ecc_jax.train(HAMMING, tmp_path / "best", **options | {"validate_every": 5})


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_bytes(b"PK")])
def test_lost_best_weights_are_said_to_be_gone(run, monkeypatch, spoil):
    flags = *as_flags(TINY), "--code=hamming_7_4", "--workdir=w", "--noevaluate", "--keep_best"
    flags += ("--validate_every=10",)
    rates = iter([0.3, 0.1, 0.2, 0.2, 0.2, 0.2])
    monkeypatch.setattr(validation, "measure", lambda _: {"validation_ber": next(rates)})
    assert "step 20 of 60, the best in validation" in run("train", *flags)
    spoil(Path("w/best.npz"))
    with pytest.warns(UserWarning, match="the best weights, of step 20, are gone"):
        assert ecc_jax.load("w").step == 60
    assert "the best" not in run("train", *flags)
