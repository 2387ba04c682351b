"""The pretrained decoders that come inside the package."""

import dataclasses
from pathlib import Path
from typing import Any

from ecc_jax import codes, storage
from ecc_jax.codes import Code, catalogue
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods.building import build_network
from ecc_jax.models import loading, stored
from ecc_jax.models.model import Model
from ecc_jax.storage import documents

FOLDER = Path(__file__).parents[1] / "weights"
PAPERS = ("ddecc", "sbecc", "eccfm", "eccm")
RERUNS = tuple(f"rerun_{paper}" for paper in PAPERS)
FULL = tuple(f"full_{paper}" for paper in PAPERS)
KINDS = (*PAPERS, *RERUNS, *FULL, "one_pass")
ANY_CODE = "any_code"
"""One model, beside those kinds that have one for each code."""


def names(paper: str | None = None) -> list[str]:
    """The codes that have a pretrained decoder: our own, or that of a paper's method."""
    return sorted(path.stem for path in path_of("", paper).parent.glob("*.npz"))


def pretrained(code: Code | storage.PathLike, paper: str | None = None, **retries: Any) -> Decoder:
    """A shipped decoder of a code.

    Args:
        code: A `Code`, a catalogue name or a matrix file.
        paper: "ddecc", "sbecc", "eccfm" or "eccm" for that paper's method on redundant checks; the
            same after "full_" for its own network on its H, or after "rerun_" for that at width
            32; "one_pass" for our learned BP; or "any_code" for one network that takes any code.
            None of those retries a frame. The default is our own network, retried under the
            code's automorphisms.
        **retries: Replace the shipped arguments of `with_retries`; `attempts=1,
            residual_passes=0` leaves a single pass of the network.
    """
    return read(code, paper).decoder(**retries)


def read(code: Code | storage.PathLike, paper: str | None = None) -> Model:
    """What the package holds for a code."""
    code = codes.get(code)
    name = "model" if paper == ANY_CODE else catalogue.identify(code)
    if name not in names(paper):
        kind = f"pretrained {paper} decoder" if paper else "pretrained decoder"
        raise InputError(f"{code.name} has no {kind}; these have: {', '.join(names(paper))}")
    found = documents.read_model(path := path_of(name, paper))
    config = stored.config_of(found, path)
    if paper == ANY_CODE:
        return loading.of_file(build_network(config), found, path).for_code(code)
    # The network needs its own H, but messages follow the caller's encoder.
    config = dataclasses.replace(config, code=code.under(config.code.graph))
    config.code.name = name
    return loading.of_file(build_network(config), found, path)


def path_of(name: str, paper: str | None) -> Path:
    """The file of a code's decoder."""
    if paper is not None:
        check_choice("pretrained decoder", paper, (*KINDS, ANY_CODE))
    return FOLDER / (paper or "") / f"{name}.npz"


def record_of(name: str, paper: str | None = None) -> dict[str, Any]:
    """Its settings, and the `preset`, `training_seconds` and `hardware` that made it."""
    return documents.read_model(path_of(name, paper)).document
