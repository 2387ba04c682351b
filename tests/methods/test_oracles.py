"""Each method's loss and decoder, written again in NumPy from its paper's equations.

The network is a black box here. Arrays are `[frames, n]`, and every constant is spelled out.
"""

import functools

import jax
import numpy as np
import pytest
from scipy.special import expit

import ecc_jax
from ecc_jax import codes
from tests.helpers import random_model, transmit

CODE = codes.get("bch_15_7")
H, FRAMES = CODE.parity_check.astype(int), 64
M = len(H)


@functools.cache
def model_of(method, **settings):
    return random_model(CODE, backbone="mlp", num_layers=1, method=method, **settings)


def network_of(model):
    apply = jax.jit(model.network.apply)

    def network(values, y, condition=None):
        outputs = apply(model.weights, np.float32(values.T), syndrome(y).T == 1, condition)
        return np.asarray(outputs, float).T

    return network


def loss_and_draw(model):
    """The library's mean loss, and the uniform number, codeword and unit noise of each frame."""
    pieces = ecc_jax.Pieces(model.network)
    batch = pieces.batch(jax.random.key(1), FRAMES)
    y, x = (np.asarray(each, float).T for each in batch.received(np.ones(FRAMES, np.float32)))
    return float(jax.jit(pieces.loss)(model.weights, batch)), np.asarray(batch.level), x, y - x


def syndrome(y):
    return (y < 0) @ H.T % 2


def cross_entropy(logits, y):
    return np.mean(np.logaddexp(0, logits) - logits * (y < 0), axis=1)


def soft_syndrome(llr):
    holds = (1 + np.prod(np.where(H, np.tanh(llr / 2)[:, None], 1), axis=2)) / 2
    return -np.log(np.maximum(holds, 1e-6)).mean(axis=1)


def flipped(y, logits):
    return np.sign(y) * np.where(logits > 0, -1, 1)


def assert_decodes_as(decoder, step, iterations, sigma=0.8):
    """Repeats `step` on each frame until its hard decisions are a codeword."""
    y = transmit(CODE, 2, FRAMES)[1]
    decoded = jax.jit(decoder.__call__)(y, sigma)
    belief, steps = y.astype(float), np.zeros(FRAMES, int)
    for _ in range(iterations):
        is_open = syndrome(belief).any(axis=1)
        belief, steps = np.where(is_open[:, None], step(belief), belief), steps + is_open
    assert steps.max() == iterations == decoder.iterations
    np.testing.assert_array_equal(decoded.steps, steps)
    np.testing.assert_allclose(decoded.belief[steps > 0], belief[steps > 0], 2e-3, 2e-3)


def test_the_direct_method():
    model = model_of("direct")
    network, (loss, level, _, z) = network_of(model), loss_and_draw(model)
    ebn0_db = 2 + np.floor(6 * level)
    y = 1 + z / np.sqrt(2 * CODE.rate * 10 ** (ebn0_db / 10))[:, None]
    assert loss == pytest.approx(cross_entropy(network(abs(y), y), y).mean(), rel=1e-4)
    assert_decodes_as(model.decoder(), lambda y: -np.sign(y) * network(abs(y), y), 1)


def test_eccms_loss_sums_the_blocks_up_to_the_first_that_explains_the_syndrome():
    model = random_model(CODE, backbone="mlp", num_layers=3, block_loss="every", train_ebn0=[6])
    model.weights["params"]["skip"] = np.float32(-8)
    loss, _, _, z = loss_and_draw(model)
    y = 1 + z / np.sqrt(2 * CODE.rate * 10**0.6)
    every = model.network.apply(model.weights, abs(y).T, syndrome(y).T == 1, method="every_block")
    total, is_open = 0, np.ones(FRAMES, bool)
    for logits in np.asarray(every, float).swapaxes(1, 2):
        total += is_open * cross_entropy(logits, y)
        is_open &= syndrome(flipped(y, logits)).any(axis=1)
    assert 0 < is_open.sum() < FRAMES
    assert loss == pytest.approx(total.mean(), rel=1e-4)


