"""What can be shown about TPUs and GPUs without one."""

import functools
import math
import re
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import ecc_jax
from ecc_jax import classical
from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import pool_of
from ecc_jax.methods import building
from ecc_jax.methods.batches import draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.networks import layers
from ecc_jax.runtime import devices
from ecc_jax.simulation import counting
from experiments.support import ahead, cycles, device_checks, forecast
from tests.helpers import (
    PAPERS,
    THOROUGH,
    case_of,
    counts,
    exactly,
    few,
    planned,
    random_model,
    transmit,
)

CLASSICAL = {
    "bp": classical.bp("ldpc_49_24"),
    "layered": classical.bp("ldpc_49_24", schedule="layered"),
    "osd": classical.osd("bch_63_45"),
    "ml": classical.ml("bch_31_16"),
    "bm": classical.berlekamp_massey("bch_63_45"),
    "scl": classical.scl("polar_32_12_crc4"),
    "wrapped": ecc_jax.with_osd(ecc_jax.with_retries(classical.bp("bch_31_16"))),
}


def inexact_products(lowered):
    """The source locations of the matmuls that may run at reduced precision."""
    text = lowered.as_text(debug_info=True)
    assert not re.search(
        r"callback|infeed|outfeed|stablehlo\.(send|recv)",
        text.partition("\n#loc")[0] + "".join(re.findall(r"custom_call @\w+", text)),
    )
    names = dict(re.findall(r'(?m)^(#loc\d+) = loc\("([^"]*)"', text))
    products = re.findall(r"(?m)stablehlo\.(?:dot|convolution).*$", text)
    assert any("HIGHEST" in line for line in products)
    return [
        names[re.search(r"#loc\d+", line)[0]]
        for line in products
        if "[HIGHEST, HIGHEST]" not in line and "xi32>" not in line.rpartition("->")[2]
    ]


@pytest.mark.parametrize("platform", few(["tpu", "cuda"], 0))
@pytest.mark.parametrize("name", CLASSICAL)
def test_classical_sweeps_are_exact_and_stay_on_the_device(name, platform):
    link = Link(stratified=name == "osd")
    assert not inexact_products(ahead.lower_sweep(CLASSICAL[name], link, devices.mesh(), platform))


@pytest.mark.parametrize("preset", PAPERS if THOROUGH else ["paper_ddecc", "paper_eccm"])
def test_in_paper_presets_only_the_network_may_round(preset):
    network = case_of(f"--preset={preset}", *([] if THOROUGH else ["--num_layers=2"])).network
    decoder = ecc_jax.Model(network, ecc_jax.models.model.weight_shapes(network), 0).decoder()
    for lowered in (
        ahead.lower_training(network, devices.mesh(), "cuda"),
        ahead.lower_sweep(decoder, Link(), devices.mesh(), "cuda"),
    ):
        rounding = inexact_products(lowered)
        assert rounding
        assert all("Network" in name for name in rounding)


@pytest.mark.parametrize(
    "settings",
    few(
        [
            {"backbone": "crossmpt", "attention_dropout": 0.3, "num_layers": 1},
            {"backbone": "ecct", "method": "ddecc", "compute_dtype": "bfloat16"},
            {"backbone": "eccm", "scan_mask": "lines"},
            {"backbone": "aecct", "width": 16},
            {"backbone": "mlp", "method": "sbecc"},
        ],
        0,
    ),
    ids=lambda settings: settings["backbone"],
)
def test_an_accelerators_forms_give_a_cpus_loss_and_gradient(settings, monkeypatch):
    def rounded(left, right, axes=1):
        left, right = (jax.lax.reduce_precision(part, 8, 7) for part in (left, right))
        return jnp.tensordot(left, right, axes)

    # A CPU has no bfloat16 matmul over two axes, which an accelerator's gradient takes.
    monkeypatch.setattr(layers, "_rounded", rounded)
    model = random_model("hamming_7_4", **settings)
    network, keys = model.network, jax.random.split(jax.random.key(0), 8)

    def loss(weights):
        weights = network.in_training(weights, None, keys)
        return building.losses(BoundNetwork(network, weights), draw(network.config, keys)).sum()

    found = []
    for platform in ("cpu", "tpu", "gpu"):
        with devices.targeting(platform):
            found.append(ravel_pytree(jax.jit(jax.value_and_grad(loss))(model.weights))[0])
    errors = np.linalg.norm(found[0] - np.array(found[1:]), axis=1) / np.linalg.norm(found[0])
    assert (errors < ([0.01, 0.05] if "compute_dtype" in settings else 1e-5)).all()


