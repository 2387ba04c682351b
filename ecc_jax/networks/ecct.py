"""ECCT: self-attention over bits and checks, masked by the code.

Y. Choukroun and L. Wolf, "Error Correction Code Transformer", arXiv:2203.14966. The other papers'
networks are subclasses of it, which keep its embedding and its head.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecc_jax.codes import Code
from ecc_jax.errors import InputError
from ecc_jax.networks.backbone import Backbone, Module
from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.kernels import platforms
from ecc_jax.networks.kernels.dense_attention import attention_weights
from ecc_jax.networks.layers import FeedForward, LayerNorm, Linear, gelu, xavier
from ecc_jax.plugins import fields
from ecc_jax.plugins.fields import setting, supplied
from ecc_jax.shapes import BitMatrix, Mask, Tokens, Words

# Normalised features are near 1, and a bit's logit must reach past the channel's 5 |y|.
_BIT_GAIN = 4


def self_attention_mask(parity_check: BitMatrix) -> Mask:
    """g(H): bits see the bits that share a check and their checks; checks see their bits."""
    checks = parity_check.astype(np.float32)
    m, n = checks.shape
    mask = np.block([[checks.T @ checks, checks.T], [checks, np.zeros((m, m))]]) > 0
    return mask | np.eye(n + m, dtype=bool)


def code_mask(code: Code, packed: bytes | None) -> Mask:
    """g(H), unless an imported checkpoint brought a mask of its own."""
    if packed is None:
        return self_attention_mask(code.parity_check)
    tokens = code.n + code.m
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=tokens**2)
    return bits.reshape(tokens, tokens).astype(bool)


class Crossing(list[Mask]):
    """The mask of a cross-attention, and which of all tokens its queries and its keys are."""

    def __init__(self, mask: Mask, queries: slice, keys: slice) -> None:
        super().__init__([mask])
        self.place = queries, keys


class TransformerBlock(Module):
    """Pre-norm masked attention, and then a pre-norm feed-forward network."""

    code: Code = supplied()
    num_heads: int = supplied(8)
    compute_dtype: str = supplied("float32")
    uses_relu: bool = supplied(False)

    @nn.compact
    def __call__(
        self, tokens: Tokens, masks: Sequence[Mask], dropout: Dropout, sources: Tokens | None = None
    ) -> Tokens:
        """The tokens attend to themselves, or to the `sources`, which are not normalised."""
        normalised = LayerNorm(name="norm")(tokens)
        sources = normalised if sources is None else sources
        return self.feed_forward(tokens + self.attention(normalised, sources, masks, dropout))

    def attention(
        self, tokens: Tokens, sources: Tokens, masks: Sequence[Mask], dropout: Dropout
    ) -> Tokens:
        """softmax(Q K / sqrt(d) + bias + mask) V, with the heads shared equally among the masks."""
        width = len(tokens)
        depth = width // self.num_heads
        if self.num_heads % len(masks):
            raise InputError(f"{self.num_heads} heads do not divide among {len(masks)} masks")

        def project(name: str, inputs: Tokens) -> Float[Array, "masks heads depth tokens frames"]:
            outputs = self.linear(width, name)(inputs)
            return outputs.reshape(len(masks), -1, depth, *inputs.shape[1:])

        queries = project("query", tokens) * depth**-0.5
        keys, values = project("key", sources), project("value", sources)
        groups, biases = [], self._biases(masks, (tokens.shape[1], sources.shape[1]))
        for group, given in enumerate(masks):
            heads = queries[group], keys[group], values[group]
            mask = checked_mask(given, (tokens.shape[1], sources.shape[1]))
            groups.append(
                platforms.here().attention(*heads, mask, dropout.at(group), biases[group])
            )
            if self.is_mutable_collection("attention") and not self.is_initializing():
                self.sow("attention", "maps", attention_weights(*heads[:2], mask, biases[group]))
        return self.linear(width, "output")(jnp.stack(groups).reshape(tokens.shape))

    def bias(self) -> Float[Array, "heads tokens tokens"] | None:
        """A constant or learned term for the scores, by query and key; the heads may be left out.

        It is over all n + m tokens, and cross-attention takes its part. The masks still hold.
        """
        return None

    def feed_forward(self, tokens: Tokens) -> Tokens:
        """The tokens plus a two-layer network of them, which is four times as wide inside."""
        return FeedForward(self.activation, self.compute_dtype, name="feed_forward")(tokens)

    def activation(self, inputs: Float[Array, "..."]) -> Float[Array, "..."]:
        """The nonlinearity of that network."""
        return jax.nn.relu(inputs) if self.uses_relu else gelu(inputs)

    def linear(self, features: int, name: str) -> nn.Module:
        """Makes one of the attention's affine maps."""
        return Linear(features, self.compute_dtype, name=name)

    @nn.nowrap
    def _biases(self, masks: Sequence[Mask], shape: tuple[int, int]) -> Sequence[Any]:
        """The bias of each mask's share of the heads."""
        if (given := self.bias()) is None:
            return [None] * len(masks)
        bias, size = jnp.asarray(given, jnp.float32), self.code.n + self.code.m
        if bias.shape not in [(*heads, size, size) for heads in ((), (1,), (self.num_heads,))]:
            raise InputError(
                f"bias must return [heads, tokens, tokens] = {self.num_heads, size, size}, or that "
                f"without the heads, and not {bias.shape}"
            )
        bias = bias[..., *masks.place] if isinstance(masks, Crossing) else bias
        return jnp.split(jnp.broadcast_to(bias, (self.num_heads, *shape)), len(masks))


