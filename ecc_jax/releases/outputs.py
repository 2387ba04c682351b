"""Up to format 4, a stored model knew a user's backbone by sums of its outputs on seeded frames."""

from typing import Any

import jax
import numpy as np

from ecc_jax.networks import behaviour
from ecc_jax.networks.network import Network

_SUMS, _TOLERANCE = 6, 1e-4


def are_as_stored(network: Network, document: dict[str, Any]) -> bool:
    """False if they show an edit. Formats 1 and 2 have none, and open by their weights' shapes."""
    if not isinstance(stored := document.get("backbone_behaviour"), list):
        return True
    outputs, frames = behaviour.on_samples(network)
    with jax.default_matmul_precision("highest"):
        values = np.ravel(jax.jit(outputs)(*frames)).astype(float)
    values = np.arcsinh(np.nan_to_num(values, nan=7.0, posinf=1e30, neginf=-1e30))
    sums = np.random.RandomState(0).normal(size=(_SUMS, len(values))) @ values
    is_whole = [type(each) for each in stored] == [float] * _SUMS
    return is_whole and bool(np.linalg.norm(stored - sums) <= _TOLERANCE * np.linalg.norm(sums))