@pytest.mark.parametrize(
    ("decoder", "options"),
    few(
        [
            (classical.bp("bch_63_45", 9), {"channel": "bec"}),  # which no rounding can tip
            (classical.berlekamp_massey("bch_63_45"), {}),
            (classical.bp("ldpc_49_24", 9, check_rule="offset_min_sum"), {"channel": "rayleigh"}),
            (classical.osd("bch_15_7"), {"estimator": "stratified"}),
            (ecc_jax.with_retries(classical.bp("nr_ldpc_60_30", 3), 2, perturbation=0.2), {}),
        ],
        0,
    ),
)
def test_an_accelerators_sweep_counts_as_a_cpus(decoder, options, monkeypatch):
    axis = {"probability": [0.2, 0.1, 0.01]} if "bec" in options.values() else {}
    measure = functools.partial(
        exactly, decoder, None if axis else [1, 3, 7], 3001, **axis | options
    )
    expected = counts(measure())
    # Several chunks, each of several rows of the queue, at a size that a CPU can afford.
    monkeypatch.setattr(counting, "chunk_size", lambda decoder: 1500)
    monkeypatch.setattr(devices, "lanes_for", lambda *_, **__: 64)
    with devices.targeting("tpu"):
        assert counts(measure()) == expected


def test_an_accelerators_sweep_takes_no_index_for_each_frame_drawn():
    decoder = classical.bp("ldpc_121_80")
    text = ahead.lower_sweep(decoder, Link(), devices.mesh(), "tpu").as_text()
    pattern = r'(?s)"stablehlo\.(?:gather|scatter)".*?: \(tensor<[^>]*>, tensor<([\dx]*)i32>'
    sizes = [math.prod(map(int, shape.split("x")[:-1])) for shape in re.findall(pattern, text)]
    with devices.targeting("tpu"):
        assert 0 < max(sizes) <= pool_of(decoder).size < counting.chunk_size(decoder)


COMPILED = """
%more (a: s32[]) -> pred[] {
  %a = (s32[]) parameter(0)
  %i = s32[] get-tuple-element(%a), index=0
  %three = s32[] constant(3)
  ROOT %less = pred[] compare(%i, %three), direction=LT
}
%layer (a: s32[]) -> s32[] {
  %f = f32[8,4] fusion(%a), metadata={op_name="jit(s)/blocks_1/mul"}, {"estimated_cycles":"100"}
  %g = f32[8] gather(%f), metadata={op_name="jit(s)/gather"}
}
%unknown (a: s32[]) -> pred[] {
  ROOT %a = pred[] parameter(0)
}
%step (a: s32[]) -> s32[] {
  %w = (s32[]) while(%a), condition=%more, body=%layer
  %d = f32[8] fusion(%w), metadata={op_name="jit(s)/drawing/add"}, {"estimated_cycles":"20"}
}
ENTRY %main (a: s32[]) -> s32[] {
  %once = f32[8] fusion(%a), {"estimated_cycles":"7000"}
  %loop = (s32[]) while(%a), condition=%unknown, body=%step
}
"""


def test_compile_for_sums_the_estimates_of_one_step(run, monkeypatch):
    cost = ahead.Cost(1.97e14 / 1.5e9 * 32, 2**20, cycles.operations(COMPILED))
    monkeypatch.setattr(ahead, "without_the_chips", lambda: None)
    monkeypatch.setattr(ahead, "mesh_of", lambda topology: devices.mesh())
    monkeypatch.setattr(ahead, "_lower", lambda *_: None)
    monkeypatch.setattr(ahead, "cost", lambda *_: cost)
    monkeypatch.setitem(forecast.CHIPS, "cpu", forecast.CHIPS["TPU v5 lite"])
    flags = "--compile_for=v5e:2x4", "--steps=1687500000"
    output = run("train", "--code=hamming_7_4", "--backbone=mlp", *flags)
    for line in ("320 cycles a step", "10.0% of peak", "take 0.10 hours", "blocks/mul 94%"):
        assert line in output
    for line in ("3 operations carry no estimate: 3 gather", "drawing 20", "compiler's estimates"):
        assert line in output
    flags += "--experiment=sbecc/sigma", "--codes=hamming_7_4", "--seeds=0", "--dry_run"
    # Its two runs take 6 minutes each, and go side by side.
    assert "last training ends after 6.0 minutes" in run("reproduce", *flags)


