"""What the TPU compiler expects a program to cost, read from the text of the compiled program.

Most of its instructions carry an estimate of their cycles. Gathers, scatters, sorts, reshapes and
collectives carry none, and are counted apart.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

_INSTRUCTION = re.compile(r" +(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z\d-]*)\((.*)")
# These name values, or start and await transfers that run beside the arithmetic.
_FREE = re.compile(
    "parameter|constant|tuple|get-tuple-element|bitcast|partition-id|opt-barrier|copy-(start|done)"
    "|slice-(start|done)|async-(start|done)"
)
_BOOKKEEPING = re.compile(r'custom_call_target="(AllocateBuffer|ConcatBitcast|Assume\w+)"')


class Operation(NamedTuple):
    """One instruction of a compiled program."""

    kind: str
    source: str
    """JAX's path to it, with the named scopes and Flax's modules."""
    size: int
    """The elements of its largest result."""
    cycles: int | None
    times: int
    """How often the loops of known length around it run it."""
    depth: int
    """The loops of unknown length around it."""


def operations(text: str) -> list[Operation]:
    """Every instruction that does work on arrays, in both branches of each conditional."""
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text))

    def walk(name: str, times: int, depth: int) -> Iterator[Operation]:
        for _, result, kind, rest in _INSTRUCTION.findall(bodies[name]):
            if kind == "while":
                turns = _turns(bodies[_found(r"condition=%([\w.-]+)", rest)])
                body = _found(r"body=%([\w.-]+)", rest)
                yield from walk(body, times * (turns or 1), depth + (turns is None))
            elif kind in ("conditional", "call"):
                called = _found(r"(?:branch_computations=\{|to_apply=)([^}=]*)", rest)
                for branch in re.findall(r"%([\w.-]+)", called):
                    yield from walk(branch, times, depth)
            elif not (_FREE.fullmatch(kind) or _BOOKKEEPING.search(rest)):
                source = _found(r'op_name="([^"]*)"', rest)
                cycles = _found(r'"estimated_cycles":"(\d+)"', rest)
                shapes = (re.findall(r"\d+", shape) for shape in re.findall(r"\[(.*?)\]", result))
                size = max((math.prod(map(int, shape)) for shape in shapes), default=1)
                if kind == "fusion":
                    kind = source.rpartition("/")[2] or kind
                if cycles or size > 1:
                    yield Operation(
                        kind, source, size, int(cycles) if cycles else None, times, depth
                    )

    return list(walk(_found(r"(?m)^ENTRY %(\S+)", text), 1, 0))


def total(chosen: list[Operation]) -> int:
    """The cycles of those that carry an estimate."""
    return sum((each.cycles or 0) * each.times for each in chosen)


def costliest(chosen: list[Operation]) -> Counter[str]:
    """The cycles by place in the program, with a network's blocks taken together."""
    cycles: Counter[str] = Counter()
    for each in chosen:
        path = re.sub(r"\w+\(|\)|_\d+", "", each.source).split("/")
        named = [part for part in path if part not in ("while", "body", "closed_call", "")]
        cycles["/".join(named[-2:]) or each.kind] += total([each])
    return cycles


def unestimated(chosen: list[Operation]) -> Counter[str]:
    """How often each kind runs without an estimate."""
    counts: Counter[str] = Counter()
    for each in chosen:
        if each.cycles is None:
            counts[each.kind] += each.times
    return counts


def _turns(condition: str) -> int | None:
    """A loop's length, if it only compares a counter with a constant, as `lax.scan`'s does."""
    kinds = sorted(kind for _, _, kind, _ in _INSTRUCTION.findall(condition))
    if kinds != ["compare", "constant", "get-tuple-element", "parameter"]:
        return None
    return int(_found(r"constant\((\d+)\)", condition) or 0) or None


def _found(pattern: str, text: str) -> str:
    match = re.search(pattern, text)
    return match[1] if match else ""
