"""SOAP: Adam in the eigenbases of each matrix's two gradient covariances.

N. Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam", arXiv:2409.11321.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from ecc_jax.runtime import devices
from ecc_jax.shapes import Tree

MOMENTUM_DECAY = 0.95
REFRESH_EVERY = 10
"""Steps between two improvements of the bases."""
LONGEST_SIDE = 1024
"""A side costs as its cube, so a longer one is left unrotated."""
_LONGEST_BATCHED = {"cpu": 0, "gpu": 256, "tpu": LONGEST_SIDE}
"""Longer sides take their QR one at a time. On a CPU, a batched QR waits in a pool's thread for
that same pool, so that two can deadlock. On a GPU, it is cuBLAS's, which is made for small ones."""

_Matrices = Float[Array, "matrices rows columns"]
_BySide = dict[str, Float[Array, "matrices size size"]]


class Moments(NamedTuple):
    """Of all the weights of one shape, which are stacked so that they share their kernels."""

    first: _Matrices
    second: _Matrices
    """In the bases."""
    covariances: _BySide
    bases: _BySide


class SoapState(NamedTuple):
    """The steps taken, and the moments by shape."""

    steps: Int[Array, ""]
    moments: dict[str, Moments]


def scale_by_soap(b2: float | Float[Array, ""] = 0.99) -> optax.GradientTransformation:
    """`b2` is the decay of the second moments and of the covariances. Vectors get plain Adam."""

    def init(weights: Tree) -> SoapState:
        return SoapState(jnp.int32(0), jax.tree.map(_no_moments, _stacked(weights)))

    def update(gradient: Tree, state: SoapState, _: Tree = None) -> tuple[Tree, SoapState]:
        steps, moments, moves = state.steps + 1, {}, {}
        for shape, stack in _stacked(gradient).items():
            old = state.moments[shape]
            moments[shape] = _observed(old, _own(stack, len(old.first)), b2)
            moves[shape] = _whole(_move(moments[shape], steps, b2), len(stack))
        moments = jax.lax.cond(
            steps % REFRESH_EVERY == 0,
            lambda: {shape: _refreshed(each) for shape, each in moments.items()},
            lambda: moments,
        )
        return _unstacked(moves, gradient), SoapState(steps, moments)

    return optax.GradientTransformation(init, update)


def shared_out(state: Tree) -> Tree:
    """An optimiser's state in which each CPU device keeps only its part of SOAP's matrices.

    At the papers' width, they take much of a small batch's step, which every core would repeat.
    """
    if not (devices.on_cpu() and devices.is_shared()):
        return state

    def part(moments: Moments) -> Moments:
        count = math.ceil(len(moments.first) / jax.lax.axis_size(devices.AXIS))
        return jax.tree.map(lambda it: _own(it, count), moments) if moments.bases else moments

    def is_moments(node: Tree) -> bool:
        return isinstance(node, Moments)

    return jax.tree.map(lambda it: part(it) if is_moments(it) else it, state, is_leaf=is_moments)


def gathered(state: Tree, like: Tree) -> Tree:
    """Undoes `shared_out`, given the state that went in."""
    return jax.tree.map(
        lambda it, old: it if it.shape == old.shape else _whole(it, len(old)), state, like
    )


def _own(stack: _Matrices, count: int) -> _Matrices:
    """This device's matrices. Where they do not divide evenly, the last devices repeat some."""
    if count == len(stack):
        return stack
    return stack[(jax.lax.axis_index(devices.AXIS) * count + jnp.arange(count)) % len(stack)]


def _whole(part: _Matrices, count: int) -> _Matrices:
    if count == len(part):
        return part
    return jax.lax.all_gather(part, devices.AXIS, tiled=True)[:count]


def _no_moments(stack: _Matrices) -> Moments:
    sizes = dict(zip(("rows", "columns"), stack.shape[1:], strict=True))
    bases = {
        side: jnp.tile(jnp.eye(size, dtype=stack.dtype), (len(stack), 1, 1))
        for side, size in sizes.items()
        if min(sizes.values()) > 1 and size <= LONGEST_SIDE
    }
    zeros = jnp.zeros_like(stack)
    return Moments(zeros, zeros, optax.tree.zeros_like(bases), bases)


