"""ECCM: parity-masked Mamba blocks alternating with head-partitioned attention.

"Hybrid Mamba-Transformer Decoder for Error-Correcting Codes", in its anonymous version for review.
The numbers are its equations'. The embedding, the attention block (21 to 27) and the head (28) are
ECCT's. The exits and the loss (29 to 32) are in `methods.direct`.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.errors import InputError
from ecc_jax.networks.aecct import partitioned_masks
from ecc_jax.networks.backbone import Module
from ecc_jax.networks.crossmpt import across
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.ecct import ECCT, checked_mask, code_mask, self_attention_mask
from ecc_jax.networks.kernels import platforms
from ecc_jax.networks.layers import LayerNorm, Linear, xavier
from ecc_jax.plugins.fields import setting, supplied
from ecc_jax.shapes import Mask, Tokens


class MambaBlock(Module):
    """A pre-norm residual block that scans both ways with the same weights.

    The reversed sequences ride along as extra frames, so `convolve`, `step_sizes` and `scan` see
    twice as many frames as the other hooks.
    """

    compute_dtype: str = supplied("float32")
    scan_mask: str = supplied("f")
    convolution_width: int = 4

    @nn.compact
    def __call__(self, tokens: Tokens, mask: Bool[np.ndarray, "states tokens"]) -> Tokens:
        """The tokens after the block."""
        frames, normalised = tokens.shape[-1], LayerNorm(name="norm")(tokens)
        z = self.gate(normalised)
        u = self.project("input", normalised)  # (5)
        u = jnp.concatenate([u, u[:, ::-1]], axis=-1)  # (17), (18)
        allowed = np.repeat(np.stack([mask, mask[:, ::-1]], axis=-1), frames, axis=-1)
        y = self.scan(self.convolve(u), allowed)
        return tokens + z * self.merge(y[..., :frames], y[:, ::-1, frames:])  # (16), (20)

    def gate(self, normalised: Tokens) -> Tokens:
        """(6): z, which multiplies what the scans give."""
        return jax.nn.silu(self.project("gate", normalised))

    def convolve(self, u: Tokens) -> Tokens:
        """(7): a causal convolution along the tokens, for each feature alone."""
        taps = self.param("convolution", xavier, (self.convolution_width, len(u)), jnp.float32)
        padded = jnp.pad(u, ((0, 0), (len(taps) - 1, 0), (0, 0)))
        terms = [tap[:, None, None] * padded[:, i : i + u.shape[1]] for i, tap in enumerate(taps)]
        return jax.nn.silu(sum(terms[1:], terms[0])).astype(u.dtype)

    def step_sizes(self, u: Tokens) -> Tokens:
        """(10): Delta."""
        bias = self.param("delta_bias", _delta_bias, len(u))
        return jax.nn.softplus(self.project("delta", u) + bias[:, None, None])

    def scan(self, u: Tokens, allowed: Bool[np.ndarray, "states tokens frames"]) -> Tokens:
        """(8) to (15): the selective scan.

        A position reads state s only where it is `allowed` to, and by (13) it writes to channel d
        only there too. That leaves all but a corner of the width x width state unused, and only
        the corner is computed. Under `scan_mask="lines"` the writes are masked by state instead.
        """
        width, states, along_lines = len(u), len(allowed), self.scan_mask == "lines"
        channels = width if along_lines else states
        delta = self.step_sizes(u)[:channels]
        a = -jnp.exp(self.param("log_rates", _log_rates, width)[:channels, :states])
        b = self.project("into_state", u)[:states]  # (8)
        c = jnp.where(allowed, self.project("out_of_state", u)[:states], 0)  # (9), (14)
        write = delta * u[:channels]  # (12)
        if along_lines:
            b = jnp.where(allowed, b, 0)
        else:
            write = jnp.where(allowed, write, 0)  # (13)
        sequences = (part.astype(a.dtype).swapaxes(0, 1) for part in (delta, write, b, c))
        y = platforms.here().scan(a, *sequences).swapaxes(0, 1)  # (11), (15)
        skip = self.param("skip", nn.initializers.ones, (width,), jnp.float32)
        y = skip[:, None, None] * u + jnp.pad(y, ((0, width - channels), (0, 0), (0, 0)))
        return y.astype(u.dtype)

    def merge(self, forward: Tokens, backward: Tokens) -> Tokens:
        """(19): the two directions as one."""
        return forward + backward

    def project(self, name: str, inputs: Tokens) -> Tokens:
        """One of the block's square maps, which have no bias."""
        return Linear(len(inputs), self.compute_dtype, use_bias=False, name=name)(inputs)


