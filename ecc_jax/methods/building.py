"""From a config to its method, its network, its loss and its decoder."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ecc_jax import channels, plugins
from ecc_jax.codes import Code, tanner
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods import METHODS, exits, probing
from ecc_jax.methods.batches import Draw, StoredFrames, draw
from ecc_jax.methods.calls import BoundNetwork
from ecc_jax.methods.direct import Direct
from ecc_jax.methods.method import Method
from ecc_jax.methods.neural_decoder import NeuralDecoder
from ecc_jax.methods.user_method import OwnMethod
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.network import Network, backbone_of, weight_shapes
from ecc_jax.plugins import fields
from ecc_jax.shapes import Flags, Tree, Values

_RETRY = 2**16 + 1
"""Folded into a frame's key to draw it again; its data and its dropout take smaller numbers."""


def method_class(name: str, part: plugins.Part | None) -> type[Method]:
    """A built-in class, a user's subclass of one, or the class that wraps a user's functions."""
    if part:
        return part.value if part.extends(Method) else OwnMethod
    check_choice("method", name, METHODS)
    return METHODS[name]


def method_of(config: NetworkConfig, **changes: Any) -> Method:
    """The method with its settings, of which some may be changed, and with any options."""
    part = config.part("method")
    kind = method_class(config.settings.method, part)
    offered = config.offered() | {"backbone": backbone_of(config), "part": part}
    method = fields.made(kind, offered | changes)
    if method.iterations is not None:
        return method
    return dataclasses.replace(method, iterations=method.usual_iterations)


def options_of(config: NetworkConfig) -> tuple[str, ...]:
    """The names of the options that its decoder takes."""
    kind = method_class(config.settings.method, config.part("method"))
    return tuple(fields.declared(kind, "option"))


def build_network(config: NetworkConfig) -> Network:
    """The network of a method and backbone, once both accept the settings."""
    method = method_of(config)
    if not method.backbone.follows_edges:
        config.code.check_dense(f"the {config.settings.backbone} backbone")
    config.code.transmission.order(channels.MODULATIONS[config.settings.modulation])
    part = config.own.backbone or plugins.Part("backbone", config.settings.backbone, None)
    with part.blamed("checking its settings"):
        method.backbone.check_settings()
    method.check_settings()
    check_choice("condition", method.condition, ("none", "count", "scalar"))
    network = Network(config, method.condition, method.skip_gain)
    for code in (*config.others, *config.held_out):
        moved(network, code)
    return network


def moved(network: Network, code: Code) -> Network:
    """The network on another code, if its weights serve that too."""
    if not network.kind.is_shared:
        raise InputError(
            f"the weights of this {network.config.settings.backbone} belong to one H, so they "
            f"cannot serve {code.name} too; that takes embedding=shared, or the backbone fecct"
        )
    other, part = build_network(network.on(code).config), network.config.own.backbone
    if part and weight_shapes(other) != weight_shapes(network):
        raise InputError(f"{part} has weights whose shapes depend on the code")
    return other


def batch_of(
    config: NetworkConfig,
    keys: PRNGKeyArray,
    hyperparameters: dict[str, Any] | None = None,
    frames: StoredFrames | None = None,
) -> Draw:
    """A training batch: a dataset's frames, or a fresh one for each key."""
    if frames is not None:
        return draw(config, keys, hyperparameters).with_frames(frames)
    if not config.settings.skip_codewords:
        return fresh(config, keys, hyperparameters)

    def again(state: tuple[PRNGKeyArray, Flags]) -> tuple[PRNGKeyArray, Flags]:
        keys, is_codeword = state
        # Each frame tries its own keys, so a batch is still the same however it is split.
        keys = jax.lax.select(
            is_codeword, jax.vmap(jax.random.fold_in, (0, None))(keys, _RETRY), keys
        )
        return keys, are_codewords(fresh(config, keys, hyperparameters))

    keys, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[1]), again, (keys, jnp.ones(keys.shape, bool))
    )
    return fresh(config, keys, hyperparameters)


def fresh(
    config: NetworkConfig, keys: PRNGKeyArray, hyperparameters: dict[str, Any] | None = None
) -> Draw:
    """A frame for each key. `hardest_of` chooses its noise, but never its level or its codeword."""
    batch = draw(config, keys, hyperparameters)
    if config.settings.hardest_of == 1:
        return batch
    return batch.with_hardest_noise(method_of(config, **batch.hyperparameters).noise_level(batch))


def are_codewords(batch: Draw) -> Flags:
    """Which frames pass every check at the noise level that the method chooses."""
    sigma = method_of(batch.config, **batch.hyperparameters).noise_level(batch)
    return tanner.is_codeword(batch.config.code, batch.received(sigma)[0] < 0)


def loss_terms(network: BoundNetwork, batch: Draw) -> dict[str, Values]:
    """The named terms of each frame's loss, under the batch's traced settings."""
    method = method_of(network.network.config, **batch.hyperparameters)
    return probing.checked_terms(method, network, batch)


def losses(network: BoundNetwork, batch: Draw) -> Float[Array, "terms frames"]:
    """Those terms, in their order."""
    return jnp.stack(list(loss_terms(network, batch).values()))


def decoder_of(network: Network, weights: Tree, options: dict[str, Any]) -> NeuralDecoder:
    """The method's decoder. An option that is None keeps its usual value."""
    config = network.config
    for name in options.keys() - options_of(config):
        raise InputError(f"{name} does not apply to the {config.settings.method} decoder")
    method = method_of(config, **{name: it for name, it in options.items() if it is not None})
    method.check_options()
    # A fault in a user's step should show now, and not when a training is over.
    probing.step_cost(method, network)
    exits_early = isinstance(method, Direct) and method.exits_between_blocks
    kind: Any = exits.decoder_class(method) if exits_early else NeuralDecoder  # type: ignore[arg-type]
    return kind(config.code, method.iterations, network=network, weights=weights, chosen=method)
