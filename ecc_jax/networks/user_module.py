"""A user's batch-first Flax module as a backbone."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax.errors import InputError
from ecc_jax.networks import modules, statistics
from ecc_jax.networks.backbone import Backbone
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.dropout import Dropout
from ecc_jax.plugins import Part
from ecc_jax.plugins.fields import supplied
from ecc_jax.runtime import threefry
from ecc_jax.shapes import Tree, Words

# A prime, so that an axis of this size can only be the frames.
_PROBED_FRAMES = 251


class OwnBackbone(Backbone):
    """The module runs whole when the outputs are read, so it has no blocks to exit between."""

    network_config: NetworkConfig = supplied()

    lacks = ("repeats",)

    def check_settings(self) -> None:
        if self.network_config.settings.block_loss not in ("auto", "last"):
            raise InputError(f"{_part(self.network_config)} has no blocks to put a loss on")
        _traced(self.network_config)

    @property
    def footprint(self) -> int:
        apply, arguments = _traced(self.network_config)
        equations = jax.make_jaxpr(apply)(*arguments).eqns
        shapes = [getattr(each.aval, "shape", ()) for step in equations for each in step.outvars]
        sizes = [math.prod(shape) for shape in shapes if _PROBED_FRAMES in shape]
        return max(sizes, default=_PROBED_FRAMES) // _PROBED_FRAMES

    def setup(self) -> None:
        if modules.is_linen(part := _part(self.network_config)):
            self.module = modules.linen_module(self.network_config, part)

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tree:
        return (values, checks, jnp.broadcast_to(scale, (len(scale), values.shape[1]))), None

    def block(self, hidden: Tree, index: int, dropout: Dropout) -> Tree:
        """In training, it passes on the first frame's key: Flax's dropout takes one for all."""
        return hidden[0], None if dropout.keys is None else threefry.typed(dropout.keys)[0]

    def read(self, hidden: Tree) -> Words:
        inputs, key = tuple(part.T for part in hidden[0]), hidden[1]
        if self.is_initializing():
            self._make_variables(inputs)
        variables = {name: held["module"] for name, held in self.variables.items()}
        if key is None or statistics.NAME not in variables:
            return _called(self.network_config, variables, inputs, key)[0].T
        old = variables[statistics.NAME] = jax.lax.stop_gradient(variables[statistics.NAME])
        outputs, new = _called(self.network_config, variables, inputs, key)
        shifts = {"module": optax.tree.sub(new, old), statistics.CALLS: jnp.float32(1)}
        return statistics.reporting(outputs, self.variables[statistics.NAME], shifts).T

    @nn.nowrap
    def _make_variables(self, inputs: tuple[Array, ...]) -> None:
        if modules.is_linen(part := _part(self.network_config)):
            modules.invoke(part, self.module, inputs, False)
        else:
            for name, held in (
                modules.of(self.network_config).init(self.make_rng("params"), inputs).items()
            ):
                self.put_variable(name, "module", held)
        if statistics.NAME in self.variables:
            self.put_variable(statistics.NAME, statistics.CALLS, jnp.float32(0))


def _part(config: NetworkConfig) -> Part:
    part = config.part("backbone")
    assert part
    return part


def _called(
    config: NetworkConfig, variables: Tree, inputs: tuple[Array, ...], key: PRNGKeyArray | None
) -> tuple[Float[Array, "frames n"], Tree]:
    part, call = _part(config), modules.of(config).call
    with part.blamed(_given(inputs, "evaluation" if key is None else "training")):
        outputs, kept = call(variables, inputs, key)
    part.check_shape("outputs", outputs, inputs[0].shape, "frames, n")
    return outputs.astype(jnp.float32), kept


def _given(inputs: Sequence[Any], mode: str) -> str:
    values, checks = inputs[0].shape, inputs[1].shape
    return f"values [frames, n] = {values} and checks [frames, m] = {checks}, in {mode} mode"


@functools.lru_cache(maxsize=8)
def _traced(config: NetworkConfig) -> tuple[Any, tuple[Tree, ...]]:
    """The module as a function of its weights and inputs, and the shapes of those."""
    part, module, code = _part(config), modules.of(config), config.code
    sizes = code.n, code.m, config.settings.width
    inputs = tuple(jax.ShapeDtypeStruct((_PROBED_FRAMES, size), jnp.float32) for size in sizes)
    with part.blamed(_given(inputs, "evaluation")):
        weights = jax.eval_shape(module.init, jax.random.key(0), inputs)
    if weights.keys() - {statistics.NAME} != {"params"}:
        held = ", ".join(weights) or "no variables"
        raise InputError(f"{part} must have params, and at most batch_stats too, but has {held}")

    def apply(weights: Tree, *inputs: Array) -> Array:
        return _called(config, weights, inputs, None)[0]

    jax.eval_shape(apply, weights, *inputs)
    return apply, (weights, *inputs)