def _observed(old: Moments, gradient: _Matrices, b2: float | Array) -> Moments:
    lines = {"rows": gradient, "columns": gradient.mT}
    covariances = {side: _product(lines[side], lines[side].mT) for side in old.bases}
    return Moments(
        optax.incremental_update(gradient, old.first, 1 - MOMENTUM_DECAY),
        optax.incremental_update(jnp.square(_rotated(gradient, old.bases)), old.second, 1 - b2),
        optax.incremental_update(covariances, old.covariances, 1 - b2),
        old.bases,
    )


def _move(moments: Moments, steps: Int[Array, ""], b2: float | Array) -> _Matrices:
    time = steps.astype(jnp.float32)
    first = _rotated(moments.first, moments.bases) / (1 - MOMENTUM_DECAY**time)
    second = moments.second / (1 - b2**time)
    if moments.bases:
        # LayerNorm leaves directions with no gradient. Rounding there must not become a full step.
        second += 1e-8 * jnp.mean(second, axis=(1, 2), keepdims=True)
    back = {side: basis.mT for side, basis in moments.bases.items()}
    return _rotated(first / (jnp.sqrt(second) + 1e-8), back)


def _refreshed(old: Moments) -> Moments:
    """One step of orthogonal iteration on each side."""
    bases = {side: _improved(basis, old.covariances[side]) for side, basis in old.bases.items()}
    # The paper only reorders the second moments. Sharing them out by the squared overlaps of the
    # old and new directions does that too, and stays right when a basis turns far.
    overlaps = {side: jnp.square(_product(old.bases[side].mT, bases[side])) for side in bases}
    return old._replace(second=_rotated(old.second, overlaps), bases=bases)


def _improved(basis: _Matrices, covariance: _Matrices) -> _Matrices:
    scale = jnp.trace(covariance, axis1=1, axis2=2)[:, None, None] + 1e-30
    # The small shift keeps the old directions where the covariance has none.
    image = _product(covariance / scale, basis) + 1e-6 * basis
    order = jnp.argsort(-jnp.sum(basis * image, axis=1, keepdims=True), axis=2)
    is_looped = basis.shape[-1] > _LONGEST_BATCHED[devices.platform()]
    one = sequential_vmap(_orthonormal) if is_looped else _orthonormal
    return jax.vmap(one)(jnp.take_along_axis(image, order, axis=2))


def _orthonormal(columns: Float[Array, "size size"]) -> Float[Array, "size size"]:
    return jnp.linalg.qr(columns)[0]


def _rotated(matrices: _Matrices, bases: _BySide) -> _Matrices:
    if "rows" in bases:
        matrices = _product(bases["rows"].mT, matrices)
    return _product(matrices, bases["columns"]) if "columns" in bases else matrices


def _product(left: _Matrices, right: _Matrices) -> _Matrices:
    # At an accelerator's usual precision, the large directions would swamp the small ones.
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def _as_matrix(leaf: Array) -> Float[Array, "rows columns"]:
    return leaf.reshape(-1, leaf.shape[-1] if leaf.ndim else 1)


def _shape_of(leaf: Array) -> str:
    return "{}x{}".format(*_as_matrix(leaf).shape)


def _stacked(tree: Tree) -> dict[str, _Matrices]:
    groups: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(tree):
        groups.setdefault(_shape_of(leaf), []).append(_as_matrix(leaf))
    return {shape: jnp.stack(leaves) for shape, leaves in groups.items()}


def _unstacked(stacks: dict[str, _Matrices], like: Tree) -> Tree:
    remaining = {shape: iter(jnp.unstack(stack)) for shape, stack in stacks.items()}
    return jax.tree.map(lambda leaf: next(remaining[_shape_of(leaf)]).reshape(leaf.shape), like)
