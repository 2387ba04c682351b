"""A GPU's kernels, estimates and benchmarks, as far as a CPU can show them."""

import importlib.util
import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from benchmarks import gpu, gpu_row, gpu_stages
from ecc_jax.networks.dropout import NO_DROPOUT
from ecc_jax.networks.kernels.narrow_attention import narrow_attention
from ecc_jax.runtime import devices
from ecc_jax.storage import saving
from ecc_jax.training import soap
from experiments.support import ahead, cycles
from tests.helpers import few, finish, start, thorough

FULL = ["full_ddecc", "full_eccm", "full_recct", "full_eccfm", "full_sbecc", "full_crossmpt"]
"""The last three are CrossMPTs, whose scores are not square."""


def test_its_attention_has_the_values_and_gradients_of_the_definition():
    random = np.random.default_rng(0)
    inputs = [np.float32(random.normal(size=(2, 4, tokens, 3))) for tokens in (5, 6, 6)]
    mask = random.random((5, 6)) < 0.5
    mask[0] = False

    def defined(queries, keys, values):
        scores = jnp.where(mask, jnp.einsum("hdqf,hdkf->hfqk", queries, keys), -1e9)
        return jnp.einsum("hfqk,hdkf->hdqf", jax.nn.softmax(scores), values)

    def outcome(attend):
        return jax.jit(jax.value_and_grad(lambda x: jnp.sin(attend(*x)).sum()))(inputs)

    found = outcome(lambda *heads: narrow_attention(*heads, mask, NO_DROPOUT)), outcome(defined)
    for ours, wanted in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(ours, wanted, atol=1e-5)


