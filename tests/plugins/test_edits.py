"""Stored work goes on only where a user's part is known to be the same."""

import itertools
import json
import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import pytest

import ecc_jax
from ecc_jax import InputError, channels
from ecc_jax.methods import DDECC, Direct
from ecc_jax.plugins import sources
from tests.helpers import exactly, same_weights, snapshot

SHORT = {"steps": 2, "batch_size": 4}
MLP = SHORT | {"backbone": "mlp", "num_layers": 1, "width": 4}


def module(spread=0.1, is_frozen=False, slope=0.0):
    class Mine(nn.Module):
        @nn.compact
        def __call__(self, values, checks):
            inputs = jnp.concatenate([values, checks], -1)
            hidden = nn.Dense(4, kernel_init=nn.initializers.normal(spread))(inputs)
            hidden = jax.lax.stop_gradient(hidden) if is_frozen else hidden
            return nn.Dense(values.shape[-1])(nn.leaky_relu(hidden, slope))

    return Mine


def method(threshold=0.0, ceiling=1e6):
    class Sure(DDECC):
        def predicted_noise(self, network, signal):
            logits = network(*self.inputs(signal, None))
            return signal - channels.modulate((signal < 0) != (logits > threshold))

        def loss_terms(self, network, batch):
            terms = super().loss_terms(network, batch)
            return {name: jnp.minimum(term, ceiling) for name, term in terms.items()}

    return Sure


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edits")
    ecc_jax.train("hamming_7_4", folder / "backbone", backbone=module(), **SHORT)
    ecc_jax.train("hamming_7_4", folder / "method", method=method(), **MLP)
    return folder


def trained_again(folder, **changes):
    usual = SHORT if "backbone" in changes else MLP
    return ecc_jax.train("hamming_7_4", folder, **usual | changes)


@pytest.mark.parametrize(
    ("kind", "edited"),
    [
        ("backbone", module(spread=2.0)),
        ("backbone", module(is_frozen=True)),
        ("backbone", module(slope=1e-6)),
        ("method", method(threshold=40.0)),
        ("method", method(ceiling=1e5)),
    ],
    ids=["start", "gradient", "a hair's slope", "a threshold", "a clip that no sample reaches"],
)
def test_an_edit_that_outputs_need_not_show_is_refused(runs, kind, edited):
    before = snapshot(runs / kind)
    with pytest.raises(InputError, match=r"has changed since.*--accept_changes"):
        trained_again(runs / kind, **{kind: edited})
    assert snapshot(runs / kind) == before


def test_the_same_part_goes_on_and_an_accepted_one_is_the_same_from_then_on(runs, tmp_path):
    copy = shutil.copytree(runs / "backbone", tmp_path / "run")
    first = trained_again(copy, backbone=module())
    accepted = trained_again(copy, backbone=module(spread=2.0), accept_changes=True)
    assert same_weights(first, accepted)
    assert same_weights(first, trained_again(copy, backbone=module(spread=2.0)))


def test_loading_minds_the_decoder_and_not_the_training(runs):
    assert ecc_jax.load(runs / "method", method=method(ceiling=1.0)).step == 2
    with pytest.raises(InputError, match="--accept_changes"):
        ecc_jax.load(runs / "method", method=method(threshold=1.0))
    assert ecc_jax.load(runs / "method", method=method(threshold=1.0), accept_changes=True)


def test_under_other_libraries_the_source_decides(runs, tmp_path):
    copy = shutil.copytree(runs / "backbone", tmp_path / "run")
    document = json.loads((copy / "settings.json").read_text())
    digests = {name: "00000000-other" for name in document if name.endswith("digest")}
    assert len(digests) == 2
    (copy / "settings.json").write_text(json.dumps(document | digests))
    assert ecc_jax.load(copy, backbone=module()).step == 2
    assert trained_again(copy, backbone=module()).step == 2
    with pytest.raises(InputError, match="--accept_changes"):
        ecc_jax.load(copy, backbone=module(slope=0.1))


def test_the_frames_of_an_edited_decoder_are_never_added_to_the_others(tmp_path):
    def decoder(limit):
        return lambda llr: jnp.where(jnp.abs(llr) > limit, -llr, llr)

    options = {"code": "hamming_7_4", "output": tmp_path / "r.json"}
    exactly(decoder(500.0), 2, 100, **options)
    assert exactly(decoder(500.0), 2, 200, **options).at(2).frames == 200
    before = options["output"].read_bytes()
    with pytest.raises(InputError, match="--accept_changes"):
        exactly(decoder(600.0), 2, 300, **options)
    assert exactly(decoder(600.0), 2, 50, **options, accept_changes=True).at(2).frames == 50
    assert (tmp_path / "r.json.before_edit_1").read_bytes() == before


def test_decoding_needs_no_loss(tmp_path):
    (file := tmp_path / "weight.txt").write_text("2")

    class Weighted(Direct):
        def loss_terms(self, network, batch):
            return {"flips": float(file.read_text()) * super().loss_terms(network, batch)["flips"]}

    ecc_jax.train("hamming_7_4", tmp_path / "run", method=Weighted, **MLP)
    file.unlink()
    decoder = ecc_jax.load(tmp_path / "run", method=Weighted).decoder()
    assert exactly(decoder, 4, 10).at(4).frames == 10


@pytest.mark.parametrize(
    ("parent", "kind", "hook", "meant"),
    [
        (DDECC, "method", "step_lenght", "step_length"),
        (Direct, "method", "loss_term", "loss_terms"),
        (ecc_jax.networks.ECCT, "backbone", "embedd", "embed"),
    ],
)
def test_a_hook_that_nothing_calls_is_refused(parent, kind, hook, meant):
    with pytest.raises(InputError, match=f"{hook}.*{meant}"):
        ecc_jax.pieces("hamming_7_4", **{kind: type("Mine", (parent,), {hook: lambda self: 0})})


def test_the_source_of_a_part_leaves_out_the_installed_libraries_that_it_calls():
    def helper(values):
        return 2 * values

    def part(values, check=pytest.approx):
        return helper(values) == check(values)

    assert helper in (found := list(sources.reached(part)))
    assert len(found) < 10
    assert len(list(itertools.islice(sources.reached(pytest.approx), 50))) == 50
