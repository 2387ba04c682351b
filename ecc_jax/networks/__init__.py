"""The backbones, and the network that wraps one for a training method."""

from ecc_jax.networks.aecct import AECCT
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.crossmpt import CrossMPT
from ecc_jax.networks.eccm import ECCM
from ecc_jax.networks.ecct import ECCT
from ecc_jax.networks.hyper_bp import ARBP, HyperBP
from ecc_jax.networks.message_passing import MessagePassing
from ecc_jax.networks.mlp import MLP

BACKBONES: dict[str, type[Backbone]] = {
    "ecct": ECCT,
    "crossmpt": CrossMPT,
    "eccm": ECCM,
    "aecct": AECCT,
    "hyper_bp": HyperBP,
    "arbp": ARBP,
    "mlp": MLP,
    "message_passing": MessagePassing,
}
