"""The pretrained decoders that come inside the package."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util

from ecc_jax import codes
from ecc_jax.codes import Code, catalogue
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods.building import build_network
from ecc_jax.model import Model
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.network import weight_shapes
from ecc_jax.recipes.descriptions import make_decoder
from ecc_jax.releases import documents
from ecc_jax.runtime import storage
from ecc_jax.settings import Settings

FOLDER = Path(__file__).parents[1] / "weights"
FORMAT = 3
PAPERS = ("ddecc", "sbecc", "eccfm", "eccm")
RERUNS = tuple(f"rerun_{paper}" for paper in PAPERS)
KINDS = (*PAPERS, *RERUNS, "one_pass")
ANY_CODE = "any_code"
"""One model, beside those kinds that have one for each code."""
ANY_CODE_FILE = FOLDER / ANY_CODE / "model.npz"


class Shipped(NamedTuple):
    """A model, and the arguments of `with_retries` and `Model.decoder` that go with it."""

    model: Model
    retries: dict[str, Any]
    options: dict[str, Any]

    def decoder(self, **changes: Any) -> Decoder:
        """The decoder as it ships, but for some options."""
        return make_decoder(self.model, **self.options | self.retries | changes)


def names(paper: str | None = None) -> list[str]:
    """The codes that have a pretrained decoder: our own, or that of a paper's method."""
    return sorted(path.stem for path in _folder(paper).glob("*.json"))


def pretrained(code: Code | storage.PathLike, paper: str | None = None, **retries: Any) -> Decoder:
    """A shipped decoder of a code.

    Args:
        code: A `Code`, a catalogue name or a matrix file.
        paper: "rerun_ddecc", "rerun_sbecc", "rerun_eccfm" or "rerun_eccm" for that paper's own
            network on its H, at width 32; the same without "rerun_" for its method on redundant
            checks; "one_pass" for our learned BP; or "any_code" for one network that takes any
            code. None of those retries a frame. The default is our own network, retried under the
            code's automorphisms.
        **retries: Replace the shipped arguments of `with_retries`; `attempts=1,
            residual_passes=0` leaves a single pass of the network.
    """
    return read(code, paper).decoder(**retries)


def read(code: Code | storage.PathLike, paper: str | None = None) -> Shipped:
    """What the package holds for a code."""
    code = codes.get(code)
    if paper == ANY_CODE:
        stored = _of_any_code().for_code(code)
        return Shipped(stored, {}, dict(stored.options))
    name = catalogue.identify(code)
    if name not in names(paper):
        kind = f"pretrained {paper} decoder" if paper else "pretrained decoder"
        raise InputError(f"{code.name} has no {kind}; these have: {', '.join(names(paper))}")
    return read_from(_folder(paper), code, name)


def _of_any_code() -> Model:
    path = ANY_CODE_FILE
    network, document = build_network(documents.read_blueprint(path)), documents.read_document(path)
    weights = documents.read_weights(path, weight_shapes(network))
    return Model(network, weights, document["step"], options=document["decoder_options"])


def read_from(folder: Path, code: Code, name: str | None = None) -> Shipped:
    """The card and weights in a folder, which go by the code's name unless given another."""
    name = name or code.name
    card = storage.read_json(folder / f"{name}.json", "pretrained", FORMAT)
    settings = Settings.from_dict(card["settings"])
    flat = documents.read_arrays(folder / f"{name}.npz")
    # The network needs its own H, but messages follow the caller's encoder.
    trained_on = code.under(flat.pop("parity_check"))
    trained_on.name = name
    weights = traverse_util.unflatten_dict(
        {key: value.astype(np.float32) for key, value in flat.items()}, sep="/"
    )
    trained = Model(build_network(Blueprint(trained_on, settings)), weights, settings.steps)
    return Shipped(trained, card["retries"], card.get("options", {}))


def write(entry: Shipped, paper: str | None, **provenance: Any) -> None:
    """Adds a model to the package, in float16, with a card that says what made it."""
    trained, folder = entry.model, _folder(paper)
    flat = traverse_util.flatten_dict(trained.weights, sep="/")
    halved = {key: np.asarray(value, np.float16) for key, value in flat.items()}
    documents.write_arrays(
        folder / f"{trained.code.name}.npz", halved | {"parity_check": trained.code.graph.toarray()}
    )
    card = {"kind": "pretrained", "format": FORMAT, **provenance}
    card |= {"retries": entry.retries, "options": entry.options}
    storage.write_json(
        folder / f"{trained.code.name}.json",
        card | {"settings": dataclasses.asdict(trained.settings)},
    )


def _folder(paper: str | None) -> Path:
    if paper is None:
        return FOLDER
    check_choice("pretrained decoder", paper, (*KINDS, ANY_CODE))
    return FOLDER / paper
