import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, Settings, channels, classical, codes, diagnostics
from ecc_jax.codes import tanner
from ecc_jax.config.networks import network_of
from ecc_jax.methods.method import magnitude_inputs
from ecc_jax.models.model import count_parameters
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.eccm import MambaBlock
from ecc_jax.networks.ecct import self_attention_mask
from ecc_jax.networks.kernels.chunked_scan import chunked_scan
from ecc_jax.networks.kernels.dense_attention import dense_attention, late_attention
from ecc_jax.networks.kernels.selective_scan import compose, sequential_scan
from ecc_jax.networks.kernels.shallow_attention import shallow_attention
from ecc_jax.networks.kernels.sparse_attention import sparse_attention
from ecc_jax.networks.ternary import TernaryLinear, magnitude_quantile
from ecc_jax.runtime import devices
from tests.helpers import few, random_model, transmit

HAMMING = codes.get("hamming_7_4")


def plain_scan(rates, delta, write, into, out_of):
    decay = jnp.exp(delta[:, :, None] * rates[None, :, :, None])
    _, states = jax.lax.associative_scan(compose, (decay, write[:, :, None] * into[:, None]))
    return jnp.sum(states * out_of[:, None], axis=2)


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
        ({"backbone": "aecct"}, 1_205_183),
        ({"backbone": "aecct", "ternary": True}, 1_205_183 + 36),
    ],
)
def test_parameter_counts_equal_the_authors(settings, count):
    assert (
        count_parameters(network_of("bch_63_45", Settings(num_layers=6, width=128, **settings)))
        == count
    )


@pytest.mark.parametrize("fast", [sparse_attention, shallow_attention, late_attention])
def test_each_form_of_attention_equals_dense_in_value_and_gradient(fast):
    mask = np.random.default_rng(0).random((9, 6)) < 0.3
    mask[:, 0], mask[:, 5] = True, False
    arguments = normals((2, 3, 9, 4), (2, 3, 6, 4), (2, 3, 6, 4))
    assert_trees_close(
        *(
            value_and_gradients(lambda *heads, form=form: form(*heads, mask), arguments)
            for form in (fast, dense_attention)
        )
    )


@pytest.mark.parametrize(
    ("fast", "length"),
    [(sequential_scan, 11), *((chunked_scan, length) for length in few([1, 9, 11, 300], 0, 2))],
)
def test_each_form_of_the_scan_equals_the_plain_one_in_value_and_gradient(fast, length):
    rates, delta, *others = normals((3, 4), *((length, rows, 2) for rows in (3, 3, 4, 4)))
    arguments = [-abs(rates), abs(delta), *others]
    assert_trees_close(*(value_and_gradients(scan, arguments) for scan in (plain_scan, fast)))


def mamba_by_the_equations(weights, tokens, mask, along_lines):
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
                    row = s if along_lines else d
                    if row < len(mask) and mask[row, i]:
                        state[d, s] += b[i, s] * delta[i, d] * u[i, d]
                    if s < len(mask) and mask[s, i]:
                        outputs[i, d] += state[d, s] * c[i, s]
        return silu(project("gate", x)) * (outputs + weights["skip"] * u)

    width = tokens.shape[1]
    x = (tokens - tokens.mean(1, keepdims=True)) / np.sqrt(tokens.var(1, keepdims=True) + 1e-5)
    x = x * weights["norm"]["scale"] + weights["norm"]["bias"]
    return tokens + one_way(x, mask) + one_way(x[::-1], mask[:, ::-1])[::-1]


