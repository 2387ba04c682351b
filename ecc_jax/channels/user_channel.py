"""A user's function as a channel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ecc_jax.channels.channel import Channel, Output
from ecc_jax.errors import InputError
from ecc_jax.plugins import Part, edits


@dataclasses.dataclass(frozen=True)
class _Send:
    part: Part

    def __call__(
        self, key: PRNGKeyArray, bits: Bool[Array, "n"], sigma: Float[Array, ""]
    ) -> Output:
        with self.part.blamed(f"(key, bits of shape [n] = {bits.shape}, sigma)"):
            returned = self.part.value(key, bits.astype(jnp.int32), sigma)
        outputs = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned,)
        for what, values in zip(("a signal", "LLRs"), outputs, strict=False):
            self.part.check_shape(what, values, bits.shape, "n")
            if not jnp.issubdtype(values.dtype, jnp.floating):
                raise InputError(
                    f"{self.part} must return {what} as floats, positive for bit 0, "
                    f"not {values.dtype}"
                )
        return Output(*(values.astype(jnp.float32) for values in outputs))


def channel_of(part: Part) -> Channel:
    """The row for a function `(key, bits, sigma)` that returns the signal, or it and its LLRs."""
    return Channel(part.name, _Send(part), is_symmetric=False, part=part)


def knows_llr(channel: Channel, n: int) -> bool:
    """Whether its LLRs are the true ones, rather than those of AWGN for want of any."""
    return not channel.part or jax.eval_shape(channel.send, *_example(n)).llr is not None


def fingerprint(channel: Channel, n: int) -> dict[str, Any]:
    """What tells a user's channel from an edited one of the same name; nothing for one of ours."""
    if not channel.part:
        return {}
    return edits.take("channel_", channel.send, *_example(n), of=[channel.part.value])


def _example(n: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    key = jax.eval_shape(lambda: jax.random.key(0))
    return key, jax.ShapeDtypeStruct((n,), bool), jax.ShapeDtypeStruct((), jnp.float32)
