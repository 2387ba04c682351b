"""Polar codes, with or without a CRC."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ecc_jax.codes import gf2
from ecc_jax.codes.code import Code
from ecc_jax.codes.crc import remainders
from ecc_jax.codes.matrices import check_size
from ecc_jax.errors import InputError, check_count

_CRCS = {4: "CRC4", 6: "CRC6", 8: "CRC8", 11: "CRC11", 16: "CRC16", 24: "CRC24C"}


def bit_reversal(n: int) -> Int[np.ndarray, "n"]:
    """The permutation that reverses each index's binary digits."""
    digits = int(n).bit_length() - 1
    return gf2.all_words(digits) @ 2 ** np.arange(digits)[::-1]


def log_bhattacharyya(n: int, design_ebn0: float = 4.0) -> Float[np.ndarray, "n"]:
    """How unreliable each synthetic channel is; logarithms, because long codes underflow."""
    logarithms = np.array([-(10 ** (design_ebn0 / 10))])
    while len(logarithms) < n:
        worse = logarithms + np.log1p(-np.expm1(logarithms))
        logarithms = np.stack([worse, 2 * logarithms], axis=1).ravel()
    return logarithms


def polar(
    n: int,
    k: int,
    *,
    crc: int = 0,
    design_ebn0: float = 4.0,
    frozen: Sequence[int] | None = None,
    natural_order: bool = False,
) -> Code:
    """The polar code x = u B F^(x)log2(n) with k message bits.

    Args:
        n: The length, a power of two.
        k: Message bits, not counting the CRC.
        crc: The length of a CRC carried in the last unfrozen positions of u.
        design_ebn0: Where the Bhattacharyya bound picks the frozen set, in dB.
        frozen: The n - k - crc frozen positions of u, in place of that choice.
        natural_order: Leaves out the bit reversal B, as 5G and most libraries do, and takes the
            unfrozen bits of u as the message. Otherwise the encoder is systematic.
    """
    check_count("n", n, 2)
    check_size(1, n)
    if n & (n - 1):
        raise InputError(f"a polar code needs n to be a power of two, not {n}")
    if crc and crc not in _CRCS:
        raise InputError(f"the CRC length must be one of {list(_CRCS)}, not {crc}")
    check_count("k", k, 1, n - max(crc, 1))
    count = n - k - crc
    if frozen is None:
        frozen = np.argsort(-log_bhattacharyya(n, design_ebn0), kind="stable")[:count].tolist()
    if len(frozen) != count or len(set(frozen) & set(range(n))) != count:
        raise InputError(f"frozen must hold {count} different positions below {n}")
    kernel = gf2.polar_transform(np.eye(n, dtype=np.uint8))
    columns = (kernel if natural_order else kernel[bit_reversal(n)]).T
    parity_check, generator = columns[sorted(frozen)], np.delete(kernel, list(frozen), axis=0)
    if crc:
        outer = remainders(k + crc, _CRCS[crc]).T
        unfrozen = np.delete(columns, list(frozen), axis=0)
        parity_check = np.vstack([parity_check, gf2.multiply(outer, unfrozen)])
        generator = generator[:k] ^ gf2.multiply(outer[::-1, :k].T, generator[k:])
    name = f"polar_{n}_{k}" + f"_crc{crc}" * bool(crc) + "_natural" * natural_order
    return Code(parity_check, name, generator=generator if natural_order else None)
