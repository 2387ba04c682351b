"""Building blocks for networks and losses of your own.

The layers are for the hooks of `ecc_jax.networks`, and act on the first axis of
`[features, ..., frames]`. The functions are for a batch-first module, and take
`[..., tokens, features]`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ecc_jax.codes import Code, tanner
from ecc_jax.errors import InputError, check_count
from ecc_jax.networks.ecct import self_attention_mask
from ecc_jax.networks.kernels.chunked_scan import chunked_scan
from ecc_jax.networks.kernels.dense_attention import dense_attention
from ecc_jax.networks.layers import FeedForward, LayerNorm, Linear
from ecc_jax.shapes import Mask

__all__ = [
    "FeedForward",
    "LayerNorm",
    "Linear",
    "attention_mask",
    "masked_attention",
    "selective_scan",
    "soft_syndrome",
]


def attention_mask(code: Code) -> Mask:
    """ECCT's g(H), over the n bits and then the m checks; True where a token may attend.

    CrossMPT's masks are `code.parity_check.T` and `code.parity_check`.
    """
    return self_attention_mask(code.parity_check)


def masked_attention(
    queries: Float[ArrayLike, "... queries features"],
    keys: Float[ArrayLike, "... keys features"],
    values: Float[ArrayLike, "... keys outputs"],
    mask: Bool[ArrayLike, "... queries keys"],
    num_heads: int = 1,
    bias: Float[ArrayLike, "... heads queries keys"] | None = None,
) -> Float[Array, "... queries outputs"]:
    """Scaled dot-product attention over the keys that `mask` allows, without any weights.

    The features are split evenly among the heads. A query that is allowed no key gets 0. `bias` is
    added to the scores, and broadcasts to `[..., heads, queries, keys]`.

    >>> tokens = jnp.array([[1.0], [3.0]])
    >>> masked_attention(0 * tokens, tokens, tokens, [[True, True], [False, True]]).tolist()
    [[2.0], [3.0]]
    """
    check_count("num_heads", num_heads, 1)
    arrays = [jnp.asarray(each) for each in (queries, keys, values, mask)]
    leading, sizes = _sizes(
        queries=(arrays[0], "qf"),
        keys=(arrays[1], "kf"),
        values=(arrays[2], "ko"),
        mask=(arrays[3], "qk"),
    )
    if sizes["f"] % num_heads or sizes["o"] % num_heads:
        raise InputError(
            f"the features, {sizes['f']} and {sizes['o']}, must divide among {num_heads} heads"
        )
    if jnp.issubdtype(arrays[3].dtype, jnp.floating):
        raise InputError("mask must be bool or integers, True where a query may attend; not a bias")

    def heads(tokens: Array) -> Array:
        by_feature = _frames_last(tokens, leading).swapaxes(0, 1)
        return by_feature.reshape(num_heads, -1, *by_feature.shape[1:])

    scaled = arrays[0] * (sizes["f"] // num_heads) ** -0.5
    allowed: Any = jnp.moveaxis(_frames_last(arrays[3] != 0, leading), -1, 0)[:, None]
    shape, added = (*leading, num_heads, sizes["q"], sizes["k"]), None
    if bias is not None:
        try:
            added = jnp.broadcast_to(jnp.asarray(bias, jnp.float32), shape).reshape(-1, *shape[-3:])
        except ValueError:
            raise InputError(f"bias must broadcast to {shape}, not {jnp.shape(bias)}") from None
    outputs = dense_attention(
        heads(scaled), heads(arrays[1]), heads(arrays[2]), allowed, bias=added
    )
    outputs = outputs.reshape(sizes["o"], sizes["q"], -1).T.reshape(
        *leading, sizes["q"], sizes["o"]
    )
    return jnp.where(jnp.any(arrays[3] != 0, axis=-1, keepdims=True), outputs, 0)


def selective_scan(
    inputs: Float[ArrayLike, "... tokens features"],
    delta: Float[ArrayLike, "... tokens features"],
    rates: Float[ArrayLike, "features states"],
    into_state: Float[ArrayLike, "... tokens states"],
    out_of_state: Float[ArrayLike, "... tokens states"],
) -> Float[Array, "... tokens features"]:
    """Mamba's selective scan of u, with its arguments in Mamba's order: u, delta, A, B, C.

    h[l] = exp(delta[l] A) h[l - 1] + delta[l] u[l] B[l], and the output is h[l] C[l]. A, the
    `rates`, should be negative. For ECCM's parity masks, multiply u and C by them.

    >>> ones = jnp.ones((3, 1))
    >>> selective_scan(ones, ones, jnp.zeros((1, 1)), ones, ones).tolist()
    [[1.0], [2.0], [3.0]]
    """
    u, steps, a, b, c = (
        jnp.asarray(each) * 1.0 for each in (inputs, delta, rates, into_state, out_of_state)
    )
    leading, sizes = _sizes(
        inputs=(u, "lf"),
        delta=(steps, "lf"),
        rates=(a, "fs"),
        into_state=(b, "ls"),
        out_of_state=(c, "ls"),
    )
    if a.ndim != 2:
        raise InputError(f"rates must have shape [features, states], not {a.shape}")
    outputs = chunked_scan(a, *(_frames_last(each, leading) for each in (steps, steps * u, b, c)))
    return jnp.moveaxis(outputs, -1, 0).reshape(*leading, sizes["l"], sizes["f"])


def soft_syndrome(
    code: Code, llr: Float[ArrayLike, "... n"], axis: int = -1
) -> Float[Array, "..."]:
    """ECCFM's equations 7 and 9: the mean over the checks of -ln P(the check holds).

    The bits lie along `axis`, which is 0 inside a hook. A check counts for at most 13.8.

    >>> round(float(soft_syndrome(Code([[1, 1]]), jnp.zeros(2))), 4)
    0.6931
    """
    words = jnp.moveaxis(jnp.asarray(llr) * 1.0, axis, 0)
    if len(words) != code.n:
        raise InputError(f"axis {axis} of {jnp.shape(llr)} must hold the code's {code.n} bits")
    return tanner.soft_syndrome(code, words.reshape(code.n, -1)).reshape(words.shape[1:])


def _sizes(**arguments: tuple[Array, str]) -> tuple[tuple[int, ...], dict[str, int]]:
    """The shared leading shape, and the size of each lettered axis, if the arguments agree."""
    sizes: dict[str, int] = {}
    shapes = ", ".join(f"{name} {array.shape}" for name, (array, _) in arguments.items())
    for name, (array, axes) in arguments.items():
        found = array.shape[-2:]
        if len(found) < 2 or found != tuple(map(sizes.setdefault, axes, found)):
            raise InputError(f"the last two axes of {name} do not fit the others: {shapes}")
    try:
        return np.broadcast_shapes(*(array.shape[:-2] for array, _ in arguments.values())), sizes
    except ValueError:
        raise InputError(f"the leading axes do not broadcast: {shapes}") from None


def _frames_last(array: Array, leading: tuple[int, ...]) -> Array:
    whole = jnp.broadcast_to(array, (*leading, *array.shape[-2:]))
    return jnp.moveaxis(whole.reshape(-1, *array.shape[-2:]), 0, -1)
