"""A trained network, and the files that describe it."""

import dataclasses
import functools
import io
import zipfile
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from ecc_jax.codes import Code, matrices, stored
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.methods.building import decoder_of
from ecc_jax.methods.decoder import Origin
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import display, isolation, storage
from ecc_jax.settings import DEFAULTS, Settings
from ecc_jax.shapes import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 4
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
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    """Its decoder's usual options, which it has from the decoder that its run started from."""

    @property
    def code(self) -> Code:
        """The code, with H in the form that the network was trained on."""
        return self.network.blueprint.code

    @property
    def settings(self) -> Settings:
        """How the model was built and trained."""
        return self.network.blueprint.settings

    @isolation.usual_arithmetic()
    def __call__(
        self,
        values: Float[ArrayLike, "... n"],
        checks: Float[ArrayLike, "... m"],
        condition: Float[ArrayLike, "..."] | None = None,
    ) -> Float[Array, "... n"]:
        """The network's outputs: each bit's logit of a flip, or under SB-ECC its noise.

        Args:
            values: What the method shows of the signal, which is |y|, or under SB-ECC y itself.
            checks: 1 - 2s for the syndrome s, so +1 where a check holds and -1 where it fails.
            condition: A number for each frame, if the method has one, such as ECCFM's soft
                syndrome. DDECC's is counted from the checks unless it is given.
        """
        code, kind, leading = self.code, self.network.condition, np.shape(values)[:-1]
        shapes, wanted = (
            (np.shape(values), np.shape(checks)),
            ((*leading, code.n), (*leading, code.m)),
        )
        if shapes != wanted:
            raise InputError(f"values and checks must have the shapes {wanted}, not {shapes}")
        is_known = not isinstance(checks, jax.core.Tracer)
        if jnp.asarray(checks).dtype == bool or (is_known and (np.abs(checks) != 1).any()):
            raise InputError("checks must be +1 or -1; for a syndrome s, pass 1 - 2.0 * s")
        syndrome = jnp.asarray(checks).reshape(-1, code.m).T < 0
        if condition is not None and kind != "none":
            condition = jnp.broadcast_to(jnp.asarray(condition), leading).reshape(-1)
            condition = condition.astype(jnp.int32 if kind == "count" else jnp.float32)
        elif kind == "count":
            condition = jnp.sum(syndrome, axis=0, dtype=jnp.int32)
        elif (condition is None) != (kind == "none"):
            needs = "needs a" if condition is None else "takes no"
            raise InputError(f"this {self.settings.method} model {needs} condition")
        rows = jnp.asarray(values, jnp.float32).reshape(-1, code.n)
        outputs = _outputs(self.network.shape(), self.weights, rows.T, syndrome, condition)
        return outputs.T.reshape(*leading, code.n)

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
        settings = self.settings.applicable(self.network.blueprint.own).items()
        facts |= {
            name: value
            for name, value in settings
            if name in ("method", "backbone") or value != DEFAULTS.get(name)
        }
        return display.facts(facts) + (display.picture(self.plot()) if self.metrics else "")

    def decoder(self, *, compute_dtype: str | None = None, **options: Any) -> Decoder:
        """The method's decoder.

        Args:
            compute_dtype: "float32" or "bfloat16" matmuls; the default is as trained.
            **options: `iterations`; `line_search`, `longest_step` and `search_points` for
                ddecc; `solver` for sbecc, which is a name or a function like `solvers.heun`;
                `step_size` for both.
        """
        dtype = compute_dtype or self.settings.compute_dtype
        # Without its seed and optimiser, so that the decoders of a grid compile once.
        settings = self.settings.shape(of_decoder=True).changed(compute_dtype=dtype)
        decoder = decoder_of(
            self.network.with_settings(settings), self.weights, {**self.options, **options}
        )
        return decoder.replace(origin=Origin(self.settings.summary()))


@functools.partial(jax.jit, static_argnums=0)
def _outputs(network: Network, weights: Tree, *inputs: Any) -> Any:
    return network.apply(weights, *inputs)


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
    settings = vars(blueprint.settings) | {"own_settings": dict(blueprint.settings.own_settings)}
    storage.write_json(folder / SETTINGS_FILE, document | {"settings": settings})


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
