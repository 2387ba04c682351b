"""Cyclic redundancy checks: the first bit is the highest power, and nothing is inverted."""

import numpy as np
from jaxtyping import UInt8
from numpy.typing import ArrayLike

from ecc_jax.codes import gf2
from ecc_jax.codes.matrices import checked_bits
from ecc_jax.errors import InputError, check_choice
from ecc_jax.shapes import BitMatrix

POLYNOMIALS = {
    "CRC4": 0x13,
    "CRC6": 0x61,
    "CRC8": 0x107,
    "CRC11": 0xE21,
    "CRC16": 0x11021,
    "CRC24A": 0x1864CFB,
    "CRC24B": 0x1800063,
    "CRC24C": 0x1B2B117,
}
"""With their leading terms. All but CRC4 and CRC8 are 5G NR's."""


def crc(messages: ArrayLike, name: str) -> UInt8[gf2.AnyArray, "... crc"]:
    """The bits that a CRC appends to messages `[..., k]`: CRC4, 6, 8, 11, 16, 24A, 24B or 24C.

    >>> crc([1, 0], "CRC4").tolist()
    [0, 1, 1, 0]
    """
    check_choice("CRC", name, POLYNOMIALS)
    if not (shape := np.shape(messages)):
        raise InputError("messages must have shape [..., k], not ()")
    width = POLYNOMIALS[name].bit_length() - 1
    rows = remainders(shape[-1] + width, name)[: shape[-1], ::-1]
    return gf2.multiply(checked_bits(messages, shape[-1], "messages"), rows)


def remainders(length: int, name: str) -> BitMatrix:
    """What each bit of a word leaves when divided by the polynomial, lowest power first."""
    polynomial = POLYNOMIALS[name]
    width, left = polynomial.bit_length() - 1, [1]
    while len(left) < length:
        shifted = left[-1] << 1
        left.append(shifted ^ (polynomial if shifted >> width else 0))
    return (np.array(left[::-1])[:, None] >> np.arange(width) & 1).astype(np.uint8)
