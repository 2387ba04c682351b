"""CrossMPT: bits and checks attend to each other in turn (Park et al., 2024)."""

from jaxtyping import Array, Float

from ecc_jax.networks.backbone import TokenBackbone
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.ecct import ECCT
from ecc_jax.shapes import Tokens, Tree, Words


class CrossMPT(ECCT):
    """ECCT's weights, with each block applied twice across the edges of H."""

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tree:
        return TokenBackbone.embed(self, values, checks, scale)

    def block(self, hidden: tuple[Tokens, ...], index: int, dropout: Dropout) -> tuple[Tokens, ...]:
        bits, checks = hidden
        hidden = self.blocks[index].across(bits, checks, self.blueprint.code.parity_check, dropout)
        return self.normalise_halfway(hidden, index)
