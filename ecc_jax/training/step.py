"""Many optimiser steps in one compiled call, on data drawn inside it."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ecc_jax.errors import InputError
from ecc_jax.methods import method_of
from ecc_jax.methods.method import draw
from ecc_jax.networks.network import Network
from ecc_jax.runtime import devices, isolation
from ecc_jax.settings import Settings
from ecc_jax.shapes import Tree

# Folded into the seed. Sweeps fold in 0, so they never meet a training frame.
_WEIGHT_STREAM, _DATA_STREAM = 1, 2

_Parts: TypeAlias = Float[Array, "parts"]


class TrainState(NamedTuple):
    """All that a run needs to continue: step i's data depends on the seed and i alone."""

    step: Int[Array, ""]
    weights: Tree
    average: Tree | None
    optimizer: Tree


def schedule(settings: Settings) -> optax.Schedule:
    """An optional linear warm-up, then cosine decay."""
    warmup = min(settings.warmup_steps, settings.steps // 10)
    peak = settings.learning_rate
    final = min(settings.final_learning_rate, peak)
    return optax.warmup_cosine_decay_schedule(
        peak / (warmup + 1), peak, warmup, settings.steps, final
    )


def optimizer(settings: Settings) -> optax.GradientTransformation:
    """Adam, after optional clipping."""
    clip = settings.gradient_clip
    adam = optax.chain(
        optax.clip_by_global_norm(clip) if clip else optax.identity(),
        optax.adam(schedule(settings), b2=settings.adam_beta2),
    )
    if settings.stream_scale == 1:
        return adam
    rescale = optax.stateless(lambda tree, _: _scale_stream(settings, tree))
    return optax.chain(rescale, adam, rescale)


def _scale_stream(settings: Settings, tree: Tree) -> Tree:
    """Scales the leaves that write to the tokens.

    A bit's token is |y| times a vector, so ECCT's first LayerNorm erases |y|, unless tokens
    are as small as the root of its epsilon. This trains the same network in that regime.
    """

    def scale(path: Tree, leaf: Array) -> Array:
        names = {getattr(part, "key", None) for part in path}
        writes = names & {"embedding", "output", "contract", "middle_norm"} and "backbone" in names
        return leaf * settings.stream_scale if writes else leaf

    return jax.tree.map_with_path(scale, tree)


def initial_state(network: Network, weights: Tree | None = None) -> TrainState:
    """The state before the first step, from fresh weights unless some are given."""
    settings = network.blueprint.settings
    if weights is None:
        weights = _scale_stream(settings, network.initial_weights(_key(settings, _WEIGHT_STREAM)))
    average = weights if settings.ema_decay else None
    return TrainState(jnp.int32(0), weights, average, optimizer(settings).init(weights))


fresh_state = jax.jit(initial_state, static_argnums=0)


def training_mesh(settings: Settings) -> Mesh:
    """All devices; on one CPU, as many cores as can share the batch evenly."""
    everything = devices.mesh()
    if devices.on_cpu() and jax.process_count() == 1:
        return devices.mesh(_largest_divisor(settings.batch_size, everything.size))
    return everything


def split_batch(network: Network, mesh: Mesh) -> tuple[int, int]:
    """Each device's share of a batch, and how much of that it takes at once."""
    settings = network.blueprint.settings
    share, remainder = divmod(settings.batch_size, mesh.size)
    if remainder:
        raise InputError(f"batch_size {settings.batch_size} must divide among {mesh.size} devices")
    usual = devices.lanes_for(network.footprint, network.kind.least_lanes)
    return share, _largest_divisor(share, settings.micro_batch or usual)


@functools.lru_cache(maxsize=8)
def compiled_steps(network: Network, mesh: Mesh) -> Any:
    """A function of (state, count) that takes `count` steps.

    It returns the new state, and each part of the loss summed over the steps: NaN if any weight
    is not finite.
    """
    settings = network.blueprint.settings
    share, micro_batch = split_batch(network, mesh)

    def step(_: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
        state, total = carry
        key = jax.random.fold_in(_key(settings, _DATA_STREAM), state.step)
        frames = jax.lax.axis_index(devices.AXIS) * share + jnp.arange(share)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, frames).reshape(-1, micro_batch)
        loss, gradient = jax.lax.psum(_accumulate(network, state, keys), devices.AXIS)
        return _update(settings, state, gradient), total + loss

    def steps(state: TrainState, count: Int[Array, ""]) -> tuple[TrainState, _Parts]:
        state, total = jax.lax.fori_loop(0, count, step, (state, _no_loss(network)))
        finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(state)])
        return state, jnp.where(jnp.all(finite), total, jnp.nan)

    return devices.spread(steps, mesh)


def check_loss(network: Network) -> None:
    """Traces a loss that calls the user's code, so that a fault shows before any write."""
    if any(network.blueprint.own):
        keys = jax.random.split(jax.random.key(0), 3)[None]
        jax.eval_shape(lambda: _accumulate(network, initial_state(network), keys))


def _accumulate(network: Network, state: TrainState, keys: PRNGKeyArray) -> tuple[_Parts, Tree]:
    """This device's share of the batch's mean loss and gradient; a row of keys at a time."""
    settings = network.blueprint.settings

    def share(weights: Tree, keys: PRNGKeyArray) -> tuple[Array, _Parts]:
        weights = network.in_training(weights, state.average, keys)
        losses = method_of(network.blueprint).loss(network, weights, draw(network.blueprint, keys))
        parts = jnp.sum(jnp.atleast_2d(losses), axis=1) / settings.batch_size
        return jnp.sum(parts), parts

    def of_row(keys: PRNGKeyArray) -> tuple[_Parts, Tree]:
        gradient, parts = jax.grad(share, has_aux=True)(state.weights, keys)
        return parts, gradient

    if len(keys) == 1:
        return of_row(keys[0])
    return jax.lax.scan(
        lambda total, keys: (optax.tree.add(total, of_row(keys)), None),
        (_no_loss(network), optax.tree.zeros_like(state.weights)),
        keys,
    )[0]


def _no_loss(network: Network) -> _Parts:
    parts = method_of(network.blueprint).parts(network)
    return jnp.zeros(max(len(parts), 1), jnp.float32)


def _update(settings: Settings, state: TrainState, gradient: Tree) -> TrainState:
    updates, moments = optimizer(settings).update(gradient, state.optimizer, state.weights)
    weights = optax.apply_updates(state.weights, updates)
    average = None
    if settings.ema_decay:
        # The decay ramps up, or a short run's average would be mostly its random start.
        taken = state.step.astype(jnp.float32)
        decay = jnp.minimum(settings.ema_decay, (1 + taken) / (10 + taken))
        average = optax.incremental_update(weights, state.average, 1 - decay)
    return TrainState(state.step + 1, weights, average, moments)


def _key(settings: Settings, number: int) -> PRNGKeyArray:
    return jax.random.fold_in(isolation.key_of(settings.seed), number)


def _largest_divisor(number: int, limit: int) -> int:
    return next(size for size in range(min(number, limit), 0, -1) if number % size == 0)
