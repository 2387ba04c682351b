"""What each release stored must still open. Add a folder to formats/ with each new format."""

import json

import pytest

import ecc_jax
from ecc_jax import Result
from tests.helpers import ROOT


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/formats").iterdir()), ids=lambda path: path.name
)
def test_a_stored_model_still_gives_its_stored_result(folder):
    [written] = json.loads((folder / "result.json").read_text())["points"]
    stored, decoder = Result.load(folder / "result.json"), ecc_jax.load(folder).decoder()
    assert stored.points[0].ber.estimate == written["ber"]
    assert decoder.describe() == stored.decoder
    [now] = ecc_jax.sweep(decoder, written["ebn0_db"], max_frames=written["frames"]).points
    assert now.bit_errors == pytest.approx(written["bit_errors"], abs=5)