class ECCT(Backbone):
    """A token for each bit and each check, a stack of transformer blocks, and a head."""

    head: str = setting(
        "dense",
        "The papers' dense output, or a per-bit one over a channel skip, on exp(-2 |y|) as input.",
        choices=("dense", "per_bit"),
    )
    embedding: str = setting(
        "own",
        "A vector for each token, times its value; one for each kind, times the value, plus one "
        "for the position; or one for each kind and degree, with the per-bit head, for any code.",
        choices=("own", "additive", "shared"),
    )
    initialization: str = setting(
        "xavier",
        "Xavier with zero biases; all bits alike, which learns faster; or as in an author's code.",
        choices=("xavier", "symmetric", "ecct_program", "sbecc_program"),
    )
    attention_dropout: float = setting(
        0.0, "Share of the attention probabilities dropped in training.", least=0, below=1
    )
    stream_scale: float = setting(
        1.0,
        "Scales the initial values and the updates of the weights that write tokens; try 0.003.",
        least=1e-6,
    )
    packed_mask: bytes | None = supplied()

    attention_block: ClassVar[type[TransformerBlock]] = TransformerBlock
    """The class of the attention layers."""
    uses_relu: ClassVar[bool] = False

    def setup(self) -> None:
        n, m = self.code.n, self.code.m
        shape, kinds = (self.embedding_width, n + m), np.repeat([0, 1], [n, m])
        if self.head == "per_bit":
            # Without it a bit's token is a multiple of one vector, and LayerNorm erases its size.
            self.offset = self.param("offset", nn.initializers.normal(0.3), (self.width,))
        if self.is_shared:
            # Attention averages over a node's neighbours, and so cannot count them.
            degrees = np.concatenate([self.code.parity_check.sum(axis=each) for each in (0, 1)])
            facts = np.vstack([np.eye(2)[:, kinds], np.eye(2)[:, kinds] * np.log1p(degrees) / 2])
            table = self.param("embedding", nn.initializers.normal(0.7), (shape[0], 4))
            self.vectors = table @ facts.astype(np.float32)
        elif self.embedding == "additive":
            table = self.param("embedding", nn.initializers.normal(1), (shape[0], 2))
            self.vectors = jnp.where(kinds == 0, table[:, :1], table[:, 1:])
            places = kinds if self.starts_symmetric else np.arange(n + m)
            self.places = self.param(
                "places", lambda key: jax.random.normal(key, shape)[:, places] / 2
            )
        elif self.starts_symmetric:
            # Bits start alike, and so do checks: what one token learns then serves them all.
            self.vectors = self.param(
                "embedding", lambda key: jax.random.normal(key, (shape[0], 2))[:, kinds]
            )
        else:
            self.vectors = self.param("embedding", xavier, shape, jnp.float32)
        if self.starts_symmetric:
            self.token_output = Linear(1, kernel_init=nn.initializers.zeros)
            self.bit_output = Linear(n, kernel_init=lambda *_: _BIT_GAIN * jnp.eye(n, n + m))
        else:
            self.token_output, self.bit_output = Linear(1), Linear(n)
        self.blocks = [self.make_block(index) for index in range(self.num_layers)]
        self.middle_norm, self.final_norm = LayerNorm(), LayerNorm()

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tokens:
        """Each of |y| and 1 - 2s times its own learned vector, and times the method's `scale`."""
        n = len(values)
        bits = self.vectors[:, :n, None] * values[None]
        if self.head == "per_bit":
            bits += self.offset[:, None, None]
        parts = bits, self.vectors[:, n:, None] * checks[None]
        if self.embedding == "additive":
            parts = bits + self.places[:, :n, None], parts[1] + self.places[:, n:, None]
        return jnp.concatenate([part * scale[:, None] for part in parts], axis=1)

    def masks(self) -> Sequence[Mask]:
        """A `[tokens, tokens]` mask for each equal share of the heads; True lets a row attend."""
        return [code_mask(self.code, self.packed_mask)]

    def block(self, tokens: Tokens, index: int, dropout: Dropout) -> Tokens:
        """The tokens after layer `index`, which starts from 0 again in each repeat."""
        return self._halfway(self.blocks[index](tokens, self._masks(), dropout), index)

    def read(self, tokens: Tokens) -> Words:
        """The head: a number from each token, and a dense map from those to the n outputs."""
        if self.head == "per_bit":
            return _BIT_GAIN * self.token_output(self.final_norm(tokens[:, : self.code.n]))[0]
        return self.bit_output(self.token_output(self.final_norm(tokens))[0])

    @nn.nowrap
    def make_block(self, index: int) -> Any:
        """The module of layer `index`."""
        return self._made(self.attention_block)

    def check_settings(self) -> None:
        if self.width % self.num_heads:
            raise InputError(
                f"the width, {self.width}, must be a multiple of num_heads, {self.num_heads}"
            )

    @property
    def footprint(self) -> int:
        tokens = self.code.n + self.code.m
        return tokens * (4 * self.width + tokens // 2)

    @property
    def is_shared(self) -> bool:
        return self.embedding == "shared"

    @property
    def has_channel_skip(self) -> bool:
        return self.head == "per_bit"

    @property
    def starts_symmetric(self) -> bool:
        return self.initialization == "symmetric" or self.head == "per_bit"

    @property
    def embedding_width(self) -> int:
        """How many of a token's features its input fills."""
        return self.width

    @nn.nowrap
    def _halfway(self, tokens: Tokens, index: int) -> Tokens:
        """The authors' code has one more LayerNorm in the middle of the stack."""
        return self.middle_norm(tokens) if index + 1 == self.num_layers // 2 else tokens

    @nn.nowrap
    def _masks(self) -> Sequence[Mask]:
        # A mask chooses its kernel, so it must be known now, even if it is made with jax.numpy.
        with jax.ensure_compile_time_eval():
            masks = self.masks()
        return masks if isinstance(masks, list | tuple) else [masks]  # type: ignore[list-item]

    @nn.nowrap
    def _made(self, block: Any) -> Any:
        """A block takes each of its fields from the network's attribute of the same name."""
        names = block.__dataclass_fields__.keys() - fields.revised(block).keys()
        offered = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return fields.made(block, offered)


def checked_mask(given: Any, shape: tuple[int, ...]) -> Mask:
    """The mask as NumPy booleans, if it is a constant one of this shape."""
    if isinstance(given, jax.core.Tracer):
        raise InputError("a mask must be a constant; for a learned term, override the block's bias")
    mask = np.asarray(given)
    if mask.shape != shape:
        raise InputError(f"this mask must have shape {shape}, not {mask.shape}")
    if mask.dtype != bool and ((mask < 0).any() or (mask % 1).any()):
        raise InputError("a mask must be True or a count above 0 where it allows, and not a bias")
    return mask.astype(bool, copy=False)
