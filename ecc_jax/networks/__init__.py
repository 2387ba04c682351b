"""The backbones, and the network that wraps one for a training method."""

from ecc_jax.errors import check_choice
from ecc_jax.networks.aecct import AECCT
from ecc_jax.networks.backbone import Backbone, Blueprint
from ecc_jax.networks.crossmpt import CrossMPT
from ecc_jax.networks.eccm import ECCM
from ecc_jax.networks.ecct import ECCT
from ecc_jax.networks.hyper_bp import ARBP, HyperBP
from ecc_jax.networks.message_passing import MessagePassing
from ecc_jax.networks.mlp import MLP
from ecc_jax.networks.own import OwnBackbone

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


def backbone_of(blueprint: Blueprint) -> type[Backbone]:
    """The class that the settings name, or the one that wraps the user's module."""
    if blueprint.part("backbone"):
        return OwnBackbone
    check_choice("backbone", blueprint.settings.backbone, BACKBONES)
    return BACKBONES[blueprint.settings.backbone]
