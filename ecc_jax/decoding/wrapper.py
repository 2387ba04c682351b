"""A decoder around another."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from ecc_jax.decoding.decoder import Decoder, Traits, Tuning, decode_batch, pool_of
from ecc_jax.decoding.pool import Pool
from ecc_jax.decoding.state import Decoded, Received
from ecc_jax.errors import InputError
from ecc_jax.shapes import Flags


class Wrapper(Decoder):
    """Its step runs the inner decoder's pool over its lanes, and it inherits that one's traits."""

    inner: Decoder = struct.field(default=None)

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    @property
    def tuning(self) -> Tuning:
        return self.inner.tuning._replace(lanes=pool_of(self.inner).size, draws_in_lanes=False)

    def fixed_length(self) -> Decoder:
        raise InputError(
            "retries, the OSD fallback and near_ml's chains have no fixed length; "
            "their inner decoder has"
        )

    def around(self, kind: str, title: str, **options: Any) -> dict[str, Any]:
        """The wrapper's description, which repeats the inner one's, so no reader need descend."""
        inner = self.inner.record()
        return inner | {
            "kind": kind,
            "name": f"{inner['name']} + {title}",
            **options,
            "inner": inner,
        }

    def run_inner(self, received: Received, wanted: Flags, pool: Pool | None = None) -> Decoded:
        """The inner decoder's outcome, with the frames last."""
        belief, steps = decode_batch(
            self.inner, jax.tree.map(jnp.transpose, received), wanted, pool
        )
        return Decoded(belief.T, steps)
