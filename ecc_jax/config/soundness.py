"""Checks on a user's subclass, so that a fault shows before any work and no change goes unused."""

import difflib
import inspect
from typing import Any

from ecc_jax.errors import InputError
from ecc_jax.methods import building
from ecc_jax.methods.method import Method
from ecc_jax.networks import behaviour
from ecc_jax.networks.backbone import Backbone, Module
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.network import Network
from ecc_jax.plugins import name_of, sources

_OF_A_DATACLASS = "__init__", "__repr__", "__eq__", "__hash__"


def checked(config: NetworkConfig) -> Network:
    """The network, once the user's backbone and decoding step trace and have no unused hook."""
    network, backbone, method = (
        building.build_network(config),
        config.own.backbone,
        config.own.method,
    )
    if backbone and backbone.extends(Backbone):
        blocks: list[Any] = [getattr(backbone.value, name, None) for name in dir(backbone.value)]
        blocks = [each for each in blocks if _extends(each, Module)]
        _refuse_unused([backbone.value, *blocks])
        behaviour.check_subclass(network, backbone)
    if method:
        _refuse_unused([method.value] if method.extends(Method) else [])
        building.decoder_of(network, None, {})
    return network


def _refuse_unused(classes: list[type]) -> None:
    """A misspelt hook would leave the parent as it is, and the comparison would show no effect."""
    theirs = [base for cls in classes for base in cls.__mro__ if not _is_ours(base)]
    functions = filter(inspect.isfunction, sources.reached(*classes))
    mentioned = {
        name for it in functions if _is_written(it) for name in sources.names_in(it.__code__)
    }
    for cls in dict.fromkeys(theirs):
        parents = [base for each in classes if issubclass(each, cls) for base in each.__mro__]
        hooks = {name for base in parents if _is_ours(base) for name in vars(base)}
        for name in vars(cls).keys() - hooks - mentioned:
            if not name.startswith("_"):
                near = difflib.get_close_matches(name, hooks, n=1)
                hint = f"; did you mean {near[0]}?" if near else ""
                raise InputError(
                    f"{name_of(cls)} defines {name}, which overrides no hook and which its own "
                    f"code never uses{hint or '; remove it, or begin its name with _'}"
                )


def _is_written(function: Any) -> bool:
    """By the user, and not by a dataclass, whose methods name every field."""
    return sources.is_users(function) and function.__name__ not in _OF_A_DATACLASS


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("ecc_jax", "flax", "builtins", "typing")


def _extends(value: Any, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)