@pytest.mark.parametrize("platform", ["cpu", "tpu"], ids=["sequential", "associative"])
@pytest.mark.parametrize("along_lines", [False, True], ids=["equations", "lines"])
def test_the_mamba_block_equals_a_loop_over_the_full_state(platform, along_lines):
    weights = random_model(HAMMING, 0.7, backbone="eccm").weights["params"]["backbone"]["blocks_0"]
    mask = np.hstack([HAMMING.parity_check, np.eye(3)]).astype(bool)
    [tokens] = normals((8, 10, 2))
    with devices.targeting(platform):
        block = MambaBlock(scan_mask="lines" if along_lines else "f")
        outputs = jax.jit(lambda x: block.apply({"params": weights}, x, mask))(tokens)
    for frame in range(2):
        one = tokens[..., frame].T.astype(float)
        expected = mamba_by_the_equations(weights, one, mask, along_lines)
        np.testing.assert_allclose(outputs[..., frame].T, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("along_lines", [False, True], ids=["equations", "lines"])
def test_only_along_lines_does_the_scan_keep_the_checks_apart(along_lines):
    weights = random_model(HAMMING, 0.7, backbone="eccm").weights["params"]["backbone"]["blocks_0"]
    # The convolution mixes neighbours and a position's step sets every decay, whatever the mask.
    weights["convolution"][:-1] = weights["delta"]["kernel"][:] = 0
    mask = np.hstack([HAMMING.parity_check, np.eye(3)]).astype(bool)
    block, [tokens] = MambaBlock(scan_mask="lines" if along_lines else "f"), normals((8, 10, 1))
    slopes = jax.jit(jax.jacrev(lambda x: block.apply({"params": weights}, x, mask)))(tokens)
    coupled = np.abs(slopes).sum(axis=(0, 2, 3, 5)) > 0
    assert (coupled == (mask.T @ mask)).all() == along_lines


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


@pytest.mark.parametrize(("name", "groups"), few([("ldpc_49_24", 1), ("polar_64_32", 4)], 1))
def test_message_passing_starts_out_as_bp(name, groups):
    code = codes.get(name)
    assert len(tanner.degree_groups(code)[0]) == groups
    network = network_of(code, Settings(backbone="message_passing", num_layers=3))
    signal = transmit(code, 2, 16)[1]
    inputs = magnitude_inputs(code, jnp.asarray(signal.T))
    logits = jax.jit(lambda: network.apply(network.initial_weights(jax.random.key(0)), *inputs))().T
    path = diagnostics.trajectory(classical.bp(code, 3), signal, 4)
    unfinished = path.hard_syndrome[2] > 0
    assert unfinished.any()
    np.testing.assert_allclose(
        (-np.sign(signal) * logits)[unfinished], path.belief[3][unfinished], 0.03, 0.02
    )


@pytest.mark.parametrize("change", [{"rematerialize": True}, {"compute_dtype": "bfloat16"}])
def test_ways_of_computing_keep_the_gradient(change):
    signal = jnp.asarray(transmit(HAMMING, 2, 4)[1].T)
    gradients = []
    for settings in ({}, change):
        model = random_model(HAMMING, num_layers=1, **settings)
        inputs = magnitude_inputs(model.code, signal)
        tree, _ = value_and_gradients(
            lambda w, m=model, i=inputs: m.network.apply(w, *i), [model.weights]
        )
        gradients.append(np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]))
    error = np.linalg.norm(gradients[0] - gradients[1]) / np.linalg.norm(gradients[0])
    assert 1e-6 < error < 0.03 if "compute_dtype" in change else error < 1e-6


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("n", few([7, 32, 33, 63, 65, 121, 1024, 1025], 2, 4, 5))
def test_every_form_of_the_syndrome_equals_integer_arithmetic(n, platform):
    random = np.random.default_rng(n)
    checks = random.random((5, n)) < (0.5 if n < 100 else 0.05)
    checks[:, -5:] |= np.eye(5, dtype=bool)
    code, bits = ecc_jax.Code(checks), random.integers(0, 2, (n, 20))
    with devices.targeting(platform):
        found = jax.jit(lambda: tanner.syndrome(code, jnp.asarray(bits, bool)))()
    assert np.array_equal(found, checks @ bits % 2)


def test_eccm_refuses_more_checks_than_channels():
    with pytest.raises(InputError, match="use width 48 or more"):
        network_of("ldpc_121_80", Settings(backbone="eccm", width=32))


@pytest.mark.parametrize("backbone", ["crossmpt", "eccm"])
def test_repeats_equal_the_layers_applied_again_by_hand(backbone):
    layers, extra = (2, {"layout": "cross", "scan_checks": 2}) if backbone == "eccm" else (1, {})
    tied = random_model(HAMMING, backbone=backbone, num_layers=layers, repeats=3, **extra)
    inputs = magnitude_inputs(tied.code, jnp.asarray(transmit(HAMMING, 2, 4)[1].T))

    def by_hand(network):
        hidden, outputs = network.embed(*inputs), []
        for index in range(3 * layers):
            hidden = network.block(hidden, index % layers)
            outputs.append(network.read(hidden, inputs.values))
        return jnp.stack(outputs)

    def both(network):
        return network.every_block(*inputs[:2]), by_hand(network)

    assert_trees_close(*jax.jit(nn.apply(both, tied.network))(tied.weights))


