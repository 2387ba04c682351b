"""The shipped decoders of the papers' full size, and their table."""

import math

import numpy as np
import pytest

import ecc_jax
from benchmarks import full_size, ship
from ecc_jax import Result
from ecc_jax.config import presets
from ecc_jax.models import shipped
from ecc_jax.reporting import markup
from ecc_jax.results.intervals import Rate
from tests.helpers import ROOT, case_of, exactly, few, thorough, transmit

SHIPPED = [(name, kind) for kind in shipped.FULL for name in shipped.names(kind)]


def stored(name, kind):
    return Result.load(full_size.RESULTS / f"{kind}_{name}.json")


@pytest.mark.parametrize(("name", "kind"), SHIPPED)
def test_each_is_a_finished_run_of_its_preset_and_is_the_one_that_the_docs_measured(name, kind):
    model, preset = shipped.read(name, kind), shipped.record_of(name, kind)["preset"]
    config = case_of(f"--preset={preset}").network.config
    assert not config.settings.differences(model.settings)
    assert (model.code, model.step) == (config.code, config.settings.steps)
    paper = presets.read(kind.replace("full_", "paper_"))
    assert (model.settings.width, model.settings.num_layers) == (128, paper["num_layers"])
    assert model.decoder().record() == stored(name, kind).decoder


@pytest.mark.parametrize(("name", "kind"), few(SHIPPED, 0))
def test_each_mends_most_flips(name, kind):
    decoder = ecc_jax.pretrained(name, kind)
    sent, signal = transmit(decoder.code, 5, 64, seed=77)
    bits = ecc_jax.decode(decoder, signal, ebn0_db=5).bits
    assert (bits != sent).sum() < 0.3 * ((signal < 0) != sent).sum()


@thorough
@pytest.mark.parametrize(("name", "kind"), SHIPPED)
def test_each_scores_what_the_docs_say(name, kind):
    said = stored(name, kind).at(4).ber
    found = exactly(ecc_jax.pretrained(name, kind), 4, 3000).at(4).ber
    assert max(found.low, said.low) < min(found.high, said.high)


def test_the_table_is_current_and_each_run_is_ahead_of_its_control():
    found = full_size.runs()
    assert markup.markdown(full_size.table(found)) in (ROOT / "docs/pretrained.md").read_text()
    assert all(it.ours.estimate < it.narrow.estimate for it in found)


def test_a_curve_that_gains_a_quarter_for_each_doubling_needs_four_to_gain_one():
    curve = np.array([1e3, 2e3, 4e3]), np.array([5, 5.25, 5.5])
    end = Rate(*[math.exp(-5.75)] * 3)
    run = full_size.Run("", "", 1, 8000, *curve, end, end, theirs=6.75)
    assert run.frames_to_theirs == pytest.approx(16 * 8000)


def stage(preset, steps, seconds):
    return {
        "preset": preset,
        "step": steps,
        "training_seconds": seconds,
        "validation": [[steps, 1 / seconds]],
        "settings": {"batch_size": 32},
    }


def test_a_run_in_stages_counts_each_once():
    two = ship.continued(stage("first", 10, 2), stage("second", 20, 4), 32)
    three = ship.continued(two, stage("third", 40, 8), 32)
    assert (three["earlier_steps"], three["step"], three["training_seconds"]) == (30, 40, 14)
    assert three["validation"] == [[10, 0.5], [30, 0.25], [70, 0.125]]
    with pytest.raises(ecc_jax.InputError, match="count twice"):
        ship.continued(two, stage("second", 20, 4), 32)
    with pytest.raises(ecc_jax.InputError, match="batches differ"):
        ship.continued(two, stage("third", 40, 8), 64)
