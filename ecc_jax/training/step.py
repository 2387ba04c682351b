"""Many optimiser steps of many runs in one compiled call, on data drawn inside it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ecc_jax.config.settings import ANY_HYPERPARAMETERS, Hyperparameters, Settings
from ecc_jax.errors import InputError
from ecc_jax.methods import building
from ecc_jax.methods.batches import StoredFrames, draw
from ecc_jax.methods.calls import BoundNetwork, StandIn
from ecc_jax.methods.method import Method
from ecc_jax.networks import statistics
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import devices, isolation
from ecc_jax.shapes import Tree
from ecc_jax.training import coupling, datasets, optimizers, soap

# Folded into the seed. Sweeps fold in 0, so they never meet a training frame.
_WEIGHT_STREAM, _DATA_STREAM = 1, 2
_CODE_STREAMS = 2**17
"""Folded into a frame's key for each further code, past what its data and its dropout take."""
_GROUPS = "groups"

_Parts: TypeAlias = Float[Array, "parts"]


class TrainState(NamedTuple):
    """All that a run needs to continue: step i's data depends on the seed and i alone."""

    step: Int[Array, ""]
    weights: Tree
    average: Tree | None
    optimizer: Tree


def fresh_state(network: Network, weights: Tree | None = None) -> TrainState:
    """The state before the first step, from fresh weights unless some are given."""
    return _initial_state(network.shape(), network.config.settings.hyperparameters(), weights)


def state_shapes(network: Network) -> TrainState:
    """The state's shapes and dtypes, without allocating it."""
    return _initial_state.eval_shape(network.shape(), ANY_HYPERPARAMETERS, None)


@functools.partial(jax.jit, static_argnums=0)
def _initial_state(
    network: Network, hyperparameters: Hyperparameters, weights: Tree | None
) -> TrainState:
    settings = network.config.settings
    if weights is None:
        weights = first_weights(network, _key(hyperparameters, _WEIGHT_STREAM))
    average = weights if settings.ema_decay else None
    moments = optimizers.optimizer(network.config, hyperparameters).init(weights)
    return TrainState(jnp.int32(0), weights, average, moments)


def first_weights(network: Network, key: PRNGKeyArray) -> Tree:
    """What a run starts with."""
    return optimizers.scale_stream(network.config.settings, network.initial_weights(key))


