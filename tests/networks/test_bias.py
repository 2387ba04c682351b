"""A term that is added to the attention's scores."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecc_jax
from ecc_jax import InputError, diagnostics, nn
from ecc_jax.networks import BACKBONES
from ecc_jax.networks.dropout import NO_DROPOUT
from ecc_jax.networks.kernels.dense_attention import dense_attention, late_attention
from ecc_jax.networks.kernels.narrow_attention import narrow_attention
from ecc_jax.networks.kernels.shallow_attention import shallow_attention
from ecc_jax.networks.kernels.sparse_attention import sparse_attention
from examples import changes
from tests.helpers import BCH, few, thorough

RANDOM = np.random.default_rng(0)
MASK = (RANDOM.random((5, 7)) < 0.4) | np.eye(5, 7, dtype=bool)
INPUTS = [
    RANDOM.normal(size=it).astype("f")
    for it in ((2, 3, 5, 4), (2, 3, 7, 4), (2, 3, 7, 4), (2, 5, 7))
]


def by_definition(queries, keys, values, bias):
    scores = jnp.einsum("hdqf,hdkf->fhqk", queries, keys) + bias
    return jnp.einsum("fhqk,hdkf->hdqf", jax.nn.softmax(scores, where=MASK), values)


@pytest.mark.parametrize(
    "kernel",
    [dense_attention, late_attention, narrow_attention, shallow_attention, sparse_attention],
)
def test_every_kernel_has_the_definitions_values_and_gradients(kernel):
    dropout = [NO_DROPOUT] * (kernel is narrow_attention)

    def found(attend):
        return jax.jit(jax.value_and_grad(lambda it: jnp.sum(jnp.sin(attend(*it)))))(INPUTS)

    ours = found(lambda *it: kernel(*it[:3], MASK, *dropout, bias=it[3]))
    chex.assert_trees_all_close(ours, found(by_definition), atol=1e-4)


def test_the_public_attention_takes_one_too():
    tokens = [it.reshape(6, -1, 4).T for it in INPUTS[:3]]
    ours = nn.masked_attention(tokens[0] * 3**0.5, *tokens[1:], MASK, 2, bias=INPUTS[3])
    np.testing.assert_allclose(ours, by_definition(*INPUTS).reshape(6, -1, 4).T, atol=1e-5)
    with pytest.raises(InputError, match="bias must broadcast"):
        nn.masked_attention(*tokens, MASK, bias=np.ones((3, 3)))


def with_bias(backbone, bias):
    parent = BACKBONES[backbone]
    block = type("Block", (parent.attention_block,), {"bias": lambda self: bias})
    return type("Biased", (parent,), {"attention_block": block})


@pytest.mark.parametrize("backbone", few(["crossmpt", "ecct", "aecct", "eccm", "fecct"], 0))
def test_the_attention_maps_show_it_where_bits_and_checks_are_as_many(backbone):
    code, bias = BCH.sparse(15), RANDOM.normal(size=(30, 30)).astype("f")
    settings = {"num_layers": 1, "width": 16, "num_heads": 2} | (
        {"layout": "attention"} if backbone == "eccm" else {}
    )
    plain, biased = (
        ecc_jax.pieces(code, backbone=it, **settings)
        for it in (backbone, with_bias(backbone, bias))
    )
    weights = plain.init(jax.random.key(0))
    before, after = (
        diagnostics.attention_maps(it.model(weights), np.ones((1, 15)))[0, 0]
        for it in (plain, biased)
    )
    # The bits attend first, so only their rows meet the same tokens in both.
    expected = (before * np.exp(bias))[:, :15]
    np.testing.assert_allclose(
        after[:, :15], expected / expected.sum(axis=-1, keepdims=True), atol=1e-5
    )


def test_a_bias_of_another_shape_is_refused():
    with pytest.raises(InputError, match=r"bias must return \[heads, tokens, tokens\]"):
        ecc_jax.pieces(BCH, backbone=with_bias("ecct", np.ones((15, 15))))


@thorough
@pytest.mark.parametrize("dropout", [0, 0.1])
def test_the_bias_by_distance_learns_from_zero(dropout):
    settings = {
        "num_layers": 1,
        "width": 8,
        "num_heads": 2,
        "steps": 3,
        "batch_size": 8,
        "attention_dropout": dropout,
    }
    model = ecc_jax.train(BCH, backbone=changes.DistanceECCT, **settings)
    table = model.weights["params"]["backbone"]["blocks_0"]["by_distance"]
    # ECCT's mask allows at most two hops.
    assert table[:, :3].all()
    assert not table[:, 3:].any()
