"""The papers' training methods. Subclass one and override a hook, to change one thing in it.

Any backbone trains under any of them. Their arrays have the frames on the last axis, so a signal
is `[n, frames]`.
"""

from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.methods.ddecc import DDECC
from ecc_jax.methods.direct import Direct
from ecc_jax.methods.eccfm import ECCFM
from ecc_jax.methods.method import Method
from ecc_jax.methods.sbecc import SBECC

__all__ = ["DDECC", "ECCFM", "SBECC", "BoundNetwork", "Direct", "Draw"]

METHODS: dict[str, type[Method]] = {
    "direct": Direct,
    "ddecc": DDECC,
    "sbecc": SBECC,
    "eccfm": ECCFM,
}
