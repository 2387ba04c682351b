"""ECCM: parity-masked Mamba blocks alternating with head-partitioned attention.

"Hybrid Mamba-Transformer Decoder for Error-Correcting Codes", in its anonymous version for review.
The numbers are its equations'. Those of the attention block, 21 to 27, are in `attention`; the
head, 28, is in `backbone`; and the exits and the loss, 29 to 32, are in `methods.direct`.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.errors import InputError
from ecc_jax.networks.attention import TransformerBlock, partitioned_masks, self_attention_mask
from ecc_jax.networks.backbone import Blueprint, TokenBackbone
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.kernels import platforms
from ecc_jax.networks.layers import LayerNorm, Linear, xavier
from ecc_jax.shapes import Mask, Tokens, Tree, Words

_CONVOLUTION_WIDTH = 4


class MambaBlock(nn.Module):
    """A pre-norm residual block that scans both ways with the same weights.

    Position l reads state s only where `mask` says so, and by equation 13 it writes to channel d
    only there too. That leaves all but a corner of the width x width state unused, and only the
    corner is computed.
    """

    dtype: str
    along_lines: bool = False
    """Masks the writes by state, as the reads are, so that a state hears only its own check."""

    @nn.compact
    def __call__(self, tokens: Tokens, mask: Bool[np.ndarray, "corner tokens"]) -> Tokens:
        (width, length, frames), states = tokens.shape, len(mask)
        channels = width if self.along_lines else states

        def project(name: str, inputs: Tokens) -> Tokens:
            return Linear(width, self.dtype, use_bias=False, name=name)(inputs)

        normalised = LayerNorm(name="norm")(tokens)
        gate = jax.nn.silu(project("gate", normalised))  # (6)
        inputs = project("input", normalised)  # (5)
        # (17), (18): the reversed sequences ride along as extra frames.
        inputs = jnp.concatenate([inputs, inputs[:, ::-1]], axis=-1)
        allowed = np.repeat(np.stack([mask, mask[:, ::-1]], axis=-1), frames, axis=-1)

        taps = self.param("convolution", xavier, (_CONVOLUTION_WIDTH, width), jnp.float32)
        padded = jnp.pad(inputs, ((0, 0), (_CONVOLUTION_WIDTH - 1, 0), (0, 0)))
        terms = [tap[:, None, None] * padded[:, i : i + length] for i, tap in enumerate(taps)]
        inputs = jax.nn.silu(sum(terms[1:], terms[0]))  # (7)

        delta_bias = self.param("delta_bias", _delta_bias, width)[:channels, None, None]
        delta = jax.nn.softplus(project("delta", inputs)[:channels] + delta_bias)  # (10)
        log_rates = self.param("log_rates", _log_rates, width)[:channels, :states]
        into = project("into_state", inputs)[:states]  # (8)
        out_of = jnp.where(allowed, project("out_of_state", inputs)[:states], 0)  # (9), (14)
        write = delta * inputs[:channels]  # (12)
        if self.along_lines:
            into = jnp.where(allowed, into, 0)
        else:
            write = jnp.where(allowed, write, 0)  # (13)
        sequences = (part.swapaxes(0, 1) for part in (delta, write, into, out_of))
        scanned = platforms.here().scan(-jnp.exp(log_rates), *sequences)  # (11), (15)

        skip = self.param("skip", nn.initializers.ones, (width,), jnp.float32)[:, None, None]
        both = skip * inputs + jnp.pad(
            scanned.swapaxes(0, 1), ((0, width - channels), (0, 0), (0, 0))
        )
        return tokens + gate * (both[..., :frames] + both[:, ::-1, frames:])  # (16), (19), (20)


class ECCM(TokenBackbone):
    """Mamba first, then attention, and so on, unless `layout` keeps one kind."""

    block_loss = "every"

    @classmethod
    def check(cls, blueprint: Blueprint) -> None:
        super().check(blueprint)
        settings = blueprint.settings
        if settings.layout in ("hybrid", "attention") and settings.num_heads % 2:
            raise InputError("eccm splits its heads in two, so num_heads must be even")
        corner = len(_scan_mask(blueprint))
        if settings.layout != "attention" and settings.width < corner:
            enough = -(-corner // settings.num_heads) * settings.num_heads
            raise InputError(
                f"eccm's scan needs a channel for each of the {corner} rows of "
                f"its mask, but the width is {settings.width}; "
                f"use width {enough} or more, or fewer scan_checks"
            )

    @classmethod
    def footprint(cls, blueprint: Blueprint) -> int:
        settings = blueprint.settings
        checks = settings.scan_checks or blueprint.code.m
        channels = settings.width if settings.scan_mask == "lines" else checks
        states = platforms.here().held_states * blueprint.tokens * checks * channels
        return super().footprint(blueprint) + states

    def setup(self) -> None:
        super().setup()
        settings = self.blueprint.settings
        self.blocks = [
            MambaBlock(settings.compute_dtype, settings.scan_mask == "lines")
            if settings.layout == "mamba" or (settings.layout != "attention" and index % 2 == 0)
            else TransformerBlock(settings.num_heads, settings.compute_dtype, jax.nn.relu)
            for index in range(settings.num_layers)
        ]

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tree:
        return (jnp.concatenate(super().embed(values, checks, scale), axis=1),)

    def block(self, hidden: tuple[Tokens], index: int, dropout: Dropout) -> tuple[Tokens]:
        [tokens], code, block = hidden, self.blueprint.code, self.blocks[index]
        if isinstance(block, MambaBlock):
            mask = _scan_mask(self.blueprint)
            seen, others = jnp.split(tokens, [mask.shape[1]], axis=1)
            parts = block(seen, mask), others
        elif self.blueprint.settings.layout == "cross":
            bits, checks = jnp.split(tokens, [code.n], axis=1)
            parts = block.across(bits, checks, code.parity_check, dropout)
        else:
            return (block(tokens, partitioned_masks(self.blueprint.mask, code.n), dropout),)
        return (jnp.concatenate(parts, axis=1),)


def _scan_mask(blueprint: Blueprint) -> Mask:
    """(4)'s f(H), or for an ablation (2)'s g(H), of the checks that the Mamba blocks see."""
    settings = blueprint.settings
    mask = self_attention_mask(blueprint.code.parity_check[: settings.scan_checks or None])
    # The checks' rows of g(H) are f(H) = [H I].
    return mask if settings.scan_mask == "g" else mask[blueprint.code.n :]


def _delta_bias(key: PRNGKeyArray, width: int) -> Float[Array, "width"]:
    """Mamba's start: step sizes log-uniform on [0.001, 0.1], through the inverse softplus."""
    steps = jnp.exp(jax.random.uniform(key, (width,), minval=np.log(1e-3), maxval=np.log(0.1)))
    return jnp.log(jnp.expm1(steps))


def _log_rates(_: PRNGKeyArray, width: int) -> Float[Array, "width width"]:
    """Mamba's start: state s decays at rate s + 1."""
    return jnp.tile(jnp.log(jnp.arange(1, width + 1, dtype=jnp.float32)), (width, 1))
