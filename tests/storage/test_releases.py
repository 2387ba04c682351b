"""What each release stored must still open. Add a folder to formats/ with each new format."""

import dataclasses
import json
import shutil
import tarfile

import pytest

import ecc_jax
from ecc_jax import InputError, Result, classical
from ecc_jax.models import shipped
from ecc_jax.simulation.sweep import code_record
from ecc_jax.storage import documents, migrations
from ecc_jax.training import step
from tests.helpers import BCH, BP, ROOT, THOROUGH
from tests.storage import store_fixtures

FOLDERS = sorted((ROOT / "tests/formats").glob("[0-9]"))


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
    resumed = ecc_jax.train(
        stored.code, copy, **dataclasses.asdict(stored.settings), accept_changes=True
    )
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
    return Result.from_json(migrations.upgraded(document | {"format": 2}))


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


@pytest.fixture(
    scope="module",
    params=sorted((ROOT / "tests/formats").glob("*.tar.xz")),
    ids=lambda path: path.name[0],
)
def archive(request, tmp_path_factory):
    """What store_fixtures.py made with a release."""
    folder = tmp_path_factory.mktemp(f"format{request.param.name[0]}_")
    with tarfile.open(request.param) as stream:
        stream.extractall(folder, filter="data")
    return folder


def opened(path):
    return ecc_jax.load(path, backbone=store_fixtures.Mine if path.name == "own" else None)


def test_every_stored_model_has_its_weights_and_makes_its_decisions(archive):
    facts = json.loads((archive / "facts").read_text())
    # The short form takes every third, from another place in each release.
    for name in list(facts) if THOROUGH else list(facts)[int(archive.name[6]) % 3 :: 3]:
        assert store_fixtures.facts_of(opened(archive / name)) == facts[name], name


def test_every_stored_result_has_its_counts(archive):
    paths = [path for path in archive.rglob("*.json") if path.name != "settings.json"]
    assert len(paths) >= 4
    for path in paths:
        [written], [point] = json.loads(path.read_text())["points"], Result.load(path).points
        assert (point.frames, point.bit_errors) == (written["frames"], written["bit_errors"])
        assert point.ber.reported == pytest.approx(written["ber"])
    wrapped = Result.load(archive / "wrapped.json").decoder
    assert ecc_jax.make_decoder("bch_15_7", wrapped).record() == wrapped


def test_a_finished_grid_or_table_of_a_release_is_not_trained_again(archive, run, monkeypatch):
    monkeypatch.setattr(step, "compiled_steps", None)
    before = sorted(archive.rglob("*/checkpoints/*"))
    if (archive / "grid").exists():
        grid = ecc_jax.grid(store_fixtures.CODE, archive / "grid", **store_fixtures.GRID)
        assert [each.model.step for each in grid.runs] == [3, 3]
        assert "quickstart" in run("table", *store_fixtures.TABLE, f"--workdir={archive}/table")
    assert sorted(archive.rglob("*/checkpoints/*")) == before


def test_best_weights_and_cards_of_the_first_layouts_open():
    best = documents.read_model(ROOT / "tests/formats/3/best.npz")
    assert ecc_jax.load(ROOT / "tests/formats/3").step == best.document["step"]
    card = ecc_jax.load(shipped.path_of("bch_31_16", None))
    assert card.decoder().record() == ecc_jax.pretrained("bch_31_16").record()
