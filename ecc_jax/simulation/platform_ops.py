"""How a sweep moves and counts its frames, on a CPU and on an accelerator. The counts are equal.

A CPU indexes cheaply. An accelerator takes one index at a time, so there it compares and sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from ecc_jax.runtime import bitwise, devices
from ecc_jax.shapes import Counts


class Forms(NamedTuple):
    """One platform's choices."""

    look_up: Callable[[Counts, Any], Array]
    """Each frame's entry of a short table."""
    most_compared: int
    """Up to so many streams, a frame finds its own by comparing with all."""
    most_packed_bits: int
    """A longer message is encoded by a matmul."""
    histogram: Callable[[Array, Counts, Counts], Array]
    """Adds 1 at each frame's stream and bin. Frames past the last stream drop out."""
    sums: Callable[[Array, Counts, list[Counts]], Array]
    """Adds each frame's bytes to its stream's row."""


def here() -> Forms:
    """The forms for the platform that is being traced."""
    return _ON_A_CPU if devices.on_cpu() else _ON_AN_ACCELERATOR


def _is_in(bins: Counts, size: int) -> Array:
    return bins == jnp.arange(size)[:, None]


def _selected(streams: Counts, table: Shaped[Array, "streams"]) -> Shaped[Array, "frames"]:
    return jnp.sum(jnp.where(_is_in(streams, len(table)), table[:, None], 0), axis=0)


def _histogram(totals: Int[Array, "streams bins"], streams: Counts, bins: Counts) -> Array:
    rows, columns = map(_is_in, (streams, bins), totals.shape)
    return totals + jnp.einsum(
        "sf,bf->sb", rows.astype("int8"), columns.astype("int8"), preferred_element_type="int32"
    )


def _sums(totals: Int[Array, "streams sums"], streams: Counts, values: list[Counts]) -> Array:
    rows = _is_in(streams, len(totals))
    return totals + jnp.stack([jnp.sum(jnp.where(rows, each, 0), axis=1) for each in values], 1)


_ON_A_CPU = Forms(
    look_up=lambda streams, table: table[streams],
    most_compared=16,
    most_packed_bits=bitwise.MOST_BITS,
    histogram=lambda totals, streams, bins: totals.at[streams, bins].add(1, mode="drop"),
    sums=lambda totals, streams, values: totals.at[streams].add(jnp.stack(values, 1), mode="drop"),
)
_ON_AN_ACCELERATOR = Forms(_selected, 2**16, 0, _histogram, _sums)