def training_mesh(settings: Settings, runs: int = 1) -> Mesh:
    """The devices in use; on one CPU, as many as can share the runs and the batch evenly."""
    everything = devices.mesh()
    if devices.on_cpu() and jax.process_count() == 1:
        groups = math.gcd(runs, everything.size)
        sharers = _largest_divisor(_sharers_alone(settings), everything.size // groups)
        return devices.mesh(groups * sharers)
    return everything


def _sharers_alone(settings: Settings) -> int:
    """The devices that share a run's batch when it has the machine to itself."""
    return _largest_divisor(settings.batch_size, jax.device_count())


class Split(NamedTuple):
    """How the devices share some runs: in groups, each with its own runs and all their frames."""

    groups: int
    frames: int
    """A device's share of one run's batch."""
    micro_batch: int
    """How many of those frames it takes at once."""
    runs_at_once: int
    """How many of a group's runs fit side by side under `vmap`. The others wait their turn."""
    is_shared: bool = True
    """False if each device of a group takes the whole batch, for a loss that needs all of it."""


def has_statistics(network: Network) -> bool:
    """Whether it is a user's module with batch statistics, which all of its devices share."""
    return bool(network.config.own.backbone) and statistics.NAME in weight_shapes(network)


def split_work(network: Network, mesh: Mesh, runs: int = 1) -> Split:
    """Gives whole runs to devices where it can, since those need not talk to each other."""
    settings, groups = network.config.settings, math.gcd(runs, mesh.size)
    if coupling.looks_across_frames(network.shape()):
        if 0 < settings.micro_batch < settings.batch_size:
            raise InputError(
                f"the loss of {network.config.own.method} looks across frames, so it needs the "
                "whole batch at once; set --micro_batch=0"
            )
        return Split(groups, settings.batch_size, settings.batch_size, 1, is_shared=False)
    share, remainder = divmod(settings.batch_size, mesh.size // groups)
    if remainder:
        raise InputError(
            f"batch_size {settings.batch_size} must divide among {mesh.size // groups} devices"
        )
    lanes = settings.micro_batch or min(each.lanes for each in network.on_each_code())
    micro_batch, own = _largest_divisor(share, lanes), network.config.own
    plain = (own.backbone, Backbone), (own.method, Method)
    if any(part and not part.extends(kind) for part, kind in plain) and not has_statistics(network):
        # The masks of a user's dropout depend on the micro-batch. So a run in a grid takes the
        # micro-batch that it would have alone, and ends with the same weights.
        alone = settings.batch_size // _sharers_alone(settings)
        micro_batch = _largest_divisor(math.gcd(share, alone), lanes)
    if micro_batch == 1 and has_statistics(network):
        raise InputError(
            "batch statistics need 2 frames or more at once; raise batch_size or micro_batch"
        )
    return Split(groups, share, micro_batch, _largest_divisor(runs // groups, lanes // micro_batch))


@functools.lru_cache(maxsize=8)
def compiled_steps(network: Network, mesh: Mesh, runs: int = 1) -> Any:
    """A function of (states, hyperparameters, counts) in which run i takes `counts[i]` steps.

    The network is the runs' `shape`, and each argument has the runs on its first axis. Runs on a
    dataset take their frames as a fourth argument, in the shape of `datasets.blank`. It returns
    the new states, and each part of the loss summed over the steps: NaN if any weight of that run
    is not finite.
    """
    split = split_work(network, mesh, runs)

    def one_run(
        run: tuple[Any, ...],
    ) -> tuple[TrainState, _Parts]:
        state, hyperparameters, count, *stored = run

        def step(turn: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            state, total = carry
            key = jax.random.fold_in(_key(hyperparameters, _DATA_STREAM), state.step)
            place = jax.lax.axis_index(devices.AXIS) if split.is_shared else 0
            frames = place * split.frames + jnp.arange(split.frames)
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, frames)
            rows = jax.tree.map(
                lambda it: it.reshape(-1, split.micro_batch, *it.shape[1:]),
                (keys, *jax.tree.map(lambda it: it[turn][frames], stored)),
            )
            share = _accumulate(network, state, hyperparameters, *rows)
            loss, gradient = jax.lax.psum(share, devices.AXIS) if split.is_shared else share
            return _update(network, state, hyperparameters, gradient, jnp.sum(loss)), total + loss

        start = state._replace(optimizer=soap.shared_out(state.optimizer))
        end, total = jax.lax.fori_loop(0, count, step, (start, _no_loss(network)))
        state = end._replace(optimizer=soap.gathered(end.optimizer, state.optimizer))
        # A user's optimiser may well keep an infinity, such as its best loss so far.
        watched = state.weights if network.config.own.optimizer else state
        finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(watched)])
        return state, jnp.where(jnp.all(finite), total, jnp.nan)

    def steps(*arguments: Tree) -> tuple[TrainState, Float[Array, "runs parts"]]:
        group = jax.lax.axis_index(_GROUPS)
        own = jax.tree.map(
            lambda leaf: leaf.reshape(split.groups, -1, *leaf.shape[1:])[group], arguments
        )
        side_by_side = split.runs_at_once if split.runs_at_once > 1 else None
        outcome = jax.lax.map(one_run, own, batch_size=side_by_side)
        return jax.lax.all_gather(outcome, _GROUPS, tiled=True) if split.groups > 1 else outcome

    return devices.spread(steps, _in_groups(mesh, runs))


def placed(runs: list[tuple[TrainState, Hyperparameters]], mesh: Mesh) -> Tree:
    """The runs on the devices as the program returns them, or else it would compile twice."""
    return devices.replicate(stacked(runs), _in_groups(mesh, len(runs)))


def _in_groups(mesh: Mesh, runs: int) -> Mesh:
    return Mesh(mesh.devices.reshape(math.gcd(runs, mesh.size), -1), (_GROUPS, devices.AXIS))


def stacked(trees: list[Tree]) -> Tree:
    """Host arrays with the runs on a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def blank_frames(network: Network) -> list[StoredFrames]:
    """A run's last argument, if it has one, for timing and compiling."""
    return [datasets.blank(network)] if network.config.settings.data else []


def lone_run(network: Network, mesh: Mesh, state: TrainState) -> Callable[[int], Tree]:
    """A function that takes so many steps from this state, and returns the state and loss."""
    program = compiled_steps(network.shape(), mesh, 1)
    start = placed([(state, network.config.settings.hyperparameters())], mesh)
    stored = stacked([blank_frames(network)])
    return lambda count: jax.tree.map(
        lambda leaf: leaf[0], jax.device_get(program(*start, np.array([count], np.int32), *stored))
    )


def first_step(
    network: Network, hyperparameters: Hyperparameters, keys: PRNGKeyArray
) -> TrainState:
    """From the start, through the loss of some frames and its gradient, to the next state."""
    state = _initial_state.__wrapped__(network, hyperparameters, None)  # type: ignore[attr-defined]
    loss, gradient = _accumulate(network, state, hyperparameters, keys[None])
    return _update(network, state, hyperparameters, gradient, jnp.sum(loss))


def check_loss(network: Network) -> None:
    """Traces a step that calls the user's code, so that a fault shows before any write."""
    if any(network.config.own):
        keys = jax.random.split(jax.random.key(0), 3)
        jax.eval_shape(functools.partial(first_step, network), ANY_HYPERPARAMETERS, keys)


def _accumulate(
    network: Network,
    state: TrainState,
    hyperparameters: Hyperparameters,
    keys: PRNGKeyArray,
    *stored: StoredFrames,
) -> tuple[_Parts, Tree]:
    """This device's share of the batch's mean loss and gradient; a row of keys at a time."""
    first, *others = network.on_each_code()
    frames = network.config.settings.batch_size * (1 + len(others))

    def share(
        weights: Tree, network: Network, keys: PRNGKeyArray, *stored: StoredFrames
    ) -> tuple[Array, _Parts]:
        weights = network.in_training(weights, state.average, keys)
        batch = building.batch_of(network.config, keys, hyperparameters, *stored)
        parts = jnp.sum(building.losses(BoundNetwork(network, weights), batch), axis=1) / frames
        return jnp.sum(parts), parts

    def of_row(keys: PRNGKeyArray, *stored: StoredFrames) -> tuple[_Parts, Tree]:
        of_code = functools.partial(jax.grad(share, has_aux=True), state.weights)
        found = of_code(first, keys, *stored)
        for number, other in enumerate(others):
            own_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, _CODE_STREAMS + number)
            found = optax.tree.add(found, of_code(other, own_keys))
        return found[1], found[0]

    rows: Tree = keys, *stored
    if len(keys) == 1:
        return of_row(*jax.tree.map(lambda it: it[0], rows))
    return jax.lax.scan(
        lambda total, row: (optax.tree.add(total, of_row(*row)), None),
        (_no_loss(network), optax.tree.zeros_like(state.weights)),
        rows,
    )[0]


def _no_loss(network: Network) -> _Parts:
    return jnp.zeros(len(term_names(network)), jnp.float32)


@functools.lru_cache(maxsize=64)
def term_names(network: Network) -> tuple[str, ...]:
    """The names of the terms of the loss, in their order."""
    names: list[str] = []

    def note(hyperparameters: Hyperparameters) -> None:
        batch = draw(network.config, jax.random.split(jax.random.key(0), 3), hyperparameters)
        names.extend(building.loss_terms(StandIn(network), batch))

    jax.eval_shape(note, ANY_HYPERPARAMETERS)
    return tuple(names)


def _update(
    network: Network,
    state: TrainState,
    hyperparameters: Hyperparameters,
    gradient: Tree,
    loss: Float[Array, ""],
) -> TrainState:
    settings, optimizer = (
        network.config.settings,
        optimizers.optimizer(network.config, hyperparameters),
    )
    weights, gradient = statistics.moved(state.weights, gradient)
    updates, moments = optimizer.update(gradient, state.optimizer, weights, value=loss)
    weights = optax.apply_updates(weights, updates)
    average = None
    if settings.ema_decay:
        # The decay ramps up, or a short run's average would be mostly its random start.
        taken = state.step.astype(jnp.float32)
        decay = jnp.minimum(hyperparameters["ema_decay"], (1 + taken) / (10 + taken))
        average = optax.incremental_update(weights, state.average, 1 - decay)
    return TrainState(state.step + 1, weights, average, moments)


def _key(hyperparameters: Hyperparameters, number: int) -> PRNGKeyArray:
    return jax.random.fold_in(isolation.key_of(hyperparameters["seed"]), number)


def _largest_divisor(number: int, limit: int) -> int:
    return next(size for size in range(min(number, limit), 0, -1) if number % size == 0)
