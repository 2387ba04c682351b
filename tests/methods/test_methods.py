import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, codes, diagnostics, solvers
from ecc_jax.codes import tanner
from ecc_jax.methods import building
from ecc_jax.methods.batches import draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.networks.network import Network
from tests.helpers import few, random_model, transmit

HAMMING, BCH = codes.get("hamming_7_4"), codes.get("bch_15_7")
UNABLATED = {}


def frame_losses(model, weights, frames):
    batch = draw(model.network.config, jax.random.split(jax.random.key(0), frames))
    return jax.jit(lambda w: building.losses(BoundNetwork(model.network, w), batch).sum(0))(weights)


@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("heun", 2), ("dpm", 2), ("dpm3", 3)])
def test_solvers_have_their_order(name, order):
    def error(steps):
        # dx/dt = x cos t has the solution exp(sin t).
        with jax.enable_x64():
            end = solvers.solve(
                solvers.SOLVERS[name], lambda x, t: x * jnp.cos(t), jnp.ones(()), 0.0, 1.0, steps
            )
            return abs(float(end) - np.exp(np.sin(1)))

    assert np.log2(error(200) / error(400)) == pytest.approx(order, abs=0.1)


def test_soft_syndrome_equals_brute_force():
    llr = np.random.default_rng(0).normal(1, 2, 7)
    words = np.array(list(itertools.product((0, 1), repeat=7)))
    chances = np.prod(1 / (1 + np.exp(np.where(words, llr, -llr))), axis=1)
    holds = chances @ (words @ HAMMING.parity_check.T % 2 == 0)
    value = tanner.soft_syndrome(HAMMING, jnp.asarray(llr[:, None]))
    assert float(value[0]) == pytest.approx(-np.log(holds).mean(), rel=1e-5)


@pytest.mark.parametrize("size", [0.0, 40.0, 1e30, np.inf])
def test_soft_syndrome_stays_finite(size):
    llr = jnp.full((7, 1), size).at[0].multiply(-1)
    value, gradient = jax.value_and_grad(lambda x: tanner.soft_syndrome(HAMMING, x).sum())(llr)
    assert 0 < value < 14
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    ("settings", "options", "symmetric"),
    [
        ({"method": "direct"}, {}, True),
        ({"method": "direct", "block_loss": "every"}, {}, True),
        ({"method": "ddecc"}, {}, True),
        ({"method": "eccfm"}, {"iterations": 2}, True),
        ({"method": "sbecc", "score_input": "magnitude"}, {"solver": "heun"}, True),
        ({"method": "sbecc"}, {}, False),
    ],
)
def test_decoders_on_magnitudes_err_alike_for_every_codeword(settings, options, symmetric):
    decoder = random_model(BCH, backbone="mlp", **settings).decoder(**options)
    sent, signal = transmit(BCH, 3, 128)
    both = np.stack([signal, signal * (1 - 2.0 * sent)])
    random_word, zero_word = ecc_jax.decode(decoder, both, ebn0_db=3).bits
    assert zero_word.any()
    assert np.array_equal(random_word ^ sent, zero_word) == symmetric


@pytest.mark.parametrize(
    "ablation",
    few(
        [
            {"method": "sbecc", "sigma_condition": True},
            {"method": "sbecc", "score_input": "magnitude"},
            {"method": "sbecc", "score_input": "unsigned"},
            {"method": "eccfm", "syndrome_condition": "hard"},
            {"method": "eccfm", "syndrome_condition": "count"},
            {"method": "eccfm", "syndrome_condition": "share"},
            {"backbone": "mlp", "block_loss": "all"},
            {"method": "eccfm", "regularizer_weight": 0.0},
            {"method": "eccfm", "consistency_loss": "vanilla"},
            {"method": "direct", "channel": "rayleigh"},
            {"backbone": "eccm", "scan_mask": "g"},
            {"backbone": "eccm", "scan_mask": "lines"},
            {"backbone": "eccm", "block_loss": "last"},
            {"backbone": "eccm", "layout": "attention"},
            {"backbone": "eccm", "layout": "mamba"},
        ],
        0,
        3,
        8,
        10,
    ),
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_each_ablation_changes_the_loss(ablation):
    def losses(settings):
        # At the paper's noise a Hamming frame fails no check, and every condition is 0.
        noise = {"variance_step": 0.1} if settings.get("method") == "eccfm" else {}
        model = random_model(HAMMING, width=10, **{"backbone": "mlp"} | noise | settings)
        return frame_losses(model, model.weights, 8)

    base = next(iter(ablation.items()))
    if base not in UNABLATED:
        UNABLATED[base] = losses(dict([base]))

    changed = losses(ablation)
    assert np.isfinite(changed).all()
    assert not np.allclose(changed, UNABLATED[base])


def test_the_moving_average_is_the_target_of_its_ablation():
    def losses(name, scale):
        model = random_model(
            HAMMING, backbone="mlp", method="eccfm", consistency_loss=name, ema_decay=0.9
        )
        keys = jax.random.split(jax.random.key(0), 8)
        average = jax.tree.map(lambda leaf: scale * leaf, model.weights)
        weights = model.network.in_training(model.weights, average, keys)
        return frame_losses(model, weights, 8)

    vanilla = losses("vanilla", 2)
    np.testing.assert_allclose(losses("moving_average", 1), vanilla, atol=1e-6)
    assert not np.allclose(losses("moving_average", 2), vanilla, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"block_loss": "every", "num_layers": 3}, {}),
        ({"method": "eccfm"}, {"iterations": 2}),
        ({"method": "ddecc"}, {"iterations": 4}),
    ],
)
def test_without_early_exit_every_frame_takes_every_step(settings, options):
    decoder = random_model(HAMMING, backbone="mlp", **settings).decoder(**options)
    [point] = ecc_jax.sweep(decoder.fixed_length(), 6, max_frames=500).points
    assert point.mean_steps == decoder.iterations
    assert decoder.fixed_length().record() != decoder.record()
    with pytest.raises(InputError, match="early exit"):
        ecc_jax.sweep(decoder.fixed_length(), 6, estimator="stratified")