def test_ddeccs_loss():
    # Smaller weights give logits so near 0 that the loss hardly depends on the noise.
    model = model_of("ddecc", scale=1.5)
    loss, level, _, z = loss_and_draw(model)
    t = 1 + np.floor(level * (M + 5))
    y = 1 + np.sqrt(0.01 * t)[:, None] * z
    logits = network_of(model)(abs(y), y, syndrome(y).sum(axis=1))
    assert loss == pytest.approx(cross_entropy(logits, y).mean(), rel=1e-4)


@pytest.mark.parametrize("line_search", [False, True])
def test_ddeccs_decoder(line_search):
    model, lengths = model_of("ddecc"), np.arange(1, 21 if line_search else 2)
    network = network_of(model)

    def step(y):
        e = syndrome(y).sum(axis=1)
        total = 0.01 * (e[:, None] + 1)
        move = np.sqrt(total) * 0.01 / (total + 0.01) * (y - flipped(y, network(abs(y), y, e)))
        trials = y - lengths[:, None, None] * move
        return trials[syndrome(trials).sum(axis=2).argmin(axis=0), np.arange(FRAMES)]

    assert_decodes_as(model.decoder(line_search=line_search), step, M)


def test_sbecc():
    model = model_of("sbecc")
    network, (loss, level, x, z) = network_of(model), loss_and_draw(model)
    y = x + (0.1 + 0.7 * level)[:, None] * z
    assert loss == pytest.approx(np.mean((network(y, y) - z) ** 2) / 2, rel=1e-4)
    assert_decodes_as(model.decoder(), lambda y: y - 0.07 * network(y, y), 9)


def eccfms_logits(network, y, variance):
    return network(abs(y), y, np.float32(soft_syndrome(2 * y / variance)))


@pytest.mark.parametrize("settings", [{}, {"regularizer_weight": 5.0}])
def test_eccfms_loss(settings):
    model = model_of("eccfm", **settings)
    network, (loss, level, _, z) = network_of(model), loss_and_draw(model)
    t, total = 1 + np.floor(level * (M + 5))[:, None], 0
    for variance in (0.01 * t, 0.01 * 0.8 * t):
        y = 1 + np.sqrt(variance) * z
        logits = eccfms_logits(network, y, variance)
        penalty = soft_syndrome(-np.sign(y) * logits)
        total += cross_entropy(logits, y) + settings.get("regularizer_weight", 0.01) * penalty
    assert loss == pytest.approx(total.mean(), rel=1e-5)


def test_eccfms_vanilla_loss_pulls_the_later_time_to_the_earlier():
    model = model_of("eccfm", consistency_loss="vanilla", regularizer_weight=0.0)
    network, (loss, level, _, z) = network_of(model), loss_and_draw(model)
    t, ones = 1 + np.floor(level * (M + 5))[:, None], []
    for variance in (0.01 * t, 0.01 * 0.8 * t):
        y = 1 + np.sqrt(variance) * z
        ones.append(expit(np.sign(y) * eccfms_logits(network, y, variance)))
    assert loss == pytest.approx(np.mean((ones[0] - (t > 1) * ones[1]) ** 2), rel=1e-4)


def test_eccfms_decoder_in_one_step_and_in_two():
    model, y = model_of("eccfm"), transmit(CODE, 2, FRAMES)[1]
    network = network_of(model)
    assert_decodes_as(model.decoder(), lambda y: -np.sign(y) * eccfms_logits(network, y, 0.64), 1)

    seeds = abs(y).view(np.uint32).sum(axis=1, dtype=np.uint32)
    z = np.asarray(jax.vmap(lambda seed: jax.random.normal(jax.random.key(seed), (15,)))(seeds))
    variance = 0.01 * 0.2 * (M + 5)
    again = flipped(y, eccfms_logits(network, y, 0.64)) * (1 + variance**0.5 * z)
    decoded = jax.jit(model.decoder(iterations=2).fixed_length().__call__)(y, 0.8)
    expected = -np.sign(again) * eccfms_logits(network, again, variance)
    np.testing.assert_allclose(decoded.belief, expected, 1e-3, 1e-3)
