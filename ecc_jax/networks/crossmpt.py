"""CrossMPT: bits and checks attend to each other in turn (Park et al., 2024)."""

from jaxtyping import Array, Float

from ecc_jax.networks.backbone import TokenBackbone
from ecc_jax.networks.ecct import ECCT
from ecc_jax.shapes import Tokens, Tree, Words


class CrossMPT(ECCT):
    """ECCT's weights, with each block applied twice across the edges of H."""

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tree:
        return TokenBackbone.embed(self, values, checks, scale)

    def block(self, hidden: tuple[Tokens, ...], index: int) -> tuple[Tokens, ...]:
        bits, checks = hidden
        edges = self.blueprint.code.parity_check.astype(bool)
        bits = self.blocks[index](bits, [edges.T], checks)
        checks = self.blocks[index](checks, [edges], bits)
        return self.normalise_halfway((bits, checks), index)
