"""The two extremes: no decoding at all, and trying every codeword."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ecc_jax import codes, storage
from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.decoder import Decoder, Traits
from ecc_jax.decoding.state import State, belief_of
from ecc_jax.errors import InputError
from ecc_jax.shapes import Tree

MAX_MESSAGE_BITS = 24
_BITS_A_BLOCK = 9


class HardDecision(Decoder):
    """Takes no step."""

    @property
    def traits(self) -> Traits:
        return super().traits._replace(guesses=False)

    def step(self, state: State) -> State:
        return self.advance(state, state.belief, state.memory)

    def describe(self) -> dict[str, Any]:
        return {"kind": "hard", "name": "hard decision"}


class MaximumLikelihood(Decoder):
    """Correlates with all 2^k codewords, as one block of them shifted through its cosets."""

    def step(self, state: State) -> State:
        llr, low = state.memory.llr, min(self.code.k, _BITS_A_BLOCK)
        block = self._codewords(jnp.arange(2**low)).T
        block = jnp.concatenate([block, ~block], axis=1).astype(jnp.float32)

        def try_coset(number: Array, best: Tree) -> Tree:
            leader = self._codewords(number[None] << low)
            # Only overruled bits cost, so no certain bit's LLR can swamp the sum of a good word.
            signed = jnp.where(leader, -llr, llr)
            prices = jnp.maximum(jnp.concatenate([signed, -signed]), 0)
            costs = jnp.matmul(block, prices, precision="highest")
            least, winner = jnp.min(costs, axis=0), number << low | jnp.argmin(costs, axis=0)
            return jnp.minimum(least, best[0]), jnp.where(least < best[0], winner, best[1])

        none = jnp.full_like(llr[0], jnp.inf), jnp.zeros_like(state.steps)
        _, message = jax.lax.fori_loop(0, 2 ** (self.code.k - low), try_coset, none)
        return self.advance(state, belief_of(self._codewords(message), llr), state.memory)

    def describe(self) -> dict[str, Any]:
        return {"kind": "ml", "name": "ML"}

    def _codewords(self, messages: Int[Array, "words"]) -> Bool[Array, "n words"]:
        return tanner.encode(self.code, messages[None] >> jnp.arange(self.code.k)[:, None] & 1 == 1)


def hard(code: Code | storage.PathLike) -> Decoder:
    """The sign of each received value: the uncoded error rate at this code's noise level."""
    return HardDecision(codes.get(code), iterations=0)


def ml(code: Code | storage.PathLike) -> Decoder:
    """Exact maximum-likelihood decoding, for k up to 24."""
    code = codes.get(code)
    if code.k > MAX_MESSAGE_BITS:
        raise InputError(
            f"exact ML tries 2^k codewords and takes k up to {MAX_MESSAGE_BITS}, but {code.name} "
            f"has k = {code.k}; OSD of order 2 or 3 comes close"
        )
    return MaximumLikelihood(code)
