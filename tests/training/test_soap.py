import re

import jax
import numpy as np
import optax
import pytest

from ecc_jax.runtime import devices
from ecc_jax.training import soap


def moves(transformation, gradients):
    def step(state, gradient):
        move, state = transformation.update(gradient, state)
        return state, move

    start = transformation.init(jax.tree.map(lambda leaf: leaf[0], gradients))
    return jax.jit(lambda: jax.lax.scan(step, start, gradients))()


def test_vectors_get_adam_and_so_do_matrices_until_the_bases_turn():
    random = np.random.default_rng(0)
    gradients = {"v": random.normal(size=(30, 5)), "m": random.normal(size=(30, 3, 4))}
    _, ours = moves(soap.scale_by_soap(0.9), gradients)
    _, adams = moves(optax.scale_by_adam(soap.MOMENTUM_DECAY, 0.9), gradients)
    np.testing.assert_allclose(ours["v"], adams["v"], atol=1e-4)
    np.testing.assert_allclose(ours["m"][:10], adams["m"][:10], atol=1e-4)
    assert np.abs(ours["m"][10:] - adams["m"][10:]).max() > 0.1


def test_the_bases_become_the_eigenvectors_of_the_gradients_covariances():
    random = np.random.default_rng(1)
    left, right = (np.linalg.qr(random.normal(size=(size, size)))[0] for size in (3, 4))
    spectrum = np.outer(4.0 ** -np.arange(3), 4.0 ** -np.arange(4))
    gradients = left @ (spectrum * random.normal(size=(400, 3, 4))) @ right.T
    [moments] = moves(soap.scale_by_soap(), gradients)[0].moments.values()
    for side, wanted in (("rows", left), ("columns", right)):
        overlaps = np.abs(wanted.T @ moments.bases[side][0])
        np.testing.assert_allclose(overlaps, np.eye(len(wanted)), atol=0.1)


def test_no_qr_is_batched_on_a_cpu_where_two_of_those_can_deadlock():
    weights = {name: np.ones((5, 4, 4), np.float32) for name in "abc"}
    made = soap.scale_by_soap()
    step = jax.jit(jax.vmap(lambda each: made.update(each, made.init(each))))
    operands = re.findall(r"geqrf.* : \(tensor<(\w+)>", step.lower(weights).as_text())
    assert set(operands) == {"4x4xf32"}


@pytest.mark.parametrize(("count", "each"), [(1, 1), (3, 2), (4, 2)])
def test_cpu_devices_share_the_matrices_out_and_move_as_one_device_does(count, each):
    random = np.random.default_rng(2)
    gradients = [*random.normal(size=(count, 25, 3, 4)), *random.normal(size=(2, 25, 5))]
    made = optax.chain(soap.scale_by_soap(), optax.scale(2))

    def shared():
        start = made.init([leaf[0] for leaf in gradients])
        part = soap.shared_out(start)
        assert len(part[0].moments["3x4"].first) == each
        end, found = jax.lax.scan(lambda state, it: made.update(it, state)[::-1], part, gradients)
        return soap.gathered(end, start), found

    ours, alone = devices.spread(shared, devices.mesh(2))(), moves(made, gradients)
    for found, wanted in zip(jax.tree.leaves(ours), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
