"""Graphs with hidden bits, and message passing on them."""

import jax
import numpy as np
import pytest

import ecc_jax
from ecc_jax import Code, InputError, classical, codes
from ecc_jax.codes import gf2, light_checks
from ecc_jax.codes.hidden import graphs
from ecc_jax.networks import BACKBONES
from tests.helpers import TINY, codebook, exactly, few, random_model, thorough, transmit

BCH, POLAR = codes.get("bch_15_7"), codes.get("polar_16_8")
FAMILIES = graphs.families(light_checks.light_words(BCH.parity_check), 4)
HIDDEN = BCH.under(graphs.completed(FAMILIES, BCH.parity_check))


def solutions(graph, n):
    basis = gf2.null_space(graph)
    return gf2.multiply(gf2.all_words(len(basis)), basis)[:, :n]


@pytest.mark.parametrize(
    ("code", "graph"),
    [
        (POLAR, graphs.shared_sums(POLAR.parity_check, 4)),
        (BCH, FAMILIES),
        (POLAR, graphs.butterflies(POLAR.generator, [0, 1, 2, 3], 3)),
        (POLAR, graphs.butterflies(POLAR.generator, [2, 0, 3, 1], 4)),
    ],
)
def test_a_graph_has_one_solution_for_each_codeword(code, graph):
    graph = graphs.completed(graph, code.parity_check)
    assert graph.shape[1] > code.n
    assert sorted(solutions(graph, code.n).tolist()) == sorted(codebook(code).tolist())
    formed = code.under(graph)
    assert (formed.n, formed.k) == (code.n, code.k)
    assert np.array_equal(formed.generator, code.generator)
    assert formed != code.under(formed.parity_check)


def test_a_graph_of_another_code_is_refused():
    graph = HIDDEN.graph.toarray()
    for row, column in [(0, 0), (-1, 3), (2, -1)]:
        damaged = graph.copy()
        damaged[row, column] ^= 1
        with pytest.raises(InputError):
            BCH.under(damaged)
    with pytest.raises(InputError, match="do not decide"):
        BCH.under(np.pad(graph, ((0, 0), (0, 1))))


def test_bp_on_it_is_bp_on_the_longer_code_with_those_bits_punctured():
    signal, graph = transmit(BCH, 2, 200)[1], HIDDEN.graph.toarray()
    longer = Code(graph, punctured=np.arange(graph.shape[1]) >= BCH.n)
    ours, theirs = (classical.bp(code, 4).fixed_length() for code in (HIDDEN, longer))
    assert np.allclose(ours(signal, 0.8).belief, theirs(signal, 0.8).belief[:, : BCH.n], atol=1e-4)


def test_it_fills_in_only_the_erasures_that_the_code_decides():
    link = {"channel": "bec", "probability": 0.4}
    ours, best = (
        exactly(each, None, 2000, **link).points[0]
        for each in (classical.bp(HIDDEN, 10), classical.ml(BCH))
    )
    assert best.bit_errors <= ours.bit_errors < 2 * best.bit_errors


@thorough
def test_the_search_helps_bp_on_a_users_file(run):
    code = codes.get("polar_32_16")
    codes.write_alist(code, "mine.alist")
    usual = "evaluate", "--decoder=bp", "--code=mine.alist", "--ebn0=4", "--iterations=20"
    for form in ("hidden", "sparse"):
        run(*usual, f"--parity_form={form}", f"--output={form}.json")
    hidden, sparse = (ecc_jax.Result.load(f"{form}.json") for form in ("hidden", "sparse"))
    assert hidden.at(4).fer.high < sparse.at(4).fer.low


@pytest.mark.parametrize("schedule", ["flooding", "layered"])
def test_the_untrained_network_is_bp_on_the_graph(schedule):
    settings = {"backbone": "message_passing", "num_layers": 2, "repeats": 2, "schedule": schedule}
    pieces = ecc_jax.pieces(HIDDEN, **settings)
    decoder, signal = (
        pieces.model(pieces.init(jax.random.key(0))).decoder(iterations=7),
        transmit(BCH, 1, 200)[1],
    )
    ours = ecc_jax.decode(decoder, signal, diagnose=False)
    theirs = ecc_jax.decode(
        classical.bp(HIDDEN, 7, schedule=schedule), signal, ebn0_db=4, diagnose=False
    )
    assert np.mean(ours.steps == theirs.steps) > 0.98
    assert np.mean(np.isclose(ours.belief, theirs.belief, 0.02, 0.02)[ours.steps > 0]) > 0.95
    assert ours.steps.max() == 7


@thorough
def test_a_frames_memory_does_not_depend_on_when_it_got_its_lane():
    settings = {"backbone": "message_passing", "repeats": 2, "memory_spread": 0.5}
    decoder = random_model(HIDDEN, **settings).decoder(iterations=9)
    signal = transmit(BCH, 0, 100)[1]
    pooled = ecc_jax.decode(decoder.replace(lanes=8), signal, diagnose=False)
    stepwise = ecc_jax.diagnostics.trajectory(decoder, signal, 0).belief
    late = pooled.steps > 2
    assert np.allclose(pooled.belief[late], stepwise[-1][late], rtol=1e-2, atol=1e-2)
    plain = random_model(HIDDEN, **settings | {"memory_spread": 0}).decoder(iterations=2)
    assert np.allclose(plain(signal).belief[late], stepwise[2][late], atol=1e-3)


@pytest.mark.parametrize("backbone", few(sorted(BACKBONES), -1))
def test_each_backbone_trains_on_it_and_the_workdir_keeps_the_graph(tmp_path, backbone):
    settings = TINY | {"backbone": backbone, "steps": 20, "num_heads": 2, "width": 32}
    model = ecc_jax.train(HIDDEN, tmp_path, **settings)
    assert ecc_jax.load(tmp_path).code == model.code == HIDDEN
    assert ecc_jax.decode(model.decoder(), np.ones((2, 15)), diagnose=False).bits.shape == (2, 15)
    with pytest.raises(InputError, match="another parity-check matrix"):
        ecc_jax.train(BCH.under(HIDDEN.parity_check), tmp_path, **settings)
