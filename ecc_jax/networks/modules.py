"""A user's Flax module, of either kind, as pure functions of its variables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, PRNGKeyArray

from ecc_jax import plugins
from ecc_jax.errors import InputError
from ecc_jax.networks import statistics
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.plugins import Part
from ecc_jax.runtime import devices
from ecc_jax.shapes import Tree

_MODES = {"train": True, "training": True, "is_training": True, "is_train": True}
_MODES |= {"deterministic": False, "use_running_average": False}
"""The usual names of the switch, and its value in training."""


class Module(NamedTuple):
    """`call(variables, inputs, key)` gives the outputs and statistics; it trains if given a key."""

    init: Callable[[PRNGKeyArray, tuple[Array, ...]], Tree]
    call: Callable[[Tree, tuple[Array, ...], PRNGKeyArray | None], tuple[Array, Tree]]


@functools.lru_cache(maxsize=8)
def of(config: NetworkConfig) -> Module:
    """The user's backbone."""
    part = config.part("backbone")
    assert part
    if is_linen(part):
        return _linen(part, linen_module(config, part, parent=None))
    from flax import nnx  # slow to import, and only needed here

    if not issubclass(_class_of(part), nnx.Module):
        raise InputError(f"{part} must be a flax.linen.Module or an nnx.Module, or a subclass")
    return _nnx(config, part)


def is_linen(part: Part) -> bool:
    """Whether it is a Linen module or class."""
    return issubclass(_class_of(part), nn.Module)


def linen_module(config: NetworkConfig, part: Part, **options: Any) -> nn.Module:
    """A class is given the settings that it has fields for; an instance, those it left None."""
    offered, is_instance = _offered(config), isinstance(part.value, nn.Module)
    fields = {field.name for field in dataclasses.fields(_class_of(part))}
    names = offered.keys() & fields
    if is_instance:
        names = {name for name in names if getattr(part.value, name) is None}
    with part.blamed(f"being made with {', '.join(sorted(names)) or 'no arguments'}"):
        make = part.value.clone if is_instance else part.value
        return make(**{name: offered[name] for name in names}, **_modes(fields, False), **options)


def invoke(part: Part, function: Any, inputs: tuple[Array, ...], trains: bool, **more: Any) -> Any:
    """Calls the module with as many inputs, and such switches, as its `__call__` names."""
    named = plugins.parameters(_class_of(part).__call__)
    keywords = _modes(named, trains) | {name: more[name] for name in more.keys() & named.keys()}
    names = [pair for pair in list(named.items())[1:] if pair[0] not in keywords]
    takes_condition = len(names) > 2 and (names[2][1] or names[2][0] == "condition")
    return function(*inputs[: 2 + takes_condition], **keywords)


def _class_of(part: Part) -> Any:
    value = part.value.func if isinstance(part.value, functools.partial) else part.value
    return value if isinstance(value, type) else type(value)


def _offered(config: NetworkConfig) -> dict[str, Any]:
    sizes = "width", "num_layers", "num_heads"
    return {name: getattr(config.settings, name) for name in sizes} | {"code": config.code}


def _modes(names: Any, trains: bool) -> dict[str, bool]:
    return {name: value == trains for name, value in _MODES.items() if name in names}


def _pool_over_devices(layer: Any) -> None:
    """Has a batch norm see all devices' frames, as it learns worse from one device's few."""
    if layer.axis_name is None and devices.is_shared():
        object.__setattr__(layer, "axis_name", devices.AXIS)


def _pooling(method: Any, arguments: Any, keywords: Any, context: Any) -> Any:
    if isinstance(context.module, nn.BatchNorm):
        _pool_over_devices(context.module)
    return method(*arguments, **keywords)


def _linen(part: Part, module: nn.Module) -> Module:
    def init(key: PRNGKeyArray, inputs: tuple[Array, ...]) -> Tree:
        return invoke(part, functools.partial(module.init, key), inputs, False)

    def call(variables: Tree, inputs: tuple[Array, ...], key: PRNGKeyArray | None) -> Tree:
        trains = key is not None
        options: dict[str, Any] = (
            {"rngs": {"dropout": key}, "mutable": statistics.NAME} if trains else {}
        )
        apply = module.clone(parent=None, **_modes(vars(module), trains)).apply
        with nn.intercept_methods(_pooling):
            found = invoke(part, functools.partial(apply, variables, **options), inputs, trains)
        return (found[0], found[1].get(statistics.NAME)) if trains else (found, None)

    return Module(init, call)


def _nnx(config: NetworkConfig, part: Part) -> Module:
    """`nnx.Param`s are trained, NumPy arrays stay constants, and all else is a statistic."""
    from flax import nnx

    def made(key: PRNGKeyArray) -> Any:
        if isinstance(part.value, nnx.Module):
            return part.value
        code, named = config.code, plugins.parameters(_class_of(part).__init__)
        offered = _offered(config) | {"n": code.n, "m": code.m, "rngs": nnx.Rngs(key)}
        names = offered.keys() & named.keys() - getattr(part.value, "keywords", {}).keys()
        with part.blamed(f"being made with {', '.join(sorted(names)) or 'no arguments'}"):
            return part.value(**{name: offered[name] for name in names})

    with jax.ensure_compile_time_eval():
        structure, state = nnx.split(made(jax.random.key(0)))
    paths, holders = zip(*nnx.to_flat_state(state), strict=True) if state else ((), ())
    originals, tree = jax.tree.flatten(state)
    places: dict[int, tuple[str, ...]] = {}
    for index, (path, holder) in enumerate(zip(paths, holders, strict=True)):
        if not isinstance(holder, nnx.RngState | np.ndarray):
            collection = "params" if isinstance(holder, nnx.Param) else statistics.NAME
            places[index] = collection, *map(str, path)
    if len(originals) != len(holders):
        raise InputError(f"each variable of {part} must hold one array")

    def variables_of(leaves: list[Array]) -> Tree:
        flat = {place: jnp.asarray(leaves[index], jnp.float32) for index, place in places.items()}
        return traverse_util.unflatten_dict(flat)

    def call(variables: Tree, inputs: tuple[Array, ...], key: PRNGKeyArray | None) -> Tree:
        flat, trains, leaves = traverse_util.flatten_dict(variables), key is not None, [*originals]
        key = jax.random.key(0) if key is None else key
        for index, leaf in enumerate(originals):
            if index in places:
                leaves[index] = jnp.asarray(flat[places[index]], jnp.result_type(leaf))
            elif isinstance(holders[index], nnx.RngKey):
                leaves[index] = jax.random.split(jax.random.fold_in(key, index + 1), leaf.shape)
        module = nnx.merge(structure, jax.tree.unflatten(tree, leaves), copy=True)
        (module.train if trains else module.eval)()
        for _, layer in nnx.iter_graph(module):
            if isinstance(layer, nnx.BatchNorm):
                _pool_over_devices(layer)
        outputs = invoke(part, module, inputs, trains, rngs=nnx.Rngs(jax.random.fold_in(key, 0)))
        after = jax.tree.leaves(nnx.state(module))
        if len(after) != len(leaves):
            raise InputError(f"{part} must make all of its variables when it is built")
        if not trains and any(after[index] is not leaves[index] for index in range(len(leaves))):
            raise InputError(
                f"{part} still draws random numbers or updates a variable after eval(), so a "
                "frame's result would depend on its neighbours"
            )
        return outputs, variables_of(after).get(statistics.NAME)

    return Module(lambda key, _: variables_of(jax.tree.leaves(nnx.state(made(key)))), call)
