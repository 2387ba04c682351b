"""What a program is expected to cost, read from the text of the compiled program.

Most of a TPU's instructions carry an estimate of their cycles. Gathers, scatters, sorts, reshapes
and collectives carry none, and are counted apart. A GPU's carry none, so the bytes that each kernel
reads and writes stand in for its time.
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
_SOLVER = re.compile(r"/(geqrf|householder_product)$")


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
    traffic: int = 0
    """The bytes of its operands and its results."""
    is_conditional: bool = False


def operations(text: str) -> list[Operation]:
    """A TPU's instructions that do work on arrays, in both branches of each conditional."""
    return [each for each in _instructions(text) if each.cycles or each.size > 1]


def kernels(text: str, bytes_a_nanosecond: float, least_nanoseconds: int) -> list[Operation]:
    """A GPU's kernels, with nanoseconds as their cycles. A solver's time is not its traffic."""

    def timed(each: Operation) -> Operation:
        time = max(round(each.traffic / bytes_a_nanosecond), least_nanoseconds)
        return each._replace(cycles=None if _SOLVER.search(each.source) else time)

    return list(map(timed, _instructions(text)))


def _instructions(text: str) -> Iterator[Operation]:
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text))

    def walk(name: str, times: int, depth: int, is_conditional: bool) -> Iterator[Operation]:
        instructions = _INSTRUCTION.findall(bodies[name])
        results = {value: _bytes(result) for value, result, _, _ in instructions}
        for value, result, kind, rest in instructions:
            if kind == "while":
                turns = int(_found(r'"known_trip_count":\{"n":"(\d+)"', rest) or 0) or _turns(
                    bodies[_found(r"condition=%([\w.-]+)", rest)]
                )
                body = _found(r"body=%([\w.-]+)", rest)
                yield from walk(body, times * (turns or 1), depth + (turns is None), is_conditional)
            elif kind in ("conditional", "call"):
                called = _found(r"(?:branch_computations=\{|to_apply=)([^}=]*)", rest)
                for branch in re.findall(r"%([\w.-]+)", called):
                    yield from walk(branch, times, depth, is_conditional or kind == "conditional")
            elif not (_FREE.fullmatch(kind) or _BOOKKEEPING.search(rest)):
                source = _found(r'op_name="([^"]*)"', rest)
                estimate = _found(r'"estimated_cycles":"(\d+)"', rest)
                size = max((count for _, count in _arrays(result)), default=1)
                operands = set(re.findall(r"%([\w.-]+)", rest.partition(")")[0]))
                traffic = results[value] + sum(results.get(each, 0) for each in operands)
                if kind == "fusion":
                    kind = source.rpartition("/")[2] or kind
                cycles = int(estimate) if estimate else None
                yield Operation(kind, source, size, cycles, times, depth, traffic, is_conditional)

    return walk(_found(r"(?m)^ENTRY %(\S+)", text), 1, 0, False)


def _arrays(result: str) -> Iterator[tuple[int, int]]:
    """The bits of an element, and the number of elements, of each array in a type."""
    for kind, shape in re.findall(r"(\w+)\[(.*?)\]", result):
        yield int(_found(r"(\d+)", kind) or 8), math.prod(map(int, re.findall(r"\d+", shape)))


def _bytes(result: str) -> int:
    return sum(bits * count for bits, count in _arrays(result)) // 8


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
