"""The chain of decoders that comes nearest to maximum likelihood on a code, in a practical time."""

import contextlib
from typing import Any

from ecc_jax import codes
from ecc_jax.classical import pair_search
from ecc_jax.classical.belief_propagation import bp
from ecc_jax.classical.fallback import Handover, summed
from ecc_jax.classical.ordered_search import OrderedSearch
from ecc_jax.classical.successive_cancellation import scl
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, Received, State, discrepancy
from ecc_jax.errors import InputError
from ecc_jax.runtime import storage
from ecc_jax.shapes import Flags, Words

_LONGEST = 1024
_MOST_ONES_A_BIT = 6.5
_LONGEST_WITHOUT_LIST = 128


class Alone(OrderedSearch):
    """The search by itself."""

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"name": "near-ML (ordered search)", "near_ml": True}


class Chain(Handover):
    """A fast decoder, whose answer stands if it is sure enough, and otherwise guides the search."""

    @property
    def needs_sigma(self) -> bool:
        return True

    @property
    def driven(self) -> Decoder:
        return summed(self.inner)

    def is_resolved(self, belief: Words, llr: Words) -> Flags:
        is_sure = discrepancy(belief < 0, llr) < self.rescuer.sure_below(llr)
        return self.is_settled(belief) & is_sure

    def take_over(self, received: Received, belief: Words) -> State:
        return self.rescuer.guided(received, belief)

    def describe(self) -> dict[str, Any]:
        first = self.inner.record()
        name = f"near-ML ({first['name']} + ordered search)"
        return first | self.rescuer.describe() | {"name": name, "near_ml": True}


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
    if (first := _first_decoder(code)) is None:
        return Alone(code)
    return Chain(code, inner=first, rescuer=OrderedSearch(code, iterations=3))


def _first_decoder(code: Code) -> Decoder | None:
    if code.n > _LONGEST_WITHOUT_LIST:
        with contextlib.suppress(InputError):
            return scl(code, 32)
    if code.checks.nnz <= _MOST_ONES_A_BIT * code.n and code.n - code.k > 20:
        return bp(code, 8, check_rule="normalized_min_sum", correction=0.7)
    return None
