"""Checks on a user's subclass, so that a fault shows before any work and no change goes unused."""

import difflib
import types
import warnings
from collections.abc import Iterator
from typing import Any

from ecc_jax.methods import building
from ecc_jax.methods.method import Method
from ecc_jax.networks import behaviour
from ecc_jax.networks.backbone import Backbone, Module
from ecc_jax.networks.network import Network
from ecc_jax.parts import name_of


def check(network: Network) -> None:
    """Traces the user's backbone and decoding step, and warns of what nothing calls."""
    backbone, method = network.blueprint.own.backbone, network.blueprint.own.method
    if backbone and backbone.extends(Backbone):
        blocks: list[Any] = [getattr(backbone.value, name, None) for name in dir(backbone.value)]
        blocks = [each for each in blocks if _extends(each, Module)]
        _warn_of_unused([backbone.value, *blocks])
        behaviour.check_subclass(network, backbone)
    if method:
        _warn_of_unused([method.value] if method.extends(Method) else [])
        building.decoder_of(network, None, {})


def _warn_of_unused(classes: list[type]) -> None:
    """A misspelt hook would leave the parent as it is, and the comparison would show no effect."""
    theirs = [base for cls in classes for base in cls.__mro__ if not _is_ours(base)]
    mentioned = {name for cls in theirs for value in vars(cls).values() for name in _names(value)}
    for cls in dict.fromkeys(theirs):
        parents = [base for each in classes if issubclass(each, cls) for base in each.__mro__]
        hooks = {name for base in parents if _is_ours(base) for name in vars(base)}
        for name in vars(cls).keys() - hooks - mentioned:
            if not name.startswith("_"):
                near = difflib.get_close_matches(name, hooks, n=1)
                hint = f"; did you mean {near[0]}?" if near else ""
                warnings.warn(
                    f"{name_of(cls)} defines {name}, which overrides no hook and which its own "
                    f"code never uses{hint}",
                    stacklevel=2,
                )


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("ecc_jax", "flax", "builtins", "typing")


def _extends(value: Any, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


def _names(value: Any) -> Iterator[str]:
    """The attributes that a method reads, and the strings that it might read them by."""
    if isinstance(value, types.CodeType):
        yield from value.co_names
        for constant in value.co_consts:
            yield from [constant] if isinstance(constant, str) else _names(constant)
    elif not getattr(value, "__name__", "").startswith("__") or value.__name__ == "__call__":
        for inner in ("__code__", "__wrapped__", "__func__", "fget", "func", "wrapped"):
            if found := getattr(value, inner, None):
                yield from _names(found)
