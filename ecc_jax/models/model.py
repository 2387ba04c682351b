"""A trained network."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ecc_jax import codes, plugins, storage
from ecc_jax.classical import wrappers
from ecc_jax.codes import Code, forms, matrices
from ecc_jax.config.settings import DEFAULTS, Settings
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.methods import plugin_record
from ecc_jax.methods.building import decoder_of, moved
from ecc_jax.methods.neural_decoder import Origin
from ecc_jax.models import stored
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import display, isolation
from ecc_jax.shapes import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """Those of its decoder, from its preset, its flags or the decoder that it started from."""
    seen: frozenset[str] | None = dataclasses.field(default=None, repr=False)
    """The codeword fingerprints of all codes that its weights trained on, unless just its own."""

    @property
    def code(self) -> Code:
        """The code, with H in the form that the network was trained on."""
        return self.network.config.code

    @property
    def codes(self) -> tuple[Code, ...]:
        """All the codes of its run, of which `code` is the first."""
        return self.network.config.codes

    @property
    def trained_on(self) -> frozenset[str]:
        """The codeword fingerprints of every code that its weights trained on."""
        own = frozenset(code.codeword_fingerprint for code in self.codes)
        return own if self.seen is None else self.seen

    @property
    def settings(self) -> Settings:
        """How the model was built and trained."""
        return self.network.config.settings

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
        config = dataclasses.replace(self.network.config, code=code)
        return dataclasses.replace(self, network=self.network.clone(config=config))

    def for_code(self, code: Code | storage.PathLike, parity_form: str | None = None) -> "Model":
        """The same weights on another code. They need `embedding="shared"`, or FECCT.

        H takes the form that the model was trained with, unless another is asked for.
        """
        settings = self.settings
        if parity_form is not None:
            sized = settings.num_checks if parity_form in forms.SIZED else 0
            settings = settings.changed(parity_form=parity_form, num_checks=sized)
        moved(self.network, code := codes.get(code))
        formed = forms.in_form(code, settings.parity_form, settings.num_checks)
        network = moved(self.network.with_settings(settings), formed)
        return dataclasses.replace(self, network=network, seen=self.trained_on)

    def on(self, code: Code) -> "Model":
        """The model on one of the codes that its run trained or validated on."""
        return dataclasses.replace(self, network=self.network.on(code), seen=self.trained_on)

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Writes one file, which `load`, `start_from` and `--decoder` take as they do a workdir.

        It holds the weights, the settings and the codes, but no optimiser's state.
        """
        file = storage.resolve(path)
        if file.is_dir() or (file.exists() and not overwrite):
            raise InputError(f"{path} exists; choose a new file, or pass overwrite=True")
        storage.write_bytes(file, self.as_file())

    def as_file(self, **facts: Any) -> bytes:
        """What `save` writes, with some further entries."""
        facts |= {"step": self.step, **self.facts(), **plugin_record.record(self.network)}
        return stored.described(self.network.config, self.weights, **facts).as_file()

    def facts(self) -> dict[str, Any]:
        """What is stored of its `options` and of `trained_on`."""
        return {"decoder_options": dict(self.options), "trained_on": sorted(self.trained_on)}

    def plot(self) -> "Figure":
        """The loss, and any validation error rates, over the steps of its training."""
        return display.curves(self.metrics, "step", ("loss", "validation_ber", "validation_fer"))

    def _repr_html_(self) -> str:
        facts = {
            "code": self.code.name,
            "parameters": count_parameters(self.network),
            "step": self.step,
        }
        settings = self.settings.applicable(self.network.config.own).items()
        facts |= {
            name: value
            for name, value in settings
            if name in ("method", "backbone") or value != DEFAULTS.get(name)
        }
        return display.facts(facts) + (display.picture(self.plot()) if self.metrics else "")

    def decoder(self, **options: Any) -> Decoder:
        """The decoder that its run was made for, but for some options.

        Args:
            **options: `iterations`; `line_search`, `longest_step` and `search_points` for
                ddecc; `solver` for sbecc, which is a name or a function like `solvers.heun`;
                `step_size` for both; `compute_dtype`; and any other of `make_decoder`.
        """
        options = self.with_options(options)
        own = options.keys() - {*wrappers.WRAPPER_OPTIONS, *wrappers.OF_ANY}
        return wrappers.finished(self.plain_decoder(**{it: options[it] for it in own}), options)

    def with_options(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Its `options` under some others. None puts an option back to the method's default."""
        for name in self.options.keys() - changes.keys():
            if plugins.is_reference(value := self.options[name]):
                raise InputError(
                    f"this model decodes with the {name} {value}, and code that a file names is "
                    f"never imported; if you trust it, pass --{name}={value} or {name}=..."
                )
        return {name: it for name, it in {**self.options, **changes}.items() if it is not None}

    def plain_decoder(self, *, compute_dtype: str | None = None, **options: Any) -> Decoder:
        """The method's decoder with these options alone, and none of its own."""
        dtype = compute_dtype or self.settings.compute_dtype
        # Without its seed and optimiser, so that the decoders of a grid compile once.
        settings = self.settings.shape(of_decoder=True).changed(compute_dtype=dtype)
        decoder = decoder_of(
            self.network.on(self.code).with_settings(settings), self.weights, options
        )
        training = self.settings.summary() | self._progress()
        if not self.network.kind.is_shared:
            return decoder.replace(origin=Origin(training))
        is_seen = self.code.codeword_fingerprint in self.trained_on
        training["codes"] = sorted(self.trained_on)
        return decoder.replace(origin=Origin(training, is_seen))

    def _progress(self) -> dict[str, int]:
        """What a result must say where the weights are not those of the run's last step."""
        planned = self.settings.steps
        if self.step == planned:
            return {}
        has_ended = not self.metrics or self.metrics[-1]["step"] == planned
        if self.settings.keep_best and has_ended:
            return {"best_step": self.step}
        return {"steps": self.step} | ({"planned_steps": planned} if self.step else {})


@functools.partial(jax.jit, static_argnums=0)
def _outputs(network: Network, weights: Tree, *inputs: Any) -> Any:
    return network.apply(weights, *inputs)


def count_parameters(network: Network) -> int:
    """The number of trainable values."""
    return sum(leaf.size for leaf in jax.tree.leaves(weight_shapes(network)["params"]))
