"""The training methods. Any backbone trains under any of them."""

from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods import ddecc, direct, eccfm, sbecc
from ecc_jax.methods.method import Method
from ecc_jax.networks import BACKBONES
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network

METHODS: dict[str, Method] = {
    "direct": direct.METHOD,
    "ddecc": ddecc.METHOD,
    "sbecc": sbecc.METHOD,
    "eccfm": eccfm.METHOD,
}


def build_network(blueprint: Blueprint) -> Network:
    """The network of a method and backbone, once both accept the settings."""
    settings = blueprint.settings
    check_choice("method", settings.method, METHODS)
    check_choice("backbone", settings.backbone, BACKBONES)
    if blueprint.code.punctured.any():
        raise InputError(
            f"{blueprint.code.name} is punctured, and the networks need every bit's hard "
            "decision; puncturing works with the classical decoders only"
        )
    BACKBONES[settings.backbone].check(blueprint)
    return METHODS[settings.method].network(blueprint)
