"""The papers' networks. Subclass one and override a hook, to change one thing in it.

Every array inside a network has the frames on its last axis, so tokens are
`[width, tokens, frames]`. The n bits' tokens come first, and then the m checks'.
"""

from ecc_jax.networks.aecct import AECCT
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.crossmpt import CrossMPT
from ecc_jax.networks.eccm import ECCM, MambaBlock
from ecc_jax.networks.ecct import ECCT, TransformerBlock
from ecc_jax.networks.fecct import FECCT
from ecc_jax.networks.gru import GRU
from ecc_jax.networks.hyper_bp import ARBP, HyperBP
from ecc_jax.networks.message_passing import MessagePassing
from ecc_jax.networks.mlp import MLP

__all__ = ["AECCT", "ECCM", "ECCT", "FECCT", "CrossMPT", "MambaBlock", "TransformerBlock"]

BACKBONES: dict[str, type[Backbone]] = {
    "ecct": ECCT,
    "crossmpt": CrossMPT,
    "eccm": ECCM,
    "aecct": AECCT,
    "fecct": FECCT,
    "hyper_bp": HyperBP,
    "arbp": ARBP,
    "mlp": MLP,
    "gru": GRU,
    "message_passing": MessagePassing,
}
