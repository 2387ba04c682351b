"""Belief propagation on any H: three check rules, two schedules."""

import math
from typing import Any

from ecc_jax import codes, storage
from ecc_jax.classical import fixed_point
from ecc_jax.classical.flooding import Flooding
from ecc_jax.classical.hidden_bits import OnHiddenBits
from ecc_jax.classical.layered import Layered
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError, check_choice, check_count

SCHEDULES = {kind.schedule: kind for kind in (Flooding, Layered)}
CHECK_RULES = ("sum_product", "normalized_min_sum", "offset_min_sum")
_USUAL_CORRECTION = {"sum_product": 0.0, "normalized_min_sum": 0.75, "offset_min_sum": 0.5}


def bp(
    code: Code | storage.PathLike,
    iterations: int = 50,
    *,
    schedule: str = "flooding",
    check_rule: str = "sum_product",
    correction: float | None = None,
    message_bits: int | None = None,
    llr_step: float | None = None,
) -> Decoder:
    """Belief propagation, stopping at a codeword.

    Args:
        code: The code; BP's error rate depends on the form of its H.
        iterations: The most iterations; 0 gives the hard decisions.
        schedule: "flooding" or "layered".
        check_rule: "sum_product", "normalized_min_sum" or "offset_min_sum".
        correction: Min-sum's factor (default 0.75) or offset (default 0.5).
        message_bits: Runs min-sum in saturating integers, with messages of 2 to 12 bits. The
            factor is then rounded to sixteenths, and the offset to whole steps.
        llr_step: The LLR of one unit of those: by default 0.25 for 7 or 8 bits, and twice as
            much for every two bits fewer.
    """
    check_count("iterations", iterations, 0, 2**20)
    check_choice("schedule", schedule, SCHEDULES)
    check_choice("check_rule", check_rule, CHECK_RULES)
    if correction is None or (correction, check_rule) == (0, "sum_product"):
        correction = _USUAL_CORRECTION[check_rule]
    elif check_rule == "sum_product":
        raise InputError("correction applies only to the min-sum check rules")
    elif check_rule == "normalized_min_sum" and not 0 < correction <= 1:
        raise InputError(f"the correction factor must be above 0 and at most 1, not {correction}")
    elif not 0 <= correction < math.inf:
        raise InputError(f"the correction offset must be finite and not negative, not {correction}")
    code, kind = codes.get(code), SCHEDULES[schedule]
    options: dict[str, Any] = {"check_rule": check_rule, "correction": float(correction)}
    if message_bits is not None:
        kind = fixed_point.SCHEDULES[schedule]
        options = fixed_point.options(message_bits, llr_step, **options)
    elif llr_step is not None:
        raise InputError("llr_step applies only together with message_bits")
    decoder = kind(code.extended, iterations, **options)
    return decoder if code.extended is code else OnHiddenBits(code, iterations, inner=decoder)
