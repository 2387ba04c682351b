import math
import re
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, classical, codes, diagnostics
from ecc_jax.models import descriptions
from ecc_jax.runtime import arithmetic
from ecc_jax.simulation import costs
from ecc_jax.storage import metrics
from tests.helpers import few, random_model, transmit

HAMMING = codes.get("hamming_7_4")


def test_arithmetic_is_counted_through_loops_and_not_guessed_for_open_ones():
    matrix = np.ones((3, 3), np.float32)

    def power(x):
        return jax.lax.fori_loop(0, 5, lambda _, y: jnp.tanh(x @ y), x)

    flops, multiply_adds = arithmetic.count(power, matrix)
    assert multiply_adds == 5 * 27
    assert flops == pytest.approx(5 * (54 + 9), abs=5)  # the loop's own counter
    open_ended = arithmetic.count(lambda x: jax.lax.while_loop(lambda y: y < 9, jnp.exp, x), 1.0)
    assert math.isnan(open_ended.flops)


@pytest.mark.parametrize("block_loss", ["last", "every"])
def test_a_transformers_cost_has_its_closed_form(block_loss):
    width, tokens, layers = 64, 10, 2
    model = random_model(HAMMING, backbone="ecct", width=width, block_loss=block_loss)
    a_layer = 12 * width**2 * tokens + 2 * tokens**2 * width
    step = costs.of_a_step(model.decoder())
    # A step is a call, or else a block.
    assert step.multiply_adds == pytest.approx(
        a_layer * (layers if block_loss == "last" else 1), 0.01
    )
    assert 2 * step.multiply_adds < step.flops < 2.2 * step.multiply_adds


def test_a_frames_cost_follows_its_steps(workdir):
    decoder = ecc_jax.load(workdir).decoder()
    result = ecc_jax.sweep(decoder, [0, 6], max_frames=1000)
    noisy, clean = diagnostics.cost(decoder, result, timed=False)
    assert noisy.flops / clean.flops == pytest.approx(
        result.at(0).mean_steps / result.at(6).mean_steps
    )
    assert noisy.weights == sum(leaf.size for leaf in jax.tree.leaves(decoder.weights))
    with pytest.raises(InputError, match="another decoder"):
        diagnostics.cost(classical.hard(HAMMING), result)


def test_the_spread_of_steps_is_their_standard_deviation(workdir):
    [point] = ecc_jax.sweep(ecc_jax.load(workdir).decoder(), 0, max_frames=1000).points
    steps = [0] * 5 + [1] * 3 + [7] * 2
    [tally] = point.tallies
    tally.frames, tally.steps, tally.exit_steps = 10, sum(steps), Counter(steps)
    assert point.spread_of_steps == pytest.approx(np.std(steps))


def test_the_step_lengths_are_those_that_the_decoder_takes():
    model = random_model(HAMMING, 1, backbone="mlp", method="ddecc")
    decoder = model.decoder(longest_step=7.5, search_points=3)
    chosen = diagnostics.step_lengths(decoder, 0, frames=300)
    assert set(chosen) == {1, 4.25, 7.5}
    [point] = ecc_jax.sweep(decoder, 0, max_frames=300).points
    assert sum(chosen.values()) == round(300 * point.mean_steps)
    with pytest.raises(InputError, match="line search"):
        diagnostics.step_lengths(model.decoder(line_search=False), 0)


def test_ddeccs_step_size_stands_in_for_the_trainings_variance_step():
    signal = transmit(HAMMING, 0, 16)[1]
    first, second = (
        random_model(HAMMING, backbone="mlp", method="ddecc", **settings).decoder(**options)
        for settings, options in [({"variance_step": 0.3}, {}), ({}, {"step_size": 0.3})]
    )
    np.testing.assert_array_equal(jax.jit(first)(signal).belief, jax.jit(second)(signal).belief)
    assert second.record()["step_size"] == 0.3


def test_the_steps_to_a_loss_are_read_from_the_metrics(workdir):
    rows = metrics.read(workdir)
    assert rows[1]["loss"] < rows[0]["loss"]
    assert diagnostics.steps_to_loss(workdir, rows[1]["loss"]) == 20
    assert diagnostics.steps_to_loss(workdir, 0) is None
    with pytest.raises(InputError, match="part of the loss"):
        diagnostics.steps_to_loss(workdir, 1, "consistency")


KINDS = {
    **{name: [f"--decoder={name}"] for name in descriptions.CLASSICAL},
    "min-sum": ["--decoder=bp", "--check_rule=normalized_min_sum"],
    "layered": ["--decoder=bp", "--schedule=layered"],
    "fixed point": ["--decoder=bp", "--check_rule=normalized_min_sum", "--message_bits=5"],
    "retries": ["--decoder=bp", "--attempts=2", "--lanes=16"],
    "fallback": ["--decoder=bp", "--osd_order=1"],
    "own": ["--decoder=examples.decoder:BitFlipping"],
    "network": [],
}


@pytest.mark.parametrize("kind", few(list(KINDS), 0))
def test_every_kind_of_decoder_can_be_timed(run, workdir, kind):
    code = "polar_8_4" if kind == "scl" else "bch_15_7"
    flags = [*KINDS[kind], f"--code={code}"] if KINDS[kind] else [f"--decoder={workdir}"]
    output = run("evaluate", *flags, "--timing", "--ebn0=4", "--max_frames=100")
    assert re.search(r"4 dB +[\d,]+ +[\d,-]+ +[\d,]+ +[1-9][\d,]*\n", output)