def test_repeated_layers_may_run_longer_than_they_were_trained():
    model = random_model(HAMMING, num_layers=1, repeats=2, block_loss="every")
    decoder, signal = model.decoder(iterations=5), transmit(HAMMING, 0, 64)[1]
    decoded, path = jax.jit(decoder.__call__)(signal), diagnostics.trajectory(decoder, signal, 0)
    assert decoded.steps.max() == 5
    assert np.array_equal(decoded.bits, path.belief[-1] < 0)


@pytest.mark.parametrize(
    ("method", "usual", "other", "ratios"),
    [
        ("ddecc", {"line_search": False}, {"longest_step": 7.5, "search_points": 2}, {1, 7.5}),
        ("sbecc", {}, {"step_size": 0.7}, {2}),
    ],
)
def test_the_steps_lengths_follow_their_options(method, usual, other, ratios):
    model, signal = random_model(BCH, 1, backbone="mlp", method=method), transmit(BCH, 0, 64)[1]
    short, long = (
        np.abs(jax.jit(model.decoder(iterations=1, **options).__call__)(signal).belief - signal)
        for options in (usual, other)
    )
    stepped = BCH.syndrome(signal < 0).any(axis=1)
    assert set(np.round(long.sum(axis=1) / short.sum(axis=1), 2)[stepped]) == ratios


def test_light_blocks_in_step_decode_as_they_do_written_out(monkeypatch):
    model = random_model(BCH, 0.3, backbone="message_passing", num_layers=2, repeats=2)
    signal = transmit(BCH, 3, 100)[1]
    in_step = jax.jit(model.decoder(iterations=5).__call__)(signal)
    path = diagnostics.trajectory(model.decoder(iterations=5), signal, 3)
    monkeypatch.setattr(model.network.kind, "has_light_blocks", False)
    staged = jax.jit(model.decoder(iterations=5).__call__)(signal)
    assert {0, 1, 2, 5} <= set(staged.steps.tolist())
    np.testing.assert_array_equal(in_step.steps, staged.steps)
    np.testing.assert_allclose(in_step.belief, staged.belief, atol=0.01, rtol=0.01)
    stepped = np.asarray(staged.steps > 0)
    np.testing.assert_allclose(path.belief[-1][stepped], staged.belief[stepped], 0.01, 0.01)


def test_the_compressed_loss_is_the_log_of_a_frames_total():
    losses = []
    for frame_loss in ("cross_entropy", "compressed"):
        model = random_model(HAMMING, backbone="mlp", num_layers=1, frame_loss=frame_loss)
        losses.append(HAMMING.n * frame_losses(model, model.weights, 16))
    np.testing.assert_allclose(np.expm1(losses[1]), losses[0], rtol=1e-4)


def test_early_exit_stops_at_the_first_explaining_block_and_skips_the_rest(monkeypatch):
    model = random_model(HAMMING, 0.6, backbone="mlp", num_layers=4, block_loss="every")
    signal = transmit(HAMMING, 0, 4096)[1]
    path = diagnostics.trajectory(model.decoder(), signal, 0)
    expected = np.minimum(np.sum(path.hard_syndrome > 0, axis=0), 4)
    assert set(expected) == {0, 1, 2, 3, 4}

    computed, block = [], Network.block

    def counting_block(self, hidden, index):
        jax.debug.callback(lambda: computed.append(hidden.shape[-1]))
        return block(self, hidden, index)

    monkeypatch.setattr(Network, "block", counting_block)
    monkeypatch.setattr("ecc_jax.runtime.devices.lanes_for", lambda *_: 8)
    decoded = jax.block_until_ready(model.decoder()(signal))
    jax.effects_barrier()
    assert np.array_equal(decoded.steps, expected)
    assert np.array_equal(decoded.bits, path.belief[-1] < 0)
    assert expected.sum() <= sum(computed) < min(1.1 * expected.sum(), 4 * np.sum(expected > 0))


def test_rates_by_step_end_at_the_sweeps_rate():
    decoder = ecc_jax.classical.bp(BCH, 5)
    rates = diagnostics.error_rates_by_step(decoder, 3, frames=1000)
    point = ecc_jax.sweep(decoder, 3, max_frames=1000).points[0]
    assert [rate.steps for rate in rates] == [0, 1, 2, 3, 4, 5]
    assert (rates[-1].ber, rates[-1].fer) == (point.ber, point.fer)
    assert rates[0].fer.low > rates[-1].fer.high
    assert sum(steps * share for steps, share in point.exit_steps.items()) == pytest.approx(
        point.mean_steps
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("direct", {"iterations": 3}),
        ("ddecc", {"solver": "heun"}),
        ("sbecc", {"line_search": True}),
    ],
)
def test_options_of_another_method_are_refused(method, options):
    with pytest.raises(InputError, match="does not apply"):
        random_model(HAMMING, method=method).decoder(**options)


@pytest.mark.parametrize("backbone", ["ecct", "crossmpt"])
def test_a_frame_of_nans_leaves_its_neighbours_alone(backbone):
    decoder = random_model("ldpc_49_24", backbone=backbone, num_layers=1).decoder()
    signal, decode = transmit(decoder.code, 0, 8)[1], jax.jit(decoder.__call__)
    spoiled = signal.copy()
    spoiled[0, :10] = np.nan
    np.testing.assert_array_equal(decode(spoiled).belief[1:], decode(signal).belief[1:])