class ECCM(ECCT):
    """Mamba first, then attention, and so on, unless `layout` keeps one kind."""

    layout: str = setting(
        "hybrid",
        "Kinds of block; cross is hybrid with CrossMPT's attention.",
        choices=("hybrid", "attention", "mamba", "cross"),
    )
    scan_checks: int = setting(
        0, "Mamba blocks see only the first so many checks; 0 is all.", least=0
    )
    scan_mask: str = setting(
        "f",
        "The scan's mask: f(H) = [H I] or g(H) as in the paper's equations, or f(H) as in its "
        "prose, where a state is written and read only along the line of its check.",
        choices=("f", "g", "lines"),
    )

    mamba_block: ClassVar[type[MambaBlock]] = MambaBlock
    """The class of the Mamba layers."""
    lacks = "stream_scale", "embedding"
    block_loss = "every"
    uses_relu = True

    @nn.nowrap
    def make_block(self, index: int) -> Any:
        is_mamba = self.layout == "mamba" or (self.layout != "attention" and index % 2 == 0)
        return self._made(self.mamba_block if is_mamba else self.attention_block)

    def masks(self) -> Sequence[Mask]:
        """The attention's: g(H) in two parts as in AECCT, or CrossMPT's under `layout="cross"`."""
        edges = self.code.parity_check.astype(bool)
        if self.layout == "cross":
            return edges.T, edges
        return partitioned_masks(code_mask(self.code, self.packed_mask), self.code.n)

    def mamba_mask(self) -> Bool[np.ndarray, "states tokens"]:
        """(4)'s f(H), or (2)'s g(H). The Mamba blocks skip the tokens past its last column."""
        mask = self_attention_mask(self.code.parity_check[: self.scan_checks or None])
        # The checks' rows of g(H) are f(H) = [H I].
        return mask if self.scan_mask == "g" else mask[self.code.n :]

    def block(self, tokens: Tokens, index: int, dropout: Dropout) -> Tokens:
        block = self.blocks[index]
        if isinstance(block, MambaBlock):
            mask = self._mamba_mask()
            seen, others = jnp.split(tokens, [mask.shape[1]], axis=1)
            return jnp.concatenate([block(seen, mask), others], axis=1)
        if self.layout == "cross":
            return across(block, tokens, self.code.n, self._masks(), dropout)
        return block(tokens, self._masks(), dropout)

    def check_settings(self) -> None:
        super().check_settings()
        if self.layout in ("hybrid", "attention") and self.num_heads % 2:
            raise InputError("eccm splits its heads in two, so num_heads must be even")
        corner = len(self._mamba_mask())
        if self.layout != "attention" and self.width < corner:
            enough = -(-corner // self.num_heads) * self.num_heads
            raise InputError(
                f"eccm's scan needs a channel for each of the {corner} rows of "
                f"its mask, but the width is {self.width}; "
                f"use width {enough} or more, or fewer scan_checks"
            )

    @property
    def footprint(self) -> int:
        checks, tokens = self.scan_checks or self.code.m, self.code.n + self.code.m
        channels = self.width if self.scan_mask == "lines" else checks
        return super().footprint + platforms.here().held_states * tokens * checks * channels

    @property
    def reused_floats(self) -> int:
        """The scan's states pass through the large memory at any size."""
        return super().footprint

    @nn.nowrap
    def _mamba_mask(self) -> Mask:
        with jax.ensure_compile_time_eval():
            mask = self.mamba_mask()
        return checked_mask(mask, (len(mask), min(mask.shape[-1], self.code.n + self.code.m)))


def _delta_bias(key: PRNGKeyArray, width: int) -> Float[Array, "width"]:
    """Mamba's start: step sizes log-uniform on [0.001, 0.1], through the inverse softplus."""
    steps = jnp.exp(jax.random.uniform(key, (width,), minval=np.log(1e-3), maxval=np.log(0.1)))
    return jnp.log(jnp.expm1(steps))


def _log_rates(_: PRNGKeyArray, width: int) -> Float[Array, "width width"]:
    """Mamba's start: state s decays at rate s + 1."""
    return jnp.tile(jnp.log(jnp.arange(1, width + 1, dtype=jnp.float32)), (width, 1))
