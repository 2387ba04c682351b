"""A pickle as inert data. Its opcodes are read one by one, and nothing that it names is looked up.

Python's own unpickler is never used: even with a guarded `find_class`, it calls methods of the
objects that it builds, and hashes keys of any depth.
"""

import dataclasses
import pickletools
from collections.abc import Callable
from typing import IO, Any, NamedTuple

from ecc_jax.errors import InputError

_MOST_OPCODES = 2_000_000
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_COUNTED_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_LITERAL = "INT", "LONG", "FLOAT", "STRING", "UNICODE", "BYTE"
"""Every opcode with one of these in its name, but for the memo's, pushes its argument."""


class Name(NamedTuple):
    """A class or a function, by its name alone."""

    module: str
    name: str


class Stored(NamedTuple):
    """A reference to data that lies outside the pickle."""

    reference: Any


@dataclasses.dataclass(eq=False, repr=False)
class Inert:
    """What an object would have been made from."""

    maker: Any
    arguments: Any
    state: Any = None
    entries: dict[Any, Any] = dataclasses.field(default_factory=dict)
    """Those that it was given as a mapping is."""


def load(stream: IO[bytes], references: list[Any] | None = None) -> Any:
    """The next pickle of a stream that is held in memory. A damaged one raises any exception.

    Each reference to outside data is also added to `references`.
    """
    machine = _Machine()
    for count, (opcode, argument, _) in enumerate(pickletools.genops(stream)):
        if count == _MOST_OPCODES:
            raise InputError(f"its pickle has more than {_MOST_OPCODES:,} opcodes")
        machine.take(opcode.name, argument)
        if opcode.name == "BINPERSID" and references is not None:
            references.append(machine.stack[-1].reference)
    [value] = machine.stack
    return value


def entries_of(value: Any) -> dict[Any, Any]:
    """Those of a dict, or of an object that is filled as one, such as an OrderedDict."""
    return value.entries if isinstance(value, Inert) else value if type(value) is dict else {}


class _Machine:
    def __init__(self) -> None:
        self.stack: list[Any] = []
        self._below: list[list[Any]] = []
        self._memo: dict[int, Any] = {}

    def take(self, name: str, argument: Any) -> None:
        if name in ("PROTO", "FRAME", "STOP"):
            return
        if name == "MARK":
            self._below.append(self.stack)
            self.stack = []
        elif name.endswith("PUT") or name == "MEMOIZE":
            self._memo[len(self._memo) if argument is None else argument] = self.stack[-1]
        elif name in ("POP", "POP_MARK"):
            self._popped(1 if self.stack and name == "POP" else None)
        elif name in ("APPEND", "APPENDS", "ADDITEMS"):
            items = self._popped(1 if name == "APPEND" else None)
            if type(self.stack[-1]) is list:
                self.stack[-1].extend(items)
        elif name in ("SETITEM", "SETITEMS"):
            pairs = _paired(self._popped(2 if name == "SETITEM" else None))
            entries_of(self.stack[-1]).update(pairs)
        elif name == "BUILD":
            state = self.stack.pop()
            self.stack[-1].state = state
        else:
            value = self._made(name, argument)
            self.stack.append(value)

    def _made(self, name: str, argument: Any) -> Any:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in _COUNTED_TUPLES:
            return tuple(self._popped(_COUNTED_TUPLES[name]))
        if name.endswith("GET"):
            return self._memo[argument]
        if any(word in name for word in _LITERAL):
            return argument
        makers: dict[str, Callable[[], Any]] = {
            "DUP": lambda: self.stack[-1],
            "EMPTY_LIST": list,
            "EMPTY_SET": list,
            "EMPTY_DICT": dict,
            "LIST": self._popped,
            "FROZENSET": self._popped,
            "TUPLE": lambda: tuple(self._popped()),
            "DICT": lambda: _paired(self._popped()),
            "GLOBAL": lambda: Name(*argument.split(" ", 1)),
            "STACK_GLOBAL": lambda: Name(*map(_text, self._popped(2))),
            "BINPERSID": lambda: Stored(self.stack.pop()),
            "REDUCE": lambda: Inert(*self._popped(2)),
            "NEWOBJ": lambda: Inert(*self._popped(2)),
            "NEWOBJ_EX": lambda: Inert(*self._popped(3)[:2]),
            "INST": lambda: Inert(argument, self._popped()),
            "OBJ": lambda: Inert(None, self._popped()),
        }
        if name not in makers:
            raise InputError(f"its pickle has the opcode {name}, which PyTorch does not write")
        return makers[name]()

    def _popped(self, count: int | None = None) -> list[Any]:
        """So many values, or all since the last mark."""
        if count is None:
            values, self.stack = self.stack, self._below.pop()
            return values
        return [self.stack.pop() for _ in range(count)][::-1]


def _paired(values: list[Any]) -> dict[Any, Any]:
    """Any other key than a text or a small number becomes anonymous, and so is never hashed."""
    keys = (key if type(key) is str or _is_small(key) else object() for key in values[::2])
    return dict(zip(keys, values[1::2], strict=True))


def _is_small(key: Any) -> bool:
    return type(key) is int and abs(key) < 2**32


def _text(value: Any) -> str:
    if type(value) is not str:
        raise InputError("its pickle names a class by something that is no text")
    return value
