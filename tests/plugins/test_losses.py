"""What a user's loss sees: the whole batch if it needs that, and randomness of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError
from ecc_jax.methods import Direct
from ecc_jax.runtime import devices
from tests.helpers import few

MLP = {"backbone": "mlp", "num_layers": 1, "width": 4, "steps": 1, "batch_size": 32}
ACROSS = {
    "the worst quarter": lambda loss: loss * (loss >= jnp.quantile(loss, 0.75)),
    "a neighbour's loss": lambda loss: loss * jnp.roll(loss, 1),
    "a softmax over frames": lambda loss: loss * jax.nn.softmax(loss),
}


def looking(across):
    class Across(Direct):
        def loss_terms(self, network, batch):
            magnitudes = jnp.abs(batch.of_zero_codeword(self.noise_level(batch))).mean(axis=0)
            return {"flips": super().loss_terms(network, batch)["flips"] * across(magnitudes)}

    return Across


@pytest.mark.parametrize("name", few(list(ACROSS), 1))
def test_a_loss_across_frames_is_the_same_on_any_number_of_devices(name):
    def first_loss():
        return ecc_jax.train("hamming_7_4", method=looking(ACROSS[name]), **MLP).metrics[0]["loss"]

    with devices.using(jax.devices()[:1]):
        alone = first_loss()
    assert first_loss() == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("name", ACROSS)
def test_a_loss_across_frames_refuses_a_split_batch(name):
    with pytest.raises(InputError, match="--micro_batch=0"):
        ecc_jax.train("hamming_7_4", method=looking(ACROSS[name]), micro_batch=2, **MLP)


def test_a_named_key_is_independent_of_the_channel_and_of_other_names():
    batch = ecc_jax.pieces("hamming_7_4", **MLP).batch(jax.random.key(0), 4000)
    signal, clean = batch.received(jnp.ones(4000))
    draws = [jax.vmap(lambda key: jax.random.normal(key, (7,)))(batch.key(it)).T for it in "aba"]
    assert np.array_equal(draws[0], draws[2])
    correlations = np.corrcoef(np.vstack([signal - clean, *draws[:2]])) - np.eye(21)
    assert np.abs(correlations).max() < 5 / 4000**0.5
    with pytest.raises(InputError, match=r"batch\.key\(name\)"):
        _ = batch.keys