def test_a_topology_is_described_once_since_its_programs_are_cached_by_their_chips(monkeypatch):
    describe = mock.Mock(return_value=mock.Mock(devices=jax.devices()))
    monkeypatch.setattr("jax.experimental.topologies.get_topology_desc", describe)
    assert ahead.mesh_of("a stand-in") == ahead.mesh_of("a stand-in")
    assert describe.call_count == 1


def test_blocks_that_take_some_lanes_at_a_time_are_charged_for_those(monkeypatch):
    network = planned("hamming_7_4", None, {"backbone": "eccm"})
    with devices.targeting("tpu"):
        frames = network.lanes
    costs = (1, 10**9), (2, 8 * frames * 3), (3, frames * 40)
    operations = [cycles.Operation("dot", "", 2, count, 1, depth) for depth, count in costs]
    monkeypatch.setattr(ahead, "mesh_of", lambda topology: devices.mesh())
    monkeypatch.setattr(ahead, "_lower", lambda *_: None)
    monkeypatch.setattr(ahead, "cost", lambda *_: ahead.Cost(0, 0, operations))
    assert forecast.call_in_a_sweep(network, "v5e:2x4") == (43, frames, 0)


def test_check_passes_and_leaves_the_workdir_as_it_was(run, tmp_path):
    (tmp_path / "theirs").write_text("kept")
    output = run("check", "--workdir=.", *["--notiming"] * (not THOROUGH))
    assert output.count("\nok ") == 5 + 3 * THOROUGH
    assert [path.name for path in tmp_path.iterdir()] == ["theirs"]


def test_check_fails_when_an_exact_matmul_is_rounded(run, monkeypatch):
    def rounded(left, right, **_):
        left, right = (jax.lax.reduce_precision(part, 8, 7) for part in (left, right))
        return jax.lax.reduce_precision(jnp.dot(left, right), 8, 7)

    monkeypatch.setattr(jnp, "matmul", rounded)
    for name in ("forms", "counts", "training"):
        monkeypatch.setattr(device_checks, name, lambda *_: "skipped")
    assert "failed: exact syndromes, exact rankings" in run("check", "--notiming", status=1)


WITHOUT_THE_PACKAGE = """
import sys, jax, numpy as np
sys.modules["ecc_jax"] = sys.modules["flax"] = None
signal = np.load("signal.npy")
for name in sys.argv[1:]:
    decoder = jax.export.deserialize(bytearray(open(name, "rb").read()))
    parts = [decoder.call(part, np.float32(0.7)) for part in (signal[:1], signal[1:])]
    np.save(name, np.concatenate(parts))
"""


def test_exported_decoders_run_alone_with_any_batch_size(tmp_path, workdir, run):
    trained = ecc_jax.load(workdir)
    decoders = {
        "direct": trained.decoder(),
        "ddecc": random_model(trained.code, method="ddecc", num_layers=1).decoder(),
        "eccm": ecc_jax.with_retries(random_model("bch_7_4", backbone="eccm").decoder(), 4),
    }
    if not THOROUGH:
        del decoders["ddecc"]
    signal = transmit(trained.code, 2, 100)[1]
    np.save("signal.npy", signal)
    run("export", f"--decoder={workdir}", "--output=direct")
    for name in list(decoders)[1:]:
        ecc_jax.export(decoders[name], name)
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PACKAGE, *decoders], check=True)
    for name, decoder in decoders.items():
        assert np.array_equal(np.load(f"{name}.npy"), ecc_jax.decode(decoder, signal).bits), name


def test_a_tpus_pool_fits_its_fast_memory_and_check_names_a_better_size():
    cases = [
        ("paper_ddecc", "bch_63_45"),
        ("paper_eccm", "bch_63_45"),
        ("paper_ddecc", "ldpc_121_80"),
        ("paper_eccm", "ldpc_121_80"),
    ]
    networks = [planned(code, preset, {}) for preset, code in cases]
    with devices.targeting("tpu"):
        assert [network.lanes for network in networks] == [128, 128, 64, 64]
    assert device_checks.advice("lanes", 64, float).endswith("set --lanes=128")
    assert "--" not in device_checks.advice("lanes", 64, lambda size: 1000 + size)
