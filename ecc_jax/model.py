"""A trained network, and the files that describe it."""

import dataclasses
import functools
import inspect
import io
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Shaped

from ecc_jax.codes import Code, matrices, stored
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.methods import build_network, method_of
from ecc_jax.networks import own
from ecc_jax.networks.backbone import Blueprint
from ecc_jax.networks.network import Network
from ecc_jax.runtime import display, storage
from ecc_jax.settings import Settings
from ecc_jax.shapes import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 3
SETTINGS_FILE = "settings.json"
CODE_FILE = "code.npz"


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A network and its weights, as `train` and `load` return them."""

    network: Network = dataclasses.field(repr=False)
    weights: Tree = dataclasses.field(repr=False)
    step: int
    """How many training steps made the weights."""
    metrics: tuple[dict[str, float], ...] = dataclasses.field(default=(), repr=False)
    """The rows of its run's metrics, as `pandas.DataFrame` takes them."""

    @property
    def code(self) -> Code:
        """The code, with H in the form that the network was trained on."""
        return self.network.blueprint.code

    @property
    def settings(self) -> Settings:
        """How the model was built and trained."""
        return self.network.blueprint.settings

    def with_code(self, code: Code) -> "Model":
        """The same network for a code that has the same H, and perhaps another encoder."""
        if not matrices.are_equal(code.graph, self.code.graph):
            raise InputError(
                f"the model was trained on another parity-check matrix than {code.name}'s"
            )
        blueprint = dataclasses.replace(self.network.blueprint, code=code)
        return dataclasses.replace(self, network=self.network.clone(blueprint=blueprint))

    def plot(self) -> "Figure":
        """The loss, and any validation error rates, over the steps of its training."""
        return display.curves(self.metrics, "step", ("loss", "validation_ber", "validation_fer"))

    def _repr_html_(self) -> str:
        facts = {
            "code": self.code.name,
            "parameters": count_parameters(self.network),
            "step": self.step,
        }
        settings = self.settings.applicable().items()
        facts |= {
            name: value
            for name, value in settings
            if name in ("method", "backbone") or value != getattr(Settings, name)
        }
        return display.facts(facts) + (display.picture(self.plot()) if self.metrics else "")

    def decoder(self, *, compute_dtype: str | None = None, **options: Any) -> Decoder:
        """The method's decoder.

        Args:
            compute_dtype: "float32" or "bfloat16" matmuls; the default is as trained.
            **options: `iterations`; `line_search`, `longest_step` and `search_points` for
                ddecc; `solver` for sbecc; `step_size` for both.
        """
        build = method_of(self.network.blueprint).decoder
        for name in options.keys() - list(inspect.signature(build).parameters)[2:]:
            raise InputError(f"{name} does not apply to the {self.settings.method} decoder")
        dtype = compute_dtype or self.settings.compute_dtype
        # Without its seed and optimiser, so that the decoders of a grid compile once.
        settings = dataclasses.replace(self.settings.shape(of_decoder=True), compute_dtype=dtype)
        network = build_network(dataclasses.replace(self.network.blueprint, settings=settings))
        return build(network, self.weights, **options)


@functools.lru_cache(maxsize=8)
def weight_shapes(network: Network) -> Tree:
    """The weights' shapes and dtypes, without allocating them."""
    return jax.eval_shape(lambda: network.initial_weights(jax.random.key(0)))


def count_parameters(network: Network) -> int:
    """The number of trainable values."""
    return sum(leaf.size for leaf in jax.tree.leaves(weight_shapes(network)["params"]))


def write_blueprint(folder: storage.Location, blueprint: Blueprint, **entries: Any) -> None:
    """Writes H and then the settings, whose presence marks the folder as ours."""
    code = blueprint.code
    arrays = stored.to_arrays(code)
    if blueprint.packed_mask is not None:
        arrays["packed_mask"] = np.frombuffer(blueprint.packed_mask, np.uint8)
    write_arrays(folder / CODE_FILE, arrays)
    document = {"kind": "model", "format": FORMAT, "code": code.name} | entries
    if blueprint.own.backbone:
        document |= {"backbone_digest": own.digest(blueprint), "jax": jax.__version__}
    storage.write_json(
        folder / SETTINGS_FILE, document | {"settings": dataclasses.asdict(blueprint.settings)}
    )


def stored_format(folder: storage.Location) -> int | None:
    """The format of a workdir; None if the folder is not one."""
    if not (folder / SETTINGS_FILE).exists():
        return None
    return int(read_document(folder)["format"])


def read_document(folder: storage.Location) -> dict[str, Any]:
    """A workdir's settings file."""
    return storage.read_json(folder / SETTINGS_FILE, "model", FORMAT)


def read_blueprint(folder: storage.Location) -> Blueprint:
    """What `write_blueprint` wrote, without the user's own parts."""
    if not (folder / SETTINGS_FILE).exists():
        raise InputError(f"{folder} is not a workdir: it has no {SETTINGS_FILE}")
    document = read_document(folder)
    arrays = read_arrays(folder / CODE_FILE)
    try:
        code = stored.from_arrays(arrays, str(document["code"]))
        settings = Settings.from_dict(document["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the workdir {folder} is damaged: {error!r}") from None
    mask = arrays["packed_mask"].tobytes() if "packed_mask" in arrays else None
    return Blueprint(code, settings, mask)


def warn_if_edited(folder: storage.Location, blueprint: Blueprint) -> None:
    """Warns if the user's backbone computes something else than when the run began."""
    document = read_document(folder)
    # Another JAX traces the same module to another text.
    comparable = blueprint.own.backbone and document.get("jax") == jax.__version__
    if comparable and document.get("backbone_digest") != own.digest(blueprint):
        warnings.warn(
            f"{blueprint.own.backbone} has changed since {folder} was begun, "
            "so the weights may not suit it",
            stacklevel=3,
        )


def write_arrays(path: storage.Location, arrays: Mapping[str, Any]) -> None:
    """Writes an .npz atomically."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    storage.write_bytes(path, buffer.getvalue())


def read_arrays(path: storage.Location) -> dict[str, Shaped[np.ndarray, "..."]]:
    """Reads an .npz without unpickling."""
    try:
        with np.lib.npyio.NpzFile(
            io.BytesIO(storage.read_bytes(path)), allow_pickle=False
        ) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
