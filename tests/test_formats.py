"""What each release stored must still open. Add a folder to formats/ with each new format."""

import dataclasses
import json
import shutil

import pytest

import ecc_jax
from ecc_jax import Result
from tests.helpers import ROOT

FOLDERS = sorted((ROOT / "tests/formats").iterdir())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_a_stored_model_still_gives_its_stored_result(folder):
    [written] = json.loads((folder / "result.json").read_text())["points"]
    stored, decoder = Result.load(folder / "result.json"), ecc_jax.load(folder).decoder()
    assert stored.points[0].ber.estimate == written["ber"]
    assert decoder.describe() == stored.decoder
    [now] = ecc_jax.sweep(decoder, written["ebn0_db"], max_frames=written["frames"]).points
    assert now.bit_errors == pytest.approx(written["bit_errors"], abs=5)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_a_stored_run_resumes_and_its_result_extends(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    stored, [before] = ecc_jax.load(copy), Result.load(copy / "result.json").points
    resumed = ecc_jax.train(stored.code, copy, **dataclasses.asdict(stored.settings))
    frames = before.frames + 100
    rule = {"min_frames": frames, "max_frames": frames, "output": copy / "result.json"}
    [after] = ecc_jax.sweep(resumed.decoder(), before.ebn0_db, **rule).points
    assert after.frames == frames
    assert after.bit_errors >= before.bit_errors
