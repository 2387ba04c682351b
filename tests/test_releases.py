"""What each release stored must still open. Add a folder to formats/ with each new format."""

import dataclasses
import json
import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import pytest

import ecc_jax
from ecc_jax import InputError, Result, classical, codes
from ecc_jax.recipes import shipped
from ecc_jax.releases import documents
from ecc_jax.releases.results import sweep_as_begun, upgraded_result
from ecc_jax.sweeps.sweep import code_record
from ecc_jax.training import loop
from tests.helpers import BCH, BP, ROOT, as_released, counts, exactly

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


@pytest.mark.parametrize(
    ("name", "weights", "attempts"),
    [("bch_63_36", "17d9d1089b0f79eb", 128), ("ldpc_121_80", "9b630e663d7da0d4", 64)],
)
def test_a_sweep_of_a_replaced_decoder_goes_on_with_it(name, weights, attempts):
    replaced = shipped.read_from(shipped.FOLDER / "former", codes.get(name))
    assert replaced.decoder().record().items() >= {("weights", weights), ("attempts", attempts)}

    def goes_on_with(then, now):
        stored = dataclasses.replace(stored_by_a_release(then, {"name": ""}), decoder=then.record())
        return sweep_as_begun(now, stored, "r.json").record()

    for changes in ({}, {"attempts": 5}, {"iterations": 5, "osd_order": 1}):
        ordering = {"osd_ordering": "last"} if "osd_order" in changes else {}
        then, now = replaced.decoder(**changes | ordering), shipped.read(name).decoder(**changes)
        with pytest.warns(UserWarning, match="earlier rule"):
            assert goes_on_with(then, now) == then.record()
    other = ecc_jax.pretrained(name, attempts=5)
    assert goes_on_with(replaced.decoder(), other) == other.record()


def test_only_a_released_sweep_keeps_the_last_ordering_unasked(tmp_path):
    path, last = tmp_path / "r.json", ecc_jax.with_osd(BP, 0, ordering="last")
    exactly(last, 2, 100, output=path)
    with pytest.raises(InputError, match="another decoder"):
        exactly(ecc_jax.with_osd(BP, 0), 2, 200, output=path)
    as_released(path)
    for frames in (200, 300):
        with pytest.warns(UserWarning, match="earlier rule"):
            extended = exactly(ecc_jax.with_osd(BP, 0), 2, frames, output=path)
    assert counts(extended) == counts(exactly(last, 2, 300))


def sends_plainly(key, bits, sigma):
    return 1 - 2.0 * bits


@pytest.mark.parametrize(
    ("decoder", "link", "fault"),
    [
        (ecc_jax.with_retries(BP, 1), {"channel": "bec", "probability": 0.3}, "track of erasures"),
        (classical.near_ml(BCH), {"channel": "bec", "probability": 0.3}, "track of erasures"),
        (classical.hard("polar_8_4_natural"), {"channel": "bec", "probability": 0.3}, "cancel"),
        (ecc_jax.with_retries(ecc_jax.with_retries(BP, 2), 2), {}, "only the outer one"),
        (
            classical.hard(ecc_jax.Code(BCH.parity_check, punctured=[1] + [0] * 14)),
            {"channel": sends_plainly},
            "punctured bits",
        ),
    ],
)
def test_a_sweep_that_a_release_got_wrong_is_kept_and_not_extended(
    tmp_path, monkeypatch, decoder, link, fault
):
    monkeypatch.setattr("ecc_jax.simulation.rounds.simulate", lambda *_: None)
    path = tmp_path / "r.json"
    for _ in range(2):
        ecc_jax.sweep(decoder, output=path, **link)
    as_released(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=fault):
        ecc_jax.sweep(decoder, output=path, **link)
    assert path.read_bytes() == before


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


class Scanning(nn.Module):
    @nn.compact
    def __call__(self, values, checks):
        u = nn.Dense(4)(values[..., None])
        return ecc_jax.nn.selective_scan(u, nn.softplus(u), -jnp.ones((4, 4)), u, u)[..., 0]


def test_a_digest_of_format_2_that_cannot_be_recomputed_extends_with_a_warning(tmp_path):
    pieces, path = ecc_jax.pieces("hamming_7_4", backbone=Scanning), tmp_path / "old.json"
    decoder = pieces.model(pieces.init(jax.random.key(0))).decoder()
    ecc_jax.sweep(decoder, 4, min_frames=64, max_frames=64, output=path)
    stored = json.loads(path.read_text())
    [name] = [name for name in stored["decoder"] if name.endswith("behaviour")]
    del stored["decoder"][name]
    stored["decoder"][name.replace("behaviour", "digest")] = "eb71c0b5f9fed8d9"
    path.write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match="cannot tell whether your decoder is still the same"):
        result = ecc_jax.sweep(decoder, 4, min_frames=128, max_frames=128, output=path)
    assert result.at(4).frames == 128


def test_a_crossmpt_run_of_format_3_keeps_its_native_matrix(tmp_path):
    def planned(**changes):
        return loop.planned("bch_15_7", "paper_crossmpt", changes, tmp_path).blueprint

    assert planned().settings.parity_form == "systematic"
    documents.write_blueprint(tmp_path, planned(parity_form="native"))
    with pytest.warns(UserWarning, match="keeps parity_form=native"):
        assert planned().code == BCH
    assert planned(width=64).settings.parity_form == "systematic"
