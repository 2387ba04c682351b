"""CrossMPT: bits and checks attend to each other in turn, along the edges of H.

S.-J. Park and others, "CrossMPT: Cross-attention Message-Passing Transformer for Error Correcting
Codes", arXiv:2405.01033. Its embedding, its blocks' weights and its head are ECCT's.
"""

from collections.abc import Sequence

import jax.numpy as jnp

from ecc_jax.errors import InputError
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.ecct import ECCT, Crossing, TransformerBlock
from ecc_jax.shapes import Mask, Tokens


class CrossMPT(ECCT):
    """ECCT with each block applied twice: once to the bits, and once to the checks."""

    lacks = ("stream_scale",)

    def masks(self) -> Sequence[Mask]:
        """Which checks each bit attends to, `[n, m]`, and which bits each check does, `[m, n]`."""
        edges = self.code.parity_check.astype(bool)
        return edges.T, edges

    def block(self, tokens: Tokens, index: int, dropout: Dropout) -> Tokens:
        tokens = across(self.blocks[index], tokens, self.code.n, self._masks(), dropout)
        return self._halfway(tokens, index)


def across(
    block: TransformerBlock, tokens: Tokens, n: int, masks: Sequence[Mask], dropout: Dropout
) -> Tokens:
    """The n bits attend to the checks, and then the checks attend to the new bits."""
    if len(masks) != 2:
        raise InputError("cross-attention takes two masks: the bits' [n, m] and the checks' [m, n]")
    bits, checks = tokens[:, :n], tokens[:, n:]
    bits = block(bits, Crossing(masks[0], slice(n), slice(n, None)), dropout.at(0), checks)
    checks = block(checks, Crossing(masks[1], slice(n, None), slice(n)), dropout.at(1), bits)
    return jnp.concatenate([bits, checks], axis=1)
