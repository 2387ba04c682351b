"""FECCT: a transformer for any code, whose attention is weighed by distances in the Tanner graph.

Y. Choukroun and L. Wolf, "A Foundation Model for Error Correction Codes", ICLR 2024, as two public
programs have it.
"""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecc_jax.networks.dropout import Dropout
from ecc_jax.networks.ecct import ECCT, TransformerBlock
from ecc_jax.networks.kernels.dense_attention import biased
from ecc_jax.networks.layers import LayerNorm, Linear
from ecc_jax.shapes import Tokens, Words

_Paths = Int[np.ndarray, "tokens tokens"]
_HIDDEN = 50


class WeighedBlock(TransformerBlock):
    """Nothing is masked. Each score is multiplied by a learned function of the pair's paths."""

    def attention(
        self, tokens: Tokens, sources: Tokens, masks: Sequence[_Paths], dropout: Dropout
    ) -> Tokens:
        width, depth = len(tokens), len(tokens) // self.num_heads
        queries, keys, values = (
            self.linear(width, name)(tokens).reshape(self.num_heads, depth, *tokens.shape[1:])
            for name in ("query", "key", "value")
        )
        counts, places = np.unique(masks[0], return_inverse=True)
        hidden = jax.nn.relu(
            Linear(_HIDDEN, name="paths_in")(jnp.asarray(counts[None], jnp.float32))
        )
        gains = Linear(1, name="paths_out")(hidden)[0, places.reshape(masks[0].shape)]
        scores = jnp.einsum("hdqf,hdkf->fhqk", queries, keys) * gains * depth**-0.5
        shares = jax.nn.softmax(biased(scores, self._biases(masks, scores.shape[2:])[0]))  # type: ignore[arg-type]
        if self.is_mutable_collection("attention") and not self.is_initializing():
            self.sow("attention", "maps", shares)
        gathered = jnp.einsum("fhqk,hdkf->hdqf", dropout.of_scores(shares), values)
        return self.linear(width, "output")(gathered.reshape(tokens.shape))


class FECCT(ECCT):
    """All bits share one vector, and all checks two. No token has a position."""

    lacks = "head", "embedding", "initialization"
    attention_block = WeighedBlock

    def setup(self) -> None:
        self.vectors = self.param("embedding", nn.initializers.normal(1), (self.width, 3, 1))
        self.blocks = [self.make_block(index) for index in range(self.num_layers)]
        self.middle_norm, self.final_norm = LayerNorm(), LayerNorm()
        self.of_bit, self.of_check, self.token_output = (
            Linear(self.width),
            Linear(self.width),
            Linear(1),
        )

    def embed(
        self, values: Words, checks: Float[Array, "m frames"], scale: Float[Array, "width frames"]
    ) -> Tokens:
        bit, holds, fails = jnp.split(self.vectors, 3, axis=1)
        tokens = jnp.concatenate([bit * values, jnp.where(checks > 0, holds, fails)], axis=1)
        return tokens * scale[:, None]

    def masks(self) -> Sequence[_Paths]:
        """In place of a mask, the number of paths of one or two edges between each two tokens."""
        h = self.code.parity_check.astype(np.int32)
        return [np.block([[h.T @ h, h.T], [h, h @ h.T]])]

    def read(self, tokens: Tokens) -> Words:
        """A map of a bit's own token, plus the sum of another over its checks' tokens."""
        bits, checks = jnp.split(self.final_norm(tokens), [self.code.n], axis=1)
        h = self.code.parity_check.astype(np.float32)
        return self.token_output(
            self.of_bit(bits) + jnp.einsum("cb,dcf->dbf", h, self.of_check(checks))
        )[0]

    @property
    def is_shared(self) -> bool:
        return True

    @property
    def footprint(self) -> int:
        return super().footprint + self.num_heads * (self.code.n + self.code.m) ** 2 // 2
