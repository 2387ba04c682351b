"""One set of weights for several codes, and for codes that it never saw."""

import signal
import time
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import ecc_jax
from benchmarks import any_code
from ecc_jax import Code, InputError, Result, codes
from ecc_jax.config import presets
from ecc_jax.methods import METHODS
from ecc_jax.models import shipped
from ecc_jax.networks import ECCT
from ecc_jax.networks.network import weight_shapes
from ecc_jax.storage import checkpoints
from tests.helpers import (
    BCH,
    as_flags,
    exactly,
    few,
    finish,
    planned,
    random_model,
    same_weights,
    start,
    thorough,
    transmit,
)

CODES = ["hamming_7_4", "bch_15_11"]
SHARED = {
    "backbone": "crossmpt",
    "embedding": "shared",
    "num_layers": 1,
    "width": 8,
    "num_heads": 2,
}
RUN = SHARED | {"steps": 300, "batch_size": 16, "learning_rate": 0.02, "checkpoint_every": 100}
KINDS = [
    {"method": method} | network
    for network in ({"backbone": "ecct", "embedding": "shared"}, SHARED, {"backbone": "fecct"})
    for method in METHODS
]


@pytest.mark.parametrize("kind", few(KINDS, 1, 6, 11))
def test_no_weight_depends_on_the_code(kind):
    one, other = (planned(code, None, kind | {"num_layers": 1}) for code in CODES)
    assert weight_shapes(one) == weight_shapes(other)


@pytest.mark.parametrize("kind", few(KINDS, 5, 10))
def test_permuting_h_permutes_the_decisions(kind):
    random, model = np.random.default_rng(0), random_model(BCH, scale=0.6, **kind)
    rows, columns = random.permutation(BCH.m), random.permutation(BCH.n)
    permuted = model.for_code(Code(BCH.parity_check[rows][:, columns]))
    _, received = transmit(BCH, 2, 200)
    before, after = model.decoder()(received, 0.7), permuted.decoder()(received[:, columns], 0.7)
    assert np.array_equal(before.bits[:, columns], after.bits)
    assert np.array_equal(before.steps, after.steps)
    np.testing.assert_allclose(before.belief[:, columns], after.belief, 1e-2, 1e-2)
    assert not np.allclose(before.belief, after.belief, 1e-2, 1e-2)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    watched = {"held_out": [BCH], "validate_every": 300, "validation_frames": 500}
    return folder, ecc_jax.train(CODES, folder, **RUN, **watched)


def test_it_learns_its_codes_and_says_whether_it_saw_one(trained):
    _, model = trained
    row = model.metrics[-1]
    assert row["validation_ber"] == pytest.approx(
        np.mean([row[f"validation_ber_{it}"] for it in CODES])
    )
    assert 0 < row["held_out_ber_bch_15_7"] < 0.1
    decoders = model.for_code(CODES[1]).decoder(), ecc_jax.classical.hard(CODES[1])
    result, hard = (exactly(decoder, 4, 4000) for decoder in decoders)
    assert result.at(4).ber.high < hard.at(4).ber.low
    assert result.decoder["trained_on_this_code"] is True
    assert model.for_code(BCH).decoder().record()["trained_on_this_code"] is False


def test_commands_take_the_code_and_a_saved_model_stands_for_its_workdir(trained, run):
    folder, model = trained
    model.save("model.npz")
    assert same_weights(ecc_jax.load("model.npz"), ecc_jax.load(folder))
    assert ecc_jax.load("model.npz").codes == model.codes
    sweep = "--ebn0=4", "--max_frames=500"
    assert "give one of those" in run("evaluate", "--decoder=model.npz", status=2)
    assert "an unseen code on bch_15_7" in run(
        "evaluate", "--decoder=model.npz", "--code=bch_15_7", *sweep
    )
    flags = "--codes=hamming_7_4,bch_15_11", *as_flags(RUN), f"--workdir={folder}", *sweep
    assert "a result for each code" in run("train", *flags)
    assert Result.load(folder / "result,code=bch_15_11.json").label.endswith("a seen code")
    assert "the codes hamming_7_4, bch_15_11" in run(
        "train", *flags, "--codes=hamming_7_4", status=2
    )
    with pytest.raises(InputError, match="exists"):
        model.save("model.npz")
    Path("cut.npz").write_bytes(Path("model.npz").read_bytes()[:-99])
    assert "neither a workdir nor" in run("evaluate", "--decoder=cut.npz", status=2)


