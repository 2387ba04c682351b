"""Changing one thing in a paper's model, by the examples of the manual."""

import ast
import importlib
import re
import sys
import warnings

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, solvers
from ecc_jax.config import presets
from ecc_jax.methods import METHODS
from ecc_jax.networks import BACKBONES
from tests.helpers import (
    BCH,
    PAPERS,
    ROOT,
    exactly,
    random_model,
    same_weights,
    thorough,
    transmit,
)

SMALL = {"num_layers": 2, "width": 8, "num_heads": 2, "steps": 4, "batch_size": 8}
COMPARISONS = [
    ("rerun_eccm", ["--vary=backbone=eccm,changes:SigmoidECCM"], 1),
    ("rerun_crossmpt", ["--vary=backbone=crossmpt,changes:TwoHops"], 1),
    ("rerun_ecct", ["--vary=backbone=ecct,changes:Positions"], 1),
    ("rerun_ecct", ["--vary=backbone=ecct,changes:Reminded", "--repeats=2"], 1),
    ("rerun_sbecc", ["--vary=solver=euler,changes:midpoint"], 1),
    ("rerun_eccfm", ["--vary=method=eccfm,changes:Weighted", "--vary=power=1,2"], 2),
    ("rerun_ddecc", ["--vary=method=ddecc,changes:Cautious"], 1),
    ("tiny", ["--method=changes:Weighted", "--backbone=mlp", "--vary=power=0,2"], 1),
]


@pytest.fixture
def changes(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield importlib.import_module("changes")
    sys.modules.pop("changes")


def test_each_example_is_short_and_the_page_shows_it_as_it_is():
    source = (ROOT / "examples/changes.py").read_text()
    parts = [node for node in ast.parse(source).body if hasattr(node, "name")]
    assert len(parts) == 10
    assert all(node.end_lineno - node.lineno < 15 for node in parts)
    page = (ROOT / "docs/change-one-thing.md").read_text()
    for block in re.findall(r"(?s)```python\n(.*?)```", page):
        assert block.split("\n\n\n", 1)[1] in source


@thorough
@pytest.mark.parametrize(("preset", "flags", "rows"), COMPARISONS)
def test_one_command_compares_a_change_with_its_parent(changes, run, preset, flags, rows):
    flags = [*flags, *(f"--{name}={value}" for name, value in SMALL.items()), "--steps=30"]
    flags += "--seeds=0,1,2", "--ebn0=2", "--max_frames=500", "--workdir=w"
    output = run("table", "--codes=bch_15_7", f"--decoders={preset}", *flags)
    differences = re.findall(r"(?:changes:|power=).* ([+-]\d\.\d\d) \[(\S+), (\S+)\]", output)
    assert len(differences) == rows
    assert "means over 3 seeds" in output


def outputs(model):
    _, signal = transmit(BCH, 2, 16)
    return model(np.abs(signal), 1 - 2.0 * BCH.syndrome(signal < 0))


@pytest.mark.parametrize("name", ["SigmoidECCM", "TwoHops", "Positions", "Reminded"])
def test_a_changed_network_computes_something_else_from_its_parents_weights(changes, name):
    own = getattr(changes, name)
    settings = {"repeats": 2, "num_layers": 2, "width": 8, "num_heads": 2}
    parent = ecc_jax.pieces(BCH, backbone=own.__base__, **settings)
    changed = ecc_jax.pieces(BCH, backbone=own, **settings)
    random = np.random.default_rng(0)
    shapes = jax.eval_shape(changed.init, jax.random.key(0))
    weights = jax.tree.map(lambda leaf: random.normal(0, 0.5, leaf.shape).astype("f"), shapes)
    assert np.abs(outputs(changed.model(weights)) - outputs(parent.model(weights))).max() > 0.01


def test_the_midpoint_rule_has_order_two_and_is_charged_two_calls_an_update(changes):
    errors = [
        abs(
            solvers.solve(changes.midpoint, lambda x, t: t * x, np.float32(1), 0, 1, steps)
            - np.e**0.5
        )
        for steps in (10, 20)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    model = random_model(BCH, method="sbecc", backbone="mlp")
    decoder = model.decoder(solver=changes.midpoint, iterations=3).fixed_length()
    assert exactly(decoder, 2, 64).at(2).mean_steps == 6


def test_a_subclass_starts_from_its_parent_and_never_loads_as_it(changes, tmp_path):
    settings = {"backbone": "mlp", "num_layers": 1, "width": 8, "steps": 4}
    parent = ecc_jax.train(BCH, method="ddecc", **settings)
    ecc_jax.train(BCH, tmp_path, method=changes.Cautious, start_from=parent, steps=1)
    with pytest.raises(InputError, match="changes:Cautious"):
        ecc_jax.load(tmp_path)
    loaded, (_, signal) = ecc_jax.load(tmp_path, method=changes.Cautious), transmit(BCH, 0, 64)
    weights = random_model(BCH, scale=2, method="ddecc", **settings).weights
    ours, theirs = (ecc_jax.Model(each.network, weights, 0).decoder() for each in (loaded, parent))
    assert not np.allclose(ours(signal).belief, theirs(signal).belief, atol=0.1)


@thorough
@pytest.mark.parametrize("preset", PAPERS)
def test_an_unchanged_subclass_ends_with_its_parents_weights(preset):
    usual = presets.read(preset)
    own = {
        kind: type("Same", (table[usual.get(kind, getattr(ecc_jax.Settings, kind))],), {})
        for kind, table in (("backbone", BACKBONES), ("method", METHODS))
    }
    applicable = ecc_jax.pieces(BCH, preset=preset).network.config.settings.applicable()
    settings = {name: value for name, value in SMALL.items() if name in applicable}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        child = ecc_jax.train(BCH, preset=preset, **settings, **own)
    assert same_weights(child, ecc_jax.train(BCH, preset=preset, **settings))
