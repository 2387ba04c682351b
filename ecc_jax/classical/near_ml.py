"""The chain of decoders that comes nearest to maximum likelihood on a code, in a practical time.

The search stops at odds of 1e-3 against its best codeword, or after 2^23 patterns of one ordering.
SC-list goes before it on a polar or Reed-Muller code, and min-sum on a sparse H. Their answer
stands at the same odds, but that of the short list only where it is proved ML.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from ecc_jax import codes, storage
from ecc_jax.classical import pair_search
from ecc_jax.classical.belief_propagation import bp
from ecc_jax.classical.fallback import Handover
from ecc_jax.classical.ordered_search import OrderedSearch
from ecc_jax.classical.successive_cancellation import SuccessiveCancellation, scl
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, Traits, pool_of
from ecc_jax.decoding.state import Decoded, Received, State, belief_of, discrepancy
from ecc_jax.errors import InputError
from ecc_jax.shapes import Flags, Words

_LONGEST = 1024
_MOST_ONES_A_BIT = 6.5
_LONGEST_FOR_SHORT_LIST = 128


class Chain(Handover):
    """A fast decoder, whose answer stands if it is sure enough, and otherwise guides the search."""

    @property
    def traits(self) -> Traits:
        return super().traits._replace(needs_sigma=True)

    def first_try(self, received: Received, wanted: Flags) -> tuple[Decoded, Flags]:
        decoded, is_settled = super().first_try(received, wanted)
        cost = discrepancy(decoded.belief < 0, received.llr)
        return decoded, is_settled & (cost < self.rescuer.sure_below(received.llr))

    def take_over(self, received: Received, belief: Words) -> State:
        return self.rescuer.guided(received, belief)

    def describe(self) -> dict[str, Any]:
        first = self.inner.record()
        name = f"near-ML ({first['name']} + ordered search)"
        return first | self.rescuer.describe() | {"name": name}


class ListChain(Chain):
    """SC-list's answer stands only where its own metrics prove it ML.

    The search's estimate would pass too many: a polar code has far more light words than a
    random one.
    """

    def first_try(self, received: Received, wanted: Flags) -> tuple[Decoded, Flags]:
        assert isinstance(self.inner, SuccessiveCancellation)
        n, frames = received.llr.shape
        width = min(pool_of(self.inner).size, frames)
        blocks = jnp.pad(received.llr, ((0, 0), (0, -frames % width))).reshape(n, -1, width)
        bits, is_proved = jax.lax.map(self.inner.likeliest, blocks.swapaxes(0, 1))
        belief = belief_of(bits.swapaxes(0, 1).reshape(n, -1)[:, :frames], received.llr)
        return Decoded(belief, wanted.astype(jnp.int32)), is_proved.ravel()[:frames]

    def take_over(self, received: Received, belief: Words) -> State:
        """The list's word is the one to beat, but a poor guide: it hides its wrong bits."""
        state = super().take_over(received, belief)
        return state._replace(memory=state.memory._replace(guide=received.llr))


def near_ml(code: Code | storage.PathLike) -> Decoder:
    """Nearly maximum-likelihood decoding, for n up to about 256. Its name says which chain it is.

    It needs true LLRs. A sweep warns where its ML bound cannot show that it is near.
    """
    code = codes.get(code)
    if code.n > _LONGEST or code.k > pair_search.MOST_FREE_BITS:
        raise InputError(
            f"near_ml takes n up to {_LONGEST} and k up to {pair_search.MOST_FREE_BITS}, and is "
            f"near only to n of about 256; for {code.name}, use bp with osd_order, or scl"
        )
    with contextlib.suppress(InputError):
        if code.n > _LONGEST_FOR_SHORT_LIST:
            return Chain(code, inner=scl(code, 32), rescuer=OrderedSearch(code, iterations=3))
        # Such loose odds are safe only after SC-list, which has seen the close rivals.
        return ListChain(code, inner=scl(code, 4), rescuer=OrderedSearch(code, doubt=1e-2))
    if code.checks.nnz <= _MOST_ONES_A_BIT * code.n and code.n - code.k > 20:
        first = bp(code, 8, check_rule="normalized_min_sum", correction=0.7)
        return Chain(code, inner=first, rescuer=OrderedSearch(code, iterations=3))
    return OrderedSearch(code)