def test_hyper_bp_equals_a_loop_over_the_edges():
    model = random_model(HAMMING, backbone="hyper_bp", num_layers=2)
    weights, graph = model.weights["params"]["backbone"], tanner.graph(HAMMING)
    signal = transmit(HAMMING, 0, 1, seed=3)[1][0]
    assert HAMMING.syndrome(signal < 0).any()
    llr = 2 * signal.astype(float) / channels.noise_sigma(4, HAMMING.rate) ** 2
    # Each edge as (its place among its bit's, bit, its place among its check's, check).
    edges = [(i, bit, *divmod(graph.edges[i, bit], 3)) for i, bit in np.argwhere(graph.has_edge)]

    def checks(soft):
        others = [
            np.prod(
                [
                    s
                    for other, s in zip(edges, soft, strict=True)
                    if other[3] == edge[3] and other != edge
                ]
            )
            for edge in edges
        ]
        return 2 * np.arctanh(np.tanh(4.1) * np.array(others))

    messages = checks([np.tanh(llr[bit] / 2) for _, bit, _, _ in edges])
    features = np.abs(messages) / 8.2
    for layer in range(4):
        features = np.tanh(weights[f"layers_{layer}"]["kernel"] @ features)
    *inner, outer = (weights["emit"]["kernel"] @ features).reshape(-1, 16)
    soft = []
    for i, bit, _, _ in edges:
        total = llr[bit] * (inner[-1] + 1 / 8)
        for number, (j, other, _, _) in enumerate(edges):
            if other == bit and j != i:
                total += (
                    weights["pair_gains"][i, j, bit] * messages[number] * (inner[number] + 1 / 8)
                )
        soft.append(np.tanh((outer + 1 / 4) @ np.tanh(total)))
    expected = llr.copy()
    for (_, bit, slot, check), message in zip(edges, checks(soft), strict=True):
        expected[bit] += weights["output_gains"][slot, check] * message

    inputs = magnitude_inputs(model.code, jnp.asarray(signal[:, None]))
    logits = jax.jit(model.network.apply)(model.weights, *inputs)[:, 0]
    np.testing.assert_allclose(-np.sign(signal) * logits, expected, atol=1e-4)


@pytest.mark.parametrize("size", [2, 21, 1000])
def test_the_bisected_quantile_equals_numpys(size):
    [values] = normals(size)
    assert jax.jit(magnitude_quantile)(values) == pytest.approx(np.quantile(abs(values), 0.45))


def test_ternary_weights_get_the_whole_gradient_at_the_clips_ends():
    kernel = np.array([[0.1, 0.2, 1, 1, -1.2, 9]], np.float32)  # the 0.45 quantile is 1
    weights = {"kernel": kernel, "bias": np.zeros(1, np.float32), "delta": np.ones(1, np.float32)}
    total, gradient = jax.jit(
        jax.value_and_grad(
            lambda w: TernaryLinear(1).apply({"params": w}, jnp.ones((6, 1, 1))).sum()
        )
    )(weights)
    assert total == pytest.approx(2, abs=1e-4)
    np.testing.assert_allclose(gradient["kernel"], [[1, 1, 1, 1, 1, 0]], atol=1e-4)


@pytest.mark.parametrize("program", ["ecct_program", "sbecc_program"])
def test_the_programs_initializations_have_their_bounds_and_copies(program):
    network = network_of("bch_31_16", Settings(width=64, initialization=program))
    weights = jax.jit(network.initial_weights)(jax.random.key(0))["params"]["backbone"]
    first, second = weights["blocks_0"], weights["blocks_1"]
    contract = first["feed_forward"]["contract"]
    bound = 256**-0.5 if program == "sbecc_program" else (6 / (256 + 64)) ** 0.5
    assert abs(contract["kernel"]).max() == pytest.approx(bound, rel=0.01)
    assert abs(contract["bias"]).max() == pytest.approx(256**-0.5, rel=0.1)
    assert abs(weights["embedding"][:, 31:]).max() == pytest.approx((6 / 79) ** 0.5, rel=0.01)
    assert np.array_equal(first["query"]["bias"], second["output"]["bias"])
    copied = np.array_equal(first["query"]["kernel"], second["output"]["kernel"])
    assert copied == (program == "sbecc_program")
    assert not first["norm"]["bias"].any()


def test_dropout_drops_its_share_by_frame_and_only_in_training():
    keys = jax.random.split(jax.random.key(0), 4)
    dropout, ones = Dropout(0.1, tuple(jax.random.key_data(keys).T)), jnp.ones((4, 7, 2000))
    dropped = dropout.of_scores(ones)
    places = [dropout.at(0), dropout.at(1), dropout.at(0).at(1), dropout.at(1).at(0)]
    rows = np.concatenate([place.of_scores(ones).reshape(-1, 2000) for place in places])
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.12
    assert np.mean(dropped == 0) == pytest.approx(0.1, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.01)

    model = random_model(HAMMING, backbone="ecct", num_layers=1, attention_dropout=0.5)
    signal = jnp.asarray(transmit(HAMMING, 2, 4)[1].T)

    @jax.jit
    def outputs():
        def call(weights, frames):
            return model.network.apply(weights, *magnitude_inputs(model.code, signal[:, frames]))

        return call(model.weights, slice(4)), *(
            call(model.network.in_training(model.weights, None, keys[frames]), frames)
            for frames in (slice(4), slice(2, 4))
        )

    plain, whole, half = outputs()
    assert not np.allclose(plain, whole, atol=1e-3)
    assert_trees_close(whole[:, 2:], half)
