"""The pure layer under jit, vmap and grad."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, InputError, channels, classical, codes, nn
from tests.helpers import ROOT, compilations, few, random_model, thorough, transmit

BCH = codes.get("bch_15_7")
BP = classical.bp(BCH, 5)


@thorough
def test_the_example_runs_and_its_two_ways_agree():
    names = runpy.run_path(str(ROOT / "examples/pure_functions.py"))
    # Sigma 0.7 is 3.2 dB.
    assert names["rates"].message_ber[2] < names["message_ber"] < names["rates"].message_ber[0]
    assert names["slope"] < 0


@pytest.mark.parametrize(
    "code", [BCH, Code.from_generator([np.roll([1, 1, 0, 1, 0, 0, 0], i) for i in range(4)])]
)
def test_a_codes_maps_trace_and_numpy_stays_numpy(code):
    random = np.random.default_rng(0)
    for function, size in ((code.encode, code.k), (code.message, code.n), (code.syndrome, code.n)):
        bits = random.integers(0, 2, (3, 5, size))
        expected, traced = function(bits), jax.jit(jax.vmap(function))(bits.astype(bool))
        assert isinstance(expected, np.ndarray)
        assert traced.dtype == expected.dtype
        assert np.array_equal(traced, expected)
        with pytest.raises(InputError, match="shape"):
            jax.jit(function)(bits[..., 1:])


def test_error_rates_equals_the_sweep_and_compiles_once(caplog):
    levels, key = np.array([[0.0, 1.5], [3.0, -1.0]]), jax.random.key(3)
    rates = ecc_jax.error_rates(BP, key, levels, 2000)
    result = ecc_jax.sweep(BP, levels, min_frames=2000, max_frames=2000, seed=3)
    for index, level in np.ndenumerate(levels):
        point = result.at(level)
        assert rates.frame_errors[index] == pytest.approx(point.frame_errors, abs=1)
        assert rates.mean_steps[index] == pytest.approx(point.mean_steps, rel=0.01)
        for name in ("ber", "fer", "message_ber"):
            assert getattr(rates, name)[index] == pytest.approx(getattr(point, name)[0], rel=0.01)
    again = classical.bp(BCH, 5), jax.random.key(4), levels + 1, 2000
    assert "jit(_error_rates)" not in compilations(caplog, lambda: ecc_jax.error_rates(*again))


def test_error_rates_maps_over_keys_and_a_decoders_own_parameters(monkeypatch):
    monkeypatch.setattr("ecc_jax.simulation.counting.MAX_FRAMES_A_DEVICE", 300)

    def rate(key, threshold):
        return ecc_jax.error_rates(lambda y: y < threshold, key, -20, 1000, code=BCH).ber

    keys = jax.random.split(jax.random.PRNGKey(0), 2)
    # With a threshold this high every bit is decided 1, so the rate is the share of zeros sent.
    usual, ones = jax.jit(jax.vmap(rate))(keys, jnp.array([0, 1e3]))
    assert usual == pytest.approx(0.4615, abs=0.015)
    assert ones == pytest.approx(0.5, abs=0.015)


def test_decoders_take_llrs_and_go_straight_into_jit_and_vmap(workdir):
    network = ecc_jax.load(workdir).decoder()
    for decoder in (classical.bp(network.code, 5), network):
        signal = transmit(decoder.code, 2, 32)[1]
        expected = jax.jit(decoder)(signal, 0.5)
        mapped = jax.jit(jax.vmap(lambda llr, d=decoder: d(llr=llr, sigma=0.5)))(8 * signal)
        assert expected.steps.any()
        np.testing.assert_allclose(mapped.belief, expected.belief, rtol=1e-4, atol=1e-4)
    with pytest.raises(InputError, match="noise level"):
        network(llr=signal)


@pytest.mark.parametrize(
    "make",
    few(
        [
            lambda: classical.bp(BCH, 2),
            lambda: classical.bp(BCH, 2, schedule="layered", check_rule="normalized_min_sum"),
            lambda: random_model(BCH, backbone="mlp", block_loss="every").decoder(),
            lambda: random_model(BCH, backbone="mlp", method="eccfm").decoder(),
            lambda: random_model(BCH, backbone="mlp", method="sbecc").decoder(iterations=2),
            lambda: random_model(BCH, backbone="mlp", method="ddecc").decoder(iterations=2),
        ],
        1,
        2,
        5,
    ),
    ids=few(["bp", "min-sum", "blocks", "eccfm", "sbecc", "ddecc"], 1, 2, 5),
)
def test_fixed_length_decoders_have_gradients(make, request):
    decoder, signal = make().fixed_length(), transmit(BCH, 2, 4)[1]
    direction = np.random.default_rng(1).normal(size=signal.shape).astype(np.float32)
    both = jax.jit(jax.value_and_grad(lambda d, y: jnp.mean(d(y, 1.0).belief ** 2), (0, 1)))
    on_weights, on_signal = both(decoder, signal)[1]
    assert np.isfinite(on_signal).all()
    assert decoder.traits.reads_signal == any(leaf.any() for leaf in jax.tree.leaves(on_weights))
    # DDECC's hard prediction takes the gradient of a soft one.
    if "ddecc" not in request.node.name:
        ahead, behind = (
            float(both(decoder, signal + step * direction)[0]) for step in (1e-3, -1e-3)
        )
        assert np.sum(on_signal * direction) == pytest.approx((ahead - behind) / 2e-3, rel=0.05)


def test_masked_attention_equals_jaxs_own():
    random = np.random.default_rng(0)
    queries, keys, values = (random.normal(size=(2, 3, n, 8)).astype(np.float32) for n in (4, 5, 5))
    mask = random.random((3, 4, 5)) < 0.6
    mask[0, 0] = False
    split = [each.reshape(6, -1, 2, 4) for each in (queries, keys, values)]
    expected = jax.nn.dot_product_attention(*split, mask=np.tile(mask, (2, 1, 1))[:, None])
    expected = np.reshape(expected, queries.shape) * mask.any(axis=-1, keepdims=True)
    ours = jax.jit(nn.masked_attention, static_argnums=4)(queries, keys, values, mask, 2)
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    with pytest.raises(InputError, match="mask"):
        nn.masked_attention(queries, keys, values, mask[0].T)


def test_the_selective_scan_equals_its_recurrence():
    random = np.random.default_rng(0)
    u, delta, b, c = (random.random((2, 6, size)) for size in (3, 3, 4, 4))
    a, state, expected = -random.random((3, 4)), 0, []
    for i in range(6):
        step = delta[:, i, :, None]
        state = np.exp(step * a) * state + step * u[:, i, :, None] * b[:, i, None]
        expected.append(np.sum(state * c[:, i, None], axis=-1))
    ours = jax.jit(nn.selective_scan)(u, delta, a, b, c)
    np.testing.assert_allclose(ours, np.stack(expected, axis=1), atol=1e-5)


def test_our_channel_functions_stand_for_their_names():
    assert channels.get(channels.rayleigh) == channels.get("rayleigh")
    assert channels.get("ecc_jax.channels:awgn") == channels.get("awgn")
