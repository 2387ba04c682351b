"""What each release stored must still open. Add a folder to formats/ with each new format."""

import dataclasses
import json
import shutil

import pytest

import ecc_jax
from ecc_jax import InputError, Result, classical
from ecc_jax.releases.results import upgraded_result
from ecc_jax.sweeps.sweep import code_record
from tests.helpers import BCH, BP, ROOT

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
    resumed = ecc_jax.train(stored.code, copy, **dataclasses.asdict(stored.settings), accept_changes=True)
    frames = before.frames + 100
    rule = {"min_frames": frames, "max_frames": frames, "output": copy / "result.json"}
    if int(folder.name) < 3:
        with pytest.raises(InputError, match="opens but is never extended"):
            ecc_jax.sweep(resumed.decoder(), before.ebn0_db, **rule)
        assert (copy / "result.json").read_bytes() == (folder / "result.json").read_bytes()
        return
    [after] = ecc_jax.sweep(resumed.decoder(), before.ebn0_db, **rule).points
    assert after.frames == frames
    assert after.bit_errors >= before.bit_errors


FLAT_BP = {"iterations": 5, "schedule": "flooding", "check_rule": "sum_product", "correction": 0.0}
FLAT_RETRIES = {"attempts": 3, "residual_passes": 0, "agreement": 1}


def stored_by_a_release(decoder, flat):
    document = Result(code_record(decoder.code), flat, "awgn", False, "plain", 0).to_json()
    return Result.from_json(upgraded_result(document | {"format": 2}))


@pytest.mark.parametrize(
    ("decoder", "flat"),
    [
        (classical.hard(BCH), {"name": "hard decision"}),
        (classical.ml(BCH).fixed_length(), {"name": "ML, no early exit", "early_exit": False}),
        (classical.osd(BCH), {"name": "OSD-2", "order": 2}),
        (classical.scl("polar_16_8", 1), {"name": "SC", "list_size": 1}),
        (classical.berlekamp_massey(BCH), {"name": "Berlekamp-Massey", "radius": 2}),
        (
            classical.near_ml(BCH),
            {"name": "near-ML (ordered search)", "doubt": 1e-3, "patterns": 2**23, "near_ml": True},
        ),
        (
            ecc_jax.with_osd(ecc_jax.with_retries(BP, 3), 1, ordering="last"),
            {"name": "BP-5 + retries + OSD-1", "osd_order": 1} | FLAT_BP | FLAT_RETRIES,
        ),
        (
            ecc_jax.with_retries(ecc_jax.with_osd(BP, 0), 3, perturbation=0.1),
            {"name": "BP-5 + OSD-0 + retries", "osd_order": 0, "osd_ordering": "summed"}
            | {"perturbation": 0.1, **FLAT_BP, **FLAT_RETRIES},
        ),
    ],
)
def test_a_flat_record_becomes_todays_and_keeps_its_entries(decoder, flat):
    record = stored_by_a_release(decoder, flat).decoder
    assert record == decoder.record()
    assert record.items() >= flat.items()


def test_a_subclass_may_still_give_its_traits_one_by_one():
    class Mine(ecc_jax.Decoder):
        @property
        def needs_sigma(self):
            return True

        def step(self, state):
            return self.advance(state, state.belief, state.memory)

        def describe(self):
            return {"name": "mine"}

    wrapped = ecc_jax.with_osd(Mine(BCH))
    assert (wrapped.needs_sigma, wrapped.reads_signal) == (True, False)
    with pytest.raises(InputError, match="needs the noise level"):
        wrapped([1.0] * 15)
