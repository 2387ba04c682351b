"""Counting the arithmetic of a function from its trace, without running it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ecc_jax.runtime import devices

# One operation for each output, and one for each input.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "sign", "square", "integer_pow"),
    *("exp", "log", "log1p", "expm1", "tanh", "atanh", "logistic", "erf", "sin", "cos", "pow"),
    *("sqrt", "rsqrt", "xor", "lt", "le", "gt", "ge"),
}
_REDUCTIONS = {f"reduce_{name}" for name in ("sum", "prod", "max", "min", "xor")} | {
    *("argmax", "argmin", "cumsum", "cumprod", "cummin", "cummax", "sort", "top_k")
}


class Arithmetic(NamedTuple):
    """Both are NaN if a loop's length depends on the data."""

    flops: float
    """Two for each multiply-add, and one for any other operation on a number."""
    multiply_adds: float
    """Those in matmuls, which is what the ECCFM paper counts."""


def count(function: Callable[..., Any], *arguments: Any) -> Arithmetic:
    """The arithmetic of one call in its plain form, with dense attention, on any machine."""
    with devices.targeting("tpu"):
        return _of_program(jax.make_jaxpr(function)(*arguments))


def _of_program(program: Any) -> Arithmetic:
    parts = [_of_equation(equation) for equation in program.eqns]
    return Arithmetic(sum(part.flops for part in parts), sum(part.multiply_adds for part in parts))


def _of_equation(equation: Any) -> Arithmetic:
    name = equation.primitive.name
    if name == "while":
        return Arithmetic(math.nan, math.nan)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        products = terms * equation.outvars[0].aval.size
        return Arithmetic(2 * products, products)
    if name in _ELEMENTWISE or name in _REDUCTIONS:
        return Arithmetic(
            (equation.outvars if name in _ELEMENTWISE else equation.invars)[0].aval.size, 0
        )
    inner = [
        _of_program(each) for each in jax.tree.leaves(equation.params) if hasattr(each, "eqns")
    ]
    costliest = max(
        inner,
        key=lambda part: math.inf if math.isnan(part.flops) else part.flops,
        default=Arithmetic(0, 0),
    )
    return Arithmetic(*(equation.params.get("length", 1) * part for part in costliest))
