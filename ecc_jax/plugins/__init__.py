"""Users' own backbones, methods, optimisers, solvers, decoders and channels.

Code is imported only by `find`, from a `module:name` that the user passes. Names read from a
workdir or a result file never come here.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optax

from ecc_jax.errors import EccError, InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A user's object, and the `module:name` that files and messages know it by.

    It equals only itself, so passing the object again traces it again, and a global that was
    changed meanwhile never meets a stale compiled program.
    """

    kind: str
    name: str
    value: Any

    def __str__(self) -> str:
        return f"the {self.kind} {self.name}"

    def extends(self, base: type) -> bool:
        """Whether it is a subclass of one of ours, rather than something for an adapter."""
        return isinstance(self.value, type) and issubclass(self.value, base)

    def parent_among(self, table: Mapping[str, type]) -> tuple[str, Any]:
        """The nearest of these classes that it extends, and its name; or else "" and itself."""
        names = {kind: name for name, kind in table.items()}
        found = [kind for kind in getattr(self.value, "__mro__", ()) if kind in names]
        return (names[found[0]], found[0]) if found else ("", self.value)

    @contextlib.contextmanager
    def blamed(self, given: str) -> Iterator[None]:
        """Turns a failure in the user's code into an error that says what it was `given`."""
        try:
            yield
        except EccError:
            raise
        except Exception as error:
            raise InputError(f"{self} failed on {given}: {_account(error)}") from error

    def check_shape(self, what: str, value: Any, shape: tuple[int, ...], axes: str) -> None:
        """Refuses an output that is not an array of real numbers with this shape."""
        found = value.shape if hasattr(value, "shape") else f"a {type(value).__name__}"
        if found != shape:
            raise InputError(f"{self} must return {what} of shape [{axes}] = {shape}, not {found}")
        if np.dtype(value.dtype).kind == "c":
            raise InputError(f"{self} must return real {what}, not {value.dtype}")


class Own(NamedTuple):
    """The parts of a model that are the user's own."""

    backbone: Part | None = None
    method: Part | None = None
    channel: Part | None = None
    optimizer: Part | None = None


def is_reference(name: object) -> bool:
    """Whether this is spelled `module:name`."""
    return isinstance(name, str) and re.fullmatch(r"[^\s:/\\]+:[^\s:/\\]+", name) is not None


def find(kind: str, given: Any) -> Part | None:
    """The part that a user passed, as an object or as `module:name`; None for a built-in's name."""
    if given is None or isinstance(given, Part):
        return given
    if not isinstance(given, str):
        return Part(kind, name_of(given), given)
    if ".py:" in given:
        raise InputError(
            f"write the {kind} {given} as module:name, without .py and with dots for /"
        )
    if not is_reference(given):
        return None
    module, _, path = given.partition(":")
    # An installed command, unlike `python -m`, does not look in the working directory.
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()
    try:
        value = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(f"cannot import the {kind} {given}: {_account(error)}") from error
    return Part(kind, given, value)


def parameters(function: Any) -> dict[str, bool]:
    """The names that a function can be called with, and whether each must be given."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = [each for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {each.name: each.default is each.empty for each in named}


def name_of(value: Any) -> str:
    """The `module:name` of an object."""
    if isinstance(value, optax.GradientTransformation):
        return "optax:GradientTransformation"
    while isinstance(value, functools.partial | tuple) and value:
        value = value.func if isinstance(value, functools.partial) else value[-1]
    named = value if hasattr(value, "__qualname__") else type(value)
    module = named.__module__
    if module == "__main__":  # the name by which a flag would find the same script
        module = Path(getattr(sys.modules[module], "__file__", module)).stem.replace(" ", "_")
    return f"{module}:{named.__qualname__.rpartition('<locals>.')[2]}"


def _account(error: Exception) -> str:
    """An exception on one line, with the last place in the user's own files."""
    libraries = "<", str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib"))
    frames = traceback.extract_tb(error.__traceback__)
    places = [frame for frame in frames if not frame.filename.startswith(libraries)]
    place = f" ({Path(places[-1].filename).name}, line {places[-1].lineno})" if places else ""
    first_line = str(error).strip().partition("\n")[0][:300]
    return f"{type(error).__name__}: {first_line}{place}"
