"""The finite fields behind BCH codes."""

import functools

import numpy as np
from jaxtyping import Int


@functools.cache
def field_powers(degree: int) -> Int[np.ndarray, "n"]:
    """alpha^0 .. alpha^(n-1) in GF(2^degree), on the smallest primitive polynomial."""
    size = 2**degree
    for polynomial in range(size + 1, 2 * size, 2):
        powers, element = [1], 2
        while element != 1:
            powers.append(element)
            element = element << 1 ^ (polynomial if element >= size // 2 else 0)
        if len(powers) == size - 1:
            return np.array(powers)
    raise AssertionError("every degree has a primitive polynomial")
