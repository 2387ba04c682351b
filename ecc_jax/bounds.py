"""What a code's length and weights say of its frame error rate, with BPSK on AWGN.

>>> round(float(normal_approximation(1000, 500, 0.89277)), 4)
0.01
"""

import math

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from ecc_jax import codes, storage
from ecc_jax.codes import Code, weights
from ecc_jax.errors import InputError, check_count

__all__ = ["normal_approximation", "union"]

_NODES = 301
"""Of the Gauss-Hermite rule."""


def normal_approximation(n: int, k: int, ebn0_db: ArrayLike) -> Float[np.ndarray, "*levels"]:
    """About the least FER of any code that sends k bits in n, at each Eb/N0.

    It is Polyanskiy, Poor and Verdú's approximation, and no bound: a good code can beat it.
    """
    check_count("n", n, 1)
    check_count("k", k, 1, n)
    snr = 2 * k / n * _ratios(ebn0_db)[..., None]
    noise, shares = special.roots_hermitenorm(_NODES)
    shares = shares / shares.sum()
    # One bit less the information density, which keeps its digits where the capacity nears 1.
    lost = np.logaddexp(0, -2 * (snr + np.sqrt(snr) * noise)) / np.log(2)
    mean = lost @ shares
    dispersion = (lost - mean[..., None]) ** 2 @ shares
    with np.errstate(divide="ignore"):
        return special.ndtr(-(n - n * mean - k + np.log2(n) / 2) / np.sqrt(n * dispersion))


def union(code: Code | storage.PathLike, ebn0_db: ArrayLike) -> Float[np.ndarray, "*levels"]:
    """An upper bound on the code's FER under ML decoding, at each Eb/N0; it is cut off at 1.

    It needs the weights of all codewords, so k or n - k must be at most about 28.
    """
    code, ratios = codes.get(code), _ratios(ebn0_db)
    try:
        first, *others = weights.distribution(code)
    except InputError as error:
        raise InputError(f"the union bound of {code.name} is not known: {error}") from None
    counts = {weight: count for weight, count in enumerate([first - 1, *others]) if count}
    distances = np.sqrt(2 * code.rate * ratios[..., None] * np.array([*counts]))
    terms = special.log_ndtr(-distances) + [math.log(count) for count in counts.values()]
    return np.exp(np.minimum(special.logsumexp(terms, axis=-1), 0))


def _ratios(ebn0_db: ArrayLike) -> Float[np.ndarray, "*levels"]:
    levels = np.asarray(ebn0_db)
    if levels.dtype.kind not in "iuf" or not np.all(np.abs(levels) <= 100):
        raise InputError(f"ebn0_db must be numbers from -100 to 100, not {ebn0_db!r}")
    return 10 ** (levels.astype(float) / 10)
