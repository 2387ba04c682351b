"""The learning-rate schedule, and Adam, SOAP or the user's own Optax transformation under it."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ecc_jax import plugins
from ecc_jax.config.settings import Hyperparameters, Settings
from ecc_jax.errors import InputError
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.plugins import Part
from ecc_jax.shapes import Tree
from ecc_jax.training.soap import scale_by_soap

_SCHEDULE = {"learning_rate", "final_learning_rate", "warmup_steps"}
_WRITING = {"embedding", "places", "output", "contract", "middle_norm"}
"""The weights that a token is linear in."""
_DIRECTIONS: dict[str, Callable[..., optax.GradientTransformation]] = {
    "adam": optax.scale_by_adam,
    "soap": scale_by_soap,
}


def learning_rate(hyperparameters: Hyperparameters, step: Any, arrays: Any = jnp) -> Any:
    """An optional linear warm-up, then cosine decay; on the host, `arrays` is NumPy."""
    steps, peak = hyperparameters["steps"], hyperparameters["learning_rate"]
    warmup = arrays.minimum(hyperparameters["warmup_steps"], steps // 10).astype(np.float32)
    final = arrays.minimum(hyperparameters["final_learning_rate"], peak)
    decayed = arrays.minimum((step - warmup) / (steps - warmup), 1)
    cosine = final + (peak - final) * (1 + arrays.cos(np.pi * decayed)) / 2
    return arrays.where(step < warmup, peak * (step + 1) / (warmup + 1), cosine)


def follows_schedule(config: NetworkConfig) -> bool:
    """False for a finished transformation, which has a learning rate of its own."""
    return not (config.own.optimizer and _is_transformation(config.own.optimizer.value))


def check_schedule_is_used(config: NetworkConfig, given: Iterable[str]) -> None:
    """Refuses settings of the schedule that nothing would read."""
    if (unused := sorted(_SCHEDULE.intersection(given))) and not follows_schedule(config):
        raise InputError(
            f"{', '.join(unused)} would have no effect on a finished Optax transformation; "
            "for our schedule, pass a function that takes it, such as optax.lion"
        )


def optimizer(
    config: NetworkConfig, hyperparameters: Hyperparameters
) -> optax.GradientTransformationExtraArgs:
    """The optimiser, after optional clipping. Its `update` takes the loss as `value`."""
    settings, schedule = config.settings, functools.partial(learning_rate, hyperparameters)
    decay = {"weight_decay": hyperparameters["weight_decay"]} if settings.weight_decay else {}
    part = config.part("optimizer")
    if part:
        inner = _of_params(part, _made(part, schedule, decay))
    else:
        inner = optax.chain(
            _DIRECTIONS[settings.optimizer](b2=hyperparameters["adam_beta2"]),
            *([optax.add_decayed_weights(**decay, mask=_are_params)] if decay else []),
            optax.scale_by_learning_rate(schedule),
        )
    clip = optax.clip_by_global_norm(hyperparameters["gradient_clip"])
    whole = optax.chain(clip if settings.gradient_clip else optax.identity(), inner)
    if settings.stream_scale != 1:
        rescale = optax.stateless(lambda tree, _: scale_stream(settings, tree))
        whole = optax.chain(rescale, whole, rescale)
    return _with_flat_state(whole) if part else whole


def scale_stream(settings: Settings, tree: Tree) -> Tree:
    """Scales the leaves that write to the tokens.

    A bit's token is |y| times a vector, so ECCT's first LayerNorm erases |y|, unless tokens
    are as small as the root of its epsilon. This trains the same network in that regime.
    """

    def scale(path: Tree, leaf: Array) -> Array:
        names = {getattr(part, "key", None) for part in path}
        writes = names & _WRITING and "backbone" in names
        return leaf * settings.stream_scale if writes else leaf

    return jax.tree.map_with_path(scale, tree)


def _is_transformation(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "init") and hasattr(value, "update")


def _is_schedule_free(state: Any) -> bool:
    return type(state).__name__ == "ScheduleFreeState"


def _are_params(weights: Tree) -> dict[str, bool]:
    return {name: name == "params" for name in weights}


def _made(part: Part, schedule: optax.Schedule, decay: dict[str, Any]) -> Any:
    is_finished = _is_transformation(part.value)
    if decay and (is_finished or "weight_decay" not in plugins.parameters(part.value)):
        raise InputError(
            f"{part} takes no weight_decay; build optax.add_decayed_weights into it instead"
        )
    with part.blamed("being called with the learning-rate schedule"):
        made = part.value if is_finished else part.value(schedule, **decay)
    if not _is_transformation(made):
        raise InputError(f"{part} must be an Optax transformation, or a function that returns one")
    return optax.with_extra_args_support(made)


def _of_params(part: Part, made: Any) -> optax.GradientTransformationExtraArgs:
    """It sees the trainable values alone, and not such variables as batch statistics."""

    def init(weights: Tree) -> Tree:
        with part.blamed("init(params)"):
            state = made.init(weights["params"])
        if any(map(_is_schedule_free, jax.tree.leaves(state, _is_schedule_free))):
            raise InputError(
                f"{part} is schedule-free, so it must be evaluated at other weights than it "
                "trains; use it with ecc_jax.pieces and optax.contrib.schedule_free_eval_params"
            )
        return state

    def update(gradient: Tree, state: Tree, weights: Tree, value: Array) -> tuple[Tree, Tree]:
        with part.blamed("update(gradient, state, params, value=loss)"):
            updates, state = made.update(gradient["params"], state, weights["params"], value=value)
        return optax.tree.zeros_like(gradient) | {"params": updates}, state

    return optax.GradientTransformationExtraArgs(init, update)


def _with_flat_state(made: Any) -> optax.GradientTransformationExtraArgs:
    """Its state is a list of plain arrays, as a checkpoint holds them."""

    def is_key(leaf: Any) -> bool:
        return bool(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key))

    def flat(state: Tree) -> list[Array]:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(state)]
        # Orbax stores neither an empty array nor an empty list.
        kept = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves if leaf.size]
        return kept or [jnp.int32(0)]

    def update(gradient: Tree, stored: list[Array], weights: Tree, value: Array) -> Tree:
        remaining = iter(stored)

        def filled(leaf: Array) -> Array:
            if is_key(leaf := jnp.asarray(leaf)):
                return jax.random.wrap_key_data(next(remaining), impl=jax.random.key_impl(leaf))
            return next(remaining) if leaf.size else leaf

        state = jax.tree.map(filled, made.init(weights))
        updates, state = made.update(gradient, state, weights, value=value)
        return updates, jax.tree.map(lambda new, old: new.astype(old.dtype), flat(state), stored)

    return optax.GradientTransformationExtraArgs(lambda weights: flat(made.init(weights)), update)