def test_its_soft_syndrome_has_the_values_and_gradients_of_the_definition_and_no_scatter():
    code = ecc_jax.codes.get("polar_64_48")
    llr = np.float32(np.random.default_rng(0).normal(6, 3, (4, code.n)))

    def defined(llr):
        signs = jnp.where(code.parity_check == 1, jnp.tanh(llr / 2)[:, None], 1)
        return -jnp.log((1 + signs.prod(-1)) / 2).mean(-1).sum()

    ours = jax.jit(jax.value_and_grad(lambda llr: ecc_jax.nn.soft_syndrome(code, llr).sum()))
    with devices.targeting("cuda"):
        assert "stablehlo.scatter" not in ours.lower(llr).as_text()
        found = ours(llr)
    for each, wanted in zip(found, jax.jit(jax.value_and_grad(defined))(llr), strict=True):
        np.testing.assert_allclose(each, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("preset", few(FULL, 0, 1))
def test_its_activations_are_bfloat16_and_its_step_has_no_scatter(preset):
    with devices.targeting("cuda"):
        pieces = ecc_jax.pieces("bch_15_7", preset=preset, num_layers=2, optimizer="adam")
        weights = jax.eval_shape(pieces.init, jax.random.key(0))
        loss = jax.eval_shape(lambda w: pieces.loss(w, pieces.batch(jax.random.key(0))), weights)
    text = ahead.lower_training(pieces.network, devices.mesh(1), "cuda").as_text()
    assert {leaf.dtype.name for leaf in jax.tree.leaves((weights, loss))} == {"float32"}
    assert "stablehlo.scatter" not in text
    scores = re.findall(r"dot_general.*-> tensor<\d+x\d+x23x23x(\w+)>", text)
    assert set(scores) == (set() if preset in FULL[3:] else {"bf16"})
    assert not re.search(r"stablehlo.reduce\(.*stablehlo.add.*x23x23xbf16>", text)


def test_soap_takes_large_qrs_one_at_a_time_there():
    optimizer, weights = soap.scale_by_soap(), [jnp.ones((512, 128))] * 3
    with devices.targeting("cuda"):
        text = str(jax.make_jaxpr(optimizer.update)(weights, optimizer.init(weights)))
    assert set(re.findall(r"f32\[([\d,]+)\] \S+ = qr", text)) == {"512,512", "3,128,128"}


def test_its_checkpoints_do_not_hold_the_loop(tmp_path):
    went_on, seen = threading.Event(), []
    with devices.targeting("cuda"), saving.saver(tmp_path / "lock", "run") as saver:
        saver.save("state", lambda: seen.append(went_on.wait(30)))
        went_on.set()
    assert seen == [True]


COMPILED = """
%turn (a: s32[]) -> s32[] {
  %x = bf16[1000,1000]{1,0} parameter(0)
  %f = (f32[1000,1000]{1,0}, pred[1000]) fusion(%x, %x), kind=kLoop, calls=%unused
}
%refresh (a: s32[]) -> s32[] {
  %y = f32[10] parameter(0)
  %q = f32[10] custom-call(%y), metadata={op_name="jit(s)/cond/geqrf"}
}
%unknown (a: s32[]) -> pred[] {
  ROOT %a = pred[] parameter(0)
}
%step (a: s32[]) -> s32[] {
  %w = (s32[]) while(%a), condition=%unknown, body=%turn, backend_config={"known_trip_count":{"n":"500"}}
  %c = (s32[]) conditional(%w), branch_computations={%refresh}
  %one = s32[] fusion(%w), kind=kLoop, calls=%unused
}
ENTRY %main (a: s32[]) -> s32[] {
  %loop = (s32[]) while(%a), condition=%unknown, body=%step
}
"""  # noqa: E501


def test_compile_for_h100_adds_up_each_kernels_inputs_and_outputs(run, monkeypatch):
    cost = ahead.Cost(0, 2**20, cycles.kernels(COMPILED, 1000, 2000))
    monkeypatch.setattr(ahead, "without_the_chips", lambda: None)
    monkeypatch.setattr(ahead, "mesh_of", lambda topology: devices.mesh(1))
    monkeypatch.setattr(ahead, "_lower", lambda *_: None)
    monkeypatch.setattr(ahead, "cost", lambda *_: cost)
    flags = "--code=hamming_7_4", "--num_layers=1", "--steps=1200000", "--compile_for=h100"
    output = run("train", "--preset=full_crossmpt", *flags)
    for words in ("501 kernels, 3.00 GB a step", "in bfloat16", "take 1.00 hours", "1 calls of"):
        assert words in output
    assert "estimates, not measurements" in output


@thorough
@pytest.mark.skipif(not importlib.util.find_spec("jax_plugins"), reason="needs the h100 extra")
def test_a_full_size_step_moves_at_most_four_and_a_half_gigabytes():
    flags = "--preset=full_ddecc", "--optimizer=adam", "--batch_size=128", "--compile_for=h100"
    output, _ = finish(start("train", *flags))
    assert float(re.search(r"([\d.]+) GB a step", output)[1]) <= 4.5


def test_the_gpu_benchmark_reports_a_stage_and_names_one_that_found_no_time(tmp_path, monkeypatch):
    launch = gpu._launched
    monkeypatch.setattr(
        gpu, "_launched", lambda name, *rest: launch(name, *rest[:-1], 300 * (name == "ours"))
    )
    assert gpu.main(["--short", "--stages=ours,check", f"--output={tmp_path}"]) == 1
    report = (tmp_path / "report.md").read_text()
    assert re.search(r"\| ours .*\| [\d,]+ \| [\d,]+ \| \d+ \| cpu", report)
    assert "check found no time left" in report
    assert ecc_jax.load(tmp_path / "model.npz").step == gpu_stages.SHORT.steps
    assert gpu.main(["--short", f"--output={tmp_path}"]) == 2


@pytest.mark.parametrize("name", few(["flax", "torch"], 0))
def test_the_peers_of_the_gpu_benchmark_run(name, tmp_path):
    if name == "torch":
        pytest.importorskip("torch")
    found = gpu_stages.measured(name, tmp_path, gpu_stages.SHORT)
    assert min(found["training"], found["sweep"]) > 0


def test_a_row_is_trained_saved_and_set_beside_the_published_one(tmp_path):
    flags = "--preset=full_sbecc", "--code=bch_63_51", "--minutes=0.02", f"--output={tmp_path}"
    assert gpu_row.main(["--short", *flags]) == 0
    assert re.search(r"SB-ECC N=6 d=128.*6\.19", (tmp_path / "row.md").read_text())
    assert ecc_jax.load(tmp_path / "model.npz").settings.minutes == 0.02
    assert len(list(tmp_path.iterdir())) <= 8
