"""Array shapes shared across the library.

Public calls take `[..., n]`. Inside decoders and networks the frames lie on the *last*
axis, where every operation vectorises over them however small n or the width is.
"""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt32

BitMatrix: TypeAlias = UInt8[np.ndarray, "rows columns"]
Mask: TypeAlias = Bool[np.ndarray, "queries keys"]

Words: TypeAlias = Float[Array, "n frames"]
Bits: TypeAlias = Bool[Array, "n frames"]
Checks: TypeAlias = Bool[Array, "m frames"]
Packed: TypeAlias = UInt32[Array, "words ... frames"]
Messages: TypeAlias = Float[Array, "degree checks frames"]
Values: TypeAlias = Float[Array, "frames"]
Counts: TypeAlias = Int[Array, "frames"]
Flags: TypeAlias = Bool[Array, "frames"]
Tokens: TypeAlias = Float[Array, "width tokens frames"]

Tree: TypeAlias = Any
"""A pytree of arrays."""
