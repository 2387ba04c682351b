import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ecc_jax import InputError, Settings, classical, codes, devices, diagnostics, tanner
from ecc_jax.methods.method import magnitude_inputs
from ecc_jax.model import count_parameters
from ecc_jax.networks.attention import dense_attention, self_attention_mask
from ecc_jax.networks.eccm import MambaBlock
from ecc_jax.networks.selective_scan import parallel_scan, sequential_scan
from ecc_jax.networks.sparse_attention import sparse_attention
from ecc_jax.training.workdir import plan
from tests.helpers import random_model, transmit

HAMMING = codes.get("hamming_7_4")


def normals(*shapes):
    random = np.random.default_rng(0)
    return [random.normal(size=shape).astype(np.float32) for shape in shapes]


def value_and_gradients(function, arguments):
    def scalar(*arguments):
        outputs = function(*arguments)
        return jnp.sum(jnp.sin(outputs)), outputs

    return jax.jit(jax.grad(scalar, range(len(arguments)), has_aux=True))(*arguments)


def assert_trees_close(first, second):
    chex.assert_trees_all_close(first, second, atol=3e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"backbone": "ecct"}, 1_205_807),
        ({"backbone": "crossmpt"}, 1_205_807),
        ({"backbone": "ecct", "method": "ddecc"}, 1_208_751),
    ],
)
def test_parameter_counts_equal_the_authors(settings, count):
    assert (
        count_parameters(plan("bch_63_45", Settings(num_layers=6, width=128, **settings))) == count
    )


def test_sparse_attention_equals_dense_in_value_and_gradient():
    mask = np.random.default_rng(0).random((9, 6)) < 0.3
    mask[:, 0], mask[:, 5] = True, False
    arguments = normals((2, 3, 9, 4), (2, 3, 6, 4), (2, 3, 6, 4))
    assert_trees_close(
        *(
            value_and_gradients(lambda *heads, form=form: form(*heads, mask), arguments)
            for form in (sparse_attention, dense_attention)
        )
    )


def test_the_scans_have_equal_gradients():
    rates, delta, *others = normals((3, 4), (11, 3, 2), (11, 3, 2), (11, 4, 2), (11, 4, 2))
    arguments = [-abs(rates), abs(delta), *others]
    assert_trees_close(
        *(value_and_gradients(scan, arguments) for scan in (parallel_scan, sequential_scan))
    )


def mamba_by_the_equations(weights, tokens, mask):
    """One frame `[length, width]`, with the whole D x S state and no shortcut."""

    def silu(x):
        return x / (1 + np.exp(-x))

    def project(name, x):
        return x @ weights[name]["kernel"].T

    def one_way(x, mask):
        raw = np.vstack([np.zeros((3, width)), project("input", x)])
        u = silu(
            np.array([np.sum(raw[i : i + 4] * weights["convolution"], 0) for i in range(len(x))])
        )
        delta = np.log1p(np.exp(project("delta", u) + weights["delta_bias"]))
        b, c = project("into_state", u), project("out_of_state", u)
        state, outputs = np.zeros((width, width)), np.zeros_like(x)
        for i in range(len(x)):
            for d in range(width):
                for s in range(width):
                    state[d, s] *= np.exp(-np.exp(weights["log_rates"][d, s]) * delta[i, d])
                    if d < len(mask) and mask[d, i]:
                        state[d, s] += b[i, s] * delta[i, d] * u[i, d]
                    if s < len(mask) and mask[s, i]:
                        outputs[i, d] += state[d, s] * c[i, s]
        return silu(project("gate", x)) * (outputs + weights["skip"] * u)

    width = tokens.shape[1]
    x = (tokens - tokens.mean(1, keepdims=True)) / np.sqrt(tokens.var(1, keepdims=True) + 1e-5)
    x = x * weights["norm"]["scale"] + weights["norm"]["bias"]
    return tokens + one_way(x, mask) + one_way(x[::-1], mask[:, ::-1])[::-1]


