"""The forms that a code's H can take, by the names that `parity_form` gives them."""

from ecc_jax.codes import catalogue, trimming
from ecc_jax.codes.code import Code

SIZED = ("sparse", "balanced")
SEARCHED = (*SIZED, "hidden")
NAMES = ("native", "systematic", *SEARCHED, "light")
_MOST_DENSITY, _MOST_COLUMN_WEIGHT = 0.15, 6
"""An H past either is dense. The array codes, which are LDPC, come near both."""


def resolved(code: Code, form: str) -> str:
    """What auto and aecct stand for: the programs reduce only BCH and (some) polar matrices."""
    if form not in ("auto", "aecct"):
        return form
    name = trimming.untrimmed_name(code.name)
    name = name if catalogue.is_name(name) else catalogue.identify(code) or ""
    reduced = ("bch",) if form == "aecct" and code.n > 64 else ("bch", "polar")
    return "systematic" if name.startswith(reduced) else "native"


def in_form(code: Code, form: str, num_checks: int = 0) -> Code:
    """The code under the H that a `parity_form` asks for."""
    form = resolved(code, form)
    if form == "hidden":
        return code.with_hidden_bits()
    if form in SIZED:
        return code.sparse(num_checks, balanced=form == "balanced")
    if form == "light" and is_dense(code):
        return code.sparse(max(2 * (code.n - code.k), round(0.6 * code.n)), balanced=True)
    return code.systematic() if form == "systematic" else code


def is_dense(code: Code) -> bool:
    """Whether messages pass badly on its H as it stands."""
    column_weight = code.checks.nnz / code.n
    return bool(column_weight > min(_MOST_DENSITY * code.m, _MOST_COLUMN_WEIGHT))
