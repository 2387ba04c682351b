"""The classical decoders, on the same interface and lane pool as the neural ones."""

from ecc_jax.classical.belief_propagation import bp
from ecc_jax.classical.berlekamp_massey import berlekamp_massey
from ecc_jax.classical.exhaustive import hard, ml
from ecc_jax.classical.near_ml import near_ml
from ecc_jax.classical.ordered_statistics import osd
from ecc_jax.classical.successive_cancellation import scl

__all__ = ["berlekamp_massey", "bp", "hard", "ml", "near_ml", "osd", "scl"]