def test_a_run_on_another_code_starts_from_it_and_remembers_what_it_saw(trained, tmp_path):
    _, model = trained
    model.save(source := tmp_path / "model.npz")
    tuned = ecc_jax.train(
        BCH, tmp_path / "w", start_from=source, steps=1, learning_rate=1e-9, batch_size=2
    )
    chex.assert_trees_all_close(tuned.weights, model.weights, atol=1e-6)
    assert ecc_jax.load(tmp_path / "w").trained_on == model.trained_on | {BCH.codeword_fingerprint}


class WithPositions(ECCT):
    def setup(self):
        super().setup()
        self.extra = self.param("extra", jax.nn.initializers.zeros, (self.code.n, 1))

    def read(self, tokens):
        return super().read(tokens) + self.extra


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"embedding": "own"}, "belong to one H"),
        ({"backbone": "eccm"}, "embedding applies only to ecct, crossmpt"),
        ({"head": "dense"}, "a weight for each bit"),
        ({"backbone": WithPositions}, "shapes depend on the code"),
        ({"held_out": [BCH]}, "need a validate_every"),
        (
            {"held_out": [Code(codes.get("bch_15_11").parity_check)], "validate_every": 5},
            "not held out",
        ),
    ],
)
def test_what_cannot_serve_several_codes_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        ecc_jax.train(CODES, tmp_path / "w", **RUN | changes)
    assert not (tmp_path / "w").exists()


@thorough
def test_a_grid_and_a_table_have_a_row_for_each_code(run):
    grid = ecc_jax.grid(CODES, seeds=[0, 1], sweep={"ebn0_db": 4, "max_frames": 500}, **RUN)
    assert [each.result.code["name"] for each in grid.runs] == CODES * 2
    Path("shared.cfg").write_text("\n".join(as_flags(RUN)))
    cells = "--codes=hamming_7_4+bch_15_11", "--decoders=hard,shared.cfg", "--seeds=0,1"
    output = run("table", *cells, "--workdir=t", "--ebn0=4", "--max_frames=500")
    assert output.count("bch_15_11 ") == 3
    assert same_weights(ecc_jax.load("t/hamming_7_4+bch_15_11/shared,seed=1"), grid.runs[-1].model)


@thorough
def test_a_kill_changes_nothing_and_more_devices_only_the_rounding(tmp_path):
    settings = RUN | {"steps": 600, "learning_rate": 1e-4, "checkpoint_every": 20}
    flags = f"--codes={','.join(CODES)}", *as_flags(settings), "--noevaluate"
    process = start("train", *flags, f"--workdir={tmp_path}/killed")
    while not checkpoints.saved_steps(tmp_path / "killed"):
        time.sleep(0.02)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert max(checkpoints.saved_steps(tmp_path / "killed")) < 600
    for name, count in (("killed", 1), ("calm", 1), ("eight", 8)):
        finish(start("train", *flags, f"--workdir={tmp_path}/{name}", devices=count))
    killed, calm, eight = (ecc_jax.load(tmp_path / name) for name in ("killed", "calm", "eight"))
    assert same_weights(killed, calm)
    _, received = transmit(codes.get(CODES[0]), 2, 100)
    beliefs = (each.decoder()(received).belief for each in (calm, eight))
    np.testing.assert_allclose(*beliefs, atol=1e-3)


def test_the_shipped_model_is_its_preset_and_never_saw_the_codes_of_its_table():
    config = planned(None, "any_code", {}).config
    model = shipped.read("ldpc_49_24", "any_code")
    assert not model.settings.differences(config.settings)
    assert model.options == presets.decoding("any_code")
    assert model.trained_on == {code.codeword_fingerprint for code in config.codes}
    for name in few(any_code.HELD_OUT, 2):
        record = ecc_jax.pretrained(name, "any_code").record()
        assert record == Result.load(any_code.RESULTS / f"{name}.json").decoder
        assert record["trained_on_this_code"] is False


@thorough
def test_the_shipped_model_finds_light_checks_for_a_dense_file_and_beats_bp_on_that_file(run):
    code, random = codes.get("bch_31_21"), np.random.default_rng(0)
    mixing = np.tril(random.integers(0, 2, (code.m, code.m)), -1) + np.eye(code.m, dtype=int)
    dense = Code((mixing @ code.parity_check % 2)[:, random.permutation(code.n)])
    codes.write_alist(dense, "mine.alist")
    flags = "--code=mine.alist", "--ebn0=4", "--min_frames=1500", "--max_frames=1500"
    output = run("evaluate", "--decoder=pretrained:any_code", *flags, "--output=ours.json")
    assert "an unseen code" in output
    assert "light checks" in output
    ours, bp = Result.load("ours.json"), exactly(ecc_jax.classical.bp(dense), 4, 1500)
    assert ours.at(4).ber.high < bp.at(4).ber.low
