"""The pretrained decoders that come inside the package."""

import dataclasses
from typing import Any

import numpy as np
from etils import epath
from flax import traverse_util

from ecc_jax import codes, model, storage
from ecc_jax.codes import Code, catalogue
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.retry import with_retries
from ecc_jax.errors import InputError
from ecc_jax.methods import build_network
from ecc_jax.model import Model
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.settings import Settings

FOLDER = epath.Path(__file__).parent / "weights"
FORMAT = 1


def names() -> list[str]:
    """The codes that have a pretrained decoder."""
    return sorted(path.stem for path in FOLDER.glob("*.json"))


def pretrained(code: Code | storage.PathLike, **retries: int) -> Decoder:
    """The shipped decoder of a code: a network, retried under the code's automorphisms.

    Keywords replace the shipped arguments of `with_retries`; `attempts=1, residual_passes=0`
    leaves a single pass of the network.
    """
    trained, shipped_retries = read(code)
    return with_retries(trained.decoder(), **shipped_retries | retries)


def read(code: Code | storage.PathLike) -> tuple[Model, dict[str, int]]:
    """A shipped model and its arguments for `with_retries`."""
    code = codes.get(code)
    name = catalogue.identify(code)
    if name not in names():
        raise InputError(f"{code.name} has no pretrained decoder; these have: {', '.join(names())}")
    card = storage.read_json(FOLDER / f"{name}.json", "pretrained", FORMAT)
    settings = Settings.from_dict(card["settings"])
    flat = model.read_arrays(FOLDER / f"{name}.npz")
    # The network needs its own H, but messages follow the caller's encoder.
    trained_on = Code(flat.pop("parity_check"), name, generator=code.generator)
    weights = traverse_util.unflatten_dict(
        {key: value.astype(np.float32) for key, value in flat.items()}, sep="/"
    )
    return Model(build_network(Blueprint(trained_on, settings)), weights, settings.steps), card[
        "retries"
    ]


def write(trained: Model, retries: dict[str, int], **provenance: Any) -> None:
    """Adds a model to the package, in float16, with a card that says what made it."""
    flat = traverse_util.flatten_dict(trained.weights, sep="/")
    halved = {key: np.asarray(value, np.float16) for key, value in flat.items()}
    model.write_arrays(
        FOLDER / f"{trained.code.name}.npz", halved | {"parity_check": trained.code.parity_check}
    )
    card = {"kind": "pretrained", "format": FORMAT, **provenance, "retries": retries}
    storage.write_json(
        FOLDER / f"{trained.code.name}.json",
        card | {"settings": dataclasses.asdict(trained.settings)},
    )
