"""A network as the document and the arrays that are stored of it, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flax import traverse_util

from ecc_jax import storage
from ecc_jax.codes import stored as stored_codes
from ecc_jax.config.settings import Settings
from ecc_jax.errors import InputError
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.shapes import Tree
from ecc_jax.storage import documents
from ecc_jax.storage.documents import Stored


def described(config: NetworkConfig, weights: Tree | None = None, **entries: Any) -> Stored:
    """The arrays of each further code have its number before their names."""
    arrays = stored_codes.to_arrays(config.code)
    for number, code in enumerate(config.others, 1):
        arrays |= {f"{number}/{name}": it for name, it in stored_codes.to_arrays(code).items()}
    if config.packed_mask is not None:
        arrays["packed_mask"] = np.frombuffer(config.packed_mask, np.uint8)
    flat = traverse_util.flatten_dict({"weights": weights or {}}, sep="/")
    arrays |= {name: np.asarray(value, np.float32) for name, value in flat.items()}
    names = {"code": config.code.name, "other_codes": [code.name for code in config.others]}
    settings = vars(config.settings) | {"own_settings": dict(config.settings.own_settings)}
    return Stored(documents.heading("model") | names | entries | {"settings": settings}, arrays)


def config_of(stored: Stored, where: storage.PathLike) -> NetworkConfig:
    """What was described, without the user's own parts."""
    document, arrays = stored
    try:
        code = stored_codes.from_arrays(arrays, str(document["code"]))
        others = tuple(
            stored_codes.from_arrays(stored.below(str(number)), str(name))
            for number, name in enumerate(document["other_codes"], 1)
        )
        settings = Settings.from_dict(document["settings"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the model {where} is damaged: {error!r}") from None
    mask = arrays["packed_mask"].tobytes() if "packed_mask" in arrays else None
    return NetworkConfig(code, settings, mask, others=others)


def read_config(path: storage.Location) -> NetworkConfig:
    """That of a workdir or of a saved model."""
    return config_of(documents.read_model(path), path)


def weights_of(network: Network, flat: Mapping[str, Any], where: storage.PathLike) -> Tree:
    """Stored arrays as the network's weights, if they have its shapes."""
    wanted = traverse_util.flatten_dict(weight_shapes(network), sep="/")
    if flat.keys() != wanted.keys() or any(flat[it].shape != wanted[it].shape for it in flat):
        part = network.config.own.backbone or "its network"
        raise InputError(f"{where} is damaged, or holds other weights than {part} has")
    typed = {name: flat[name].astype(leaf.dtype) for name, leaf in wanted.items()}
    return traverse_util.unflatten_dict(typed, sep="/")
