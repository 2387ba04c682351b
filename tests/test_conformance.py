"""What every backbone must do under every method."""

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax.methods import METHODS
from ecc_jax.networks import BACKBONES
from ecc_jax.training import metrics
from tests.helpers import same_weights, transmit


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("backbone", BACKBONES)
def test_trains_saves_loads_and_decodes(tmp_path, backbone, method):
    sizes = {"num_layers": 2 if backbone == "eccm" else 1, "width": 8, "num_heads": 2}
    # Strong noise, so that even a network that starts out as BP has something to learn.
    noise = {"direct": {"train_ebn0": [-3]}, "sbecc": {}}.get(method, {"variance_step": 0.3})
    trained = ecc_jax.train(
        "hamming_7_4",
        tmp_path,
        backbone=backbone,
        method=method,
        steps=120,
        batch_size=128,
        learning_rate=0.01,
        log_every=10,
        **sizes,
        **noise,
    )
    losses = [row.loss for row in metrics.read(tmp_path)]
    assert np.mean(losses[-3:]) < 0.95 * losses[0]

    loaded = ecc_jax.load(tmp_path)
    assert loaded.settings == trained.settings
    assert same_weights(loaded, trained)

    signal = transmit(loaded.code, 1, 24)[1]
    decoder = loaded.decoder()
    nested = jax.jit(lambda d, y: d(y.reshape(2, 3, 4, 7), 0.8))(decoder, signal)
    assert (nested.bits.shape, nested.steps.shape) == ((2, 3, 4, 7), (2, 3, 4))
    assert np.array_equal(nested.steps.ravel() > 0, loaded.code.syndrome(signal < 0).any(axis=1))
    assert np.isfinite(nested.belief).all()
