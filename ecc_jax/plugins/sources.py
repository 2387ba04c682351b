"""A user's code as text, with the helpers and the values that it reaches."""

import ast
import functools
import inspect
import sys
import textwrap
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"chex", "ecc_jax", "flax", "jax", "jaxlib", "jaxtyping", "numpy", "optax", "scipy"}
_WRAPPING = "__wrapped__", "__func__", "fget", "wrapped"
_FROM_FLAX = "name", "parent", "scope"


def is_users(value: Any) -> bool:
    """Whether a class, a function or a module comes from none of the libraries that we run on."""
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(name).partition(".")[0] not in _LIBRARIES | sys.stdlib_module_names


def reached(*values: Any) -> Iterator[Any]:
    """The values, and all that their code and their attributes lead to, each once.

    It does not follow them into another installed package, such as a plotting library.
    """
    waiting, seen = list(values[::-1]), {}
    homes = {_package(getattr(value, "func", value)) for value in values}
    while waiting:
        value = _unwrapped(waiting.pop())
        if _is_plain(value) or id(value) not in seen:
            seen[id(value)] = value  # Kept, so that its id is not used again.
            yield value
            if _package(value) in homes or not _is_installed(_package(value)):
                waiting += list(_inside(value))[::-1]


def text_of(*values: Any) -> str:
    """What they say. Comments, layout and the names of files are no part of it."""
    return "\n".join(map(_text, reached(*values)))


def names_in(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that code reads, and the strings that it might read them by."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)
        elif isinstance(constant, str):
            yield constant


def _package(value: Any) -> str:
    is_code = inspect.isfunction(value) or inspect.isclass(value)
    return str((value if is_code else type(value)).__module__).partition(".")[0]


def _is_installed(package: str) -> bool:
    """Our libraries' containers, such as Flax's FrozenDict, may hold the user's values."""
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package not in _LIBRARIES and "-packages" in file


def _unwrapped(value: Any) -> Any:
    """Past the wrappers of jit, Flax and property. A user's own decorator is kept."""
    if inspect.isclass(value) or inspect.ismodule(value):
        return value
    if inspect.isfunction(value) and is_users(
        sys.modules.get(value.__globals__.get("__name__", ""), value)
    ):
        return value
    inner = (getattr(value, name, None) for name in _WRAPPING if name in dir(value))
    return next((_unwrapped(each) for each in inner if each is not None), value)


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, bool | int | float | complex | str | bytes)


def _inside(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif inspect.isfunction(value):
        yield from _used_by(value)
    elif inspect.isclass(value):
        for base in filter(is_users, value.__mro__):
            for name, entry in sorted(vars(base).items()):
                is_code = inspect.isfunction(found := _unwrapped(entry)) and is_users(found)
                # A dataclass adds methods of its own.
                is_written = is_code and (
                    name == "__call__"
                    or not name.startswith("__")
                    or found.__code__.co_filename != "<string>"
                )
                if is_written or not (name.startswith("_") or name in _FROM_FLAX):
                    yield name, entry
    elif is_users(type(value)):
        yield from (type(value), getattr(value, "__dict__", None))


def _used_by(function: Any) -> Iterator[Any]:
    """An Optax transformation has its numbers in its closure alone."""
    if is_users(function) or function.__module__.startswith("optax"):
        yield from (
            cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()
        )
    if is_users(function):
        yield function.__defaults__, function.__kwdefaults__
        names = sorted(set(names_in(function.__code__)))
        for found in (function.__globals__[name] for name in names if name in function.__globals__):
            if not inspect.ismodule(found):
                yield found
            elif is_users(found):
                yield from (vars(found)[name] for name in names if name in vars(found))


def _text(value: Any) -> str:
    if _is_plain(value):
        return repr(value)
    if inspect.isfunction(value) and is_users(value):
        try:
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(value.__code__))))
        except (OSError, SyntaxError):  # It was typed at a prompt, or is a lambda in a long call.
            constants = [each for each in value.__code__.co_consts if _is_plain(each)]
            return repr((value.__code__.co_code, list(names_in(value.__code__)), constants))
    if isinstance(value, np.ndarray | np.generic | jax.Array) and "key" not in str(value.dtype):
        return np.asarray(value).tobytes().hex()
    return str(getattr(value, "__name__", None) or getattr(value, "fingerprint", ""))
