"""What every backbone must do under every method, and every decoder and channel."""

import itertools

import pytest

from ecc_jax import channels, classical, testing
from ecc_jax.methods import METHODS
from ecc_jax.networks import BACKBONES
from tests.helpers import THOROUGH, thorough

# The short form has each method, and each family of backbones that no other test trains.
PAIRS = (
    itertools.product(BACKBONES, METHODS)
    if THOROUGH
    else zip(["message_passing", "crossmpt", "eccm", "mlp", "gru"], itertools.cycle(METHODS))
)
# These start out as BP, which has something to learn only on a graph with many short cycles.
FROM_BP = {"code": "bch_63_51", "train_ebn0": [5], "learning_rate": 1e-3, "gain_pace": 20}


@pytest.mark.parametrize(("backbone", "method"), list(PAIRS))
def test_trains_saves_loads_and_decodes(backbone, method):
    settings = {"num_layers": 2 if backbone in ("eccm", "hyper_bp", "arbp") else 1}
    if backbone in ("hyper_bp", "arbp") and method == "direct":
        settings = FROM_BP | {"num_layers": 3}
    testing.check_training(backbone=backbone, method=method, **settings)


@thorough
@pytest.mark.parametrize("method", list(METHODS))
def test_the_recurrent_ecct_conforms(method):
    testing.check_training(backbone="ecct", embedding="additive", repeats=2, method=method)


@pytest.mark.parametrize("name", channels.NAMES)
def test_channels_conform(name):
    testing.check_channel(name)


def test_a_classical_decoder_conforms_and_hard_decisions_do_not():
    testing.check_decoder(classical.bp("bch_15_7", 5))
    with pytest.raises(AssertionError):
        testing.check_decoder(classical.hard("bch_15_7"))