@pytest.mark.parametrize("platform", ["cpu", "tpu"], ids=["sequential", "associative"])
def test_the_mamba_block_equals_a_loop_over_the_full_state(platform):
    weights = random_model(HAMMING, 0.7, backbone="eccm").weights["params"]["backbone"]["blocks_0"]
    mask = np.hstack([HAMMING.parity_check, np.eye(3)]).astype(bool)
    [tokens] = normals((8, 10, 2))
    with devices.targeting(platform):
        outputs = jax.jit(lambda x: MambaBlock("float32").apply({"params": weights}, x, mask))(
            tokens
        )
    for frame in range(2):
        expected = mamba_by_the_equations(weights, tokens[..., frame].T.astype(float), mask)
        np.testing.assert_allclose(outputs[..., frame].T, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("backbone", ["ecct", "crossmpt", "eccm"])
def test_attention_maps_follow_the_masks(backbone):
    maps = diagnostics.attention_maps(
        random_model(HAMMING, backbone=backbone), transmit(HAMMING, 2, 3)[1]
    )
    allowed = self_attention_mask(HAMMING.parity_check)
    across = (np.arange(10) < 7)[:, None] != (np.arange(10) < 7)
    heads = {
        "ecct": [allowed, allowed],
        "crossmpt": [allowed & across] * 2,
        "eccm": [allowed & across, allowed & ~across],
    }[backbone]
    assert maps.shape == (3, 1 if backbone == "eccm" else 2, 2, 10, 10)
    assert np.array_equal(maps > 0, np.broadcast_to(heads, maps.shape))
    np.testing.assert_allclose(maps.sum(axis=-1), 1, atol=1e-5)


def test_message_passing_starts_out_as_bp():
    code = codes.get("ldpc_49_24")
    network = plan(code, Settings(backbone="message_passing", num_layers=3))
    signal = transmit(code, 2, 16)[1]
    inputs = magnitude_inputs(network, jnp.asarray(signal.T))
    logits = jax.jit(lambda: network.apply(network.initial_weights(jax.random.key(0)), *inputs))().T
    path = diagnostics.trajectory(classical.bp(code, 3), signal, 4)
    unfinished = path.hard_syndrome[2] > 0
    assert unfinished.any()
    np.testing.assert_allclose(
        (-np.sign(signal) * logits)[unfinished], path.belief[3][unfinished], atol=0.02
    )


@pytest.mark.parametrize("change", [{"rematerialize": True}, {"compute_dtype": "bfloat16"}])
def test_ways_of_computing_keep_the_gradient(change):
    signal = jnp.asarray(transmit(HAMMING, 2, 4)[1].T)
    gradients = []
    for settings in ({}, change):
        model = random_model(HAMMING, num_layers=1, **settings)
        inputs = magnitude_inputs(model.network, signal)
        tree, _ = value_and_gradients(
            lambda w, m=model, i=inputs: m.network.apply(w, *i), [model.weights]
        )
        gradients.append(np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]))
    error = np.linalg.norm(gradients[0] - gradients[1]) / np.linalg.norm(gradients[0])
    assert 1e-6 < error < 0.03 if "compute_dtype" in change else error < 1e-6


@pytest.mark.parametrize("name", ["bch_63_45", "regular_204_102"], ids=["matmul", "gather"])
def test_both_syndromes_equal_integer_arithmetic(name):
    code = codes.get(name)
    bits = np.random.default_rng(0).integers(0, 2, (code.n, 20))
    assert np.array_equal(
        tanner.syndrome(code, jnp.asarray(bits, bool)), code.parity_check @ bits % 2
    )


def test_eccm_refuses_more_checks_than_channels():
    with pytest.raises(InputError, match="use width 48 or more"):
        plan("ldpc_121_80", Settings(backbone="eccm", width=32))
