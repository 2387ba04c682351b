"""Neural and classical decoders for binary linear block codes, in JAX.

The names here, and those in the `__all__` of the modules among them, are the public interface.
"""

from ecc_jax import (
    bounds,
    channels,
    classical,
    codes,
    decoding,
    diagnostics,
    methods,
    networks,
    nn,
    reporting,
    testing,
)
from ecc_jax.classical.fallback import with_osd
from ecc_jax.codes import Code
from ecc_jax.config.settings import Settings
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.decoding.exporting import export
from ecc_jax.decoding.retry import with_retries
from ecc_jax.decoding.user_decoder import as_decoder
from ecc_jax.errors import DivergedError, EccError, InputError
from ecc_jax.methods import solvers
from ecc_jax.models.descriptions import make_decoder
from ecc_jax.models.loading import load
from ecc_jax.models.model import Model
from ecc_jax.models.shipped import pretrained
from ecc_jax.receiving.decoding import decode
from ecc_jax.runner.grids import Grid, grid
from ecc_jax.simulation.pure import error_rates
from ecc_jax.simulation.result import Result
from ecc_jax.simulation.sweep import sweep
from ecc_jax.training.convert.conversion import convert
from ecc_jax.training.pieces import Pieces, pieces
from ecc_jax.training.train import train
from ecc_jax.version import __version__

__all__ = [
    "Code",
    "Decoder",
    "DivergedError",
    "EccError",
    "Grid",
    "InputError",
    "Model",
    "Pieces",
    "Result",
    "Settings",
    "__version__",
    "as_decoder",
    "bounds",
    "channels",
    "classical",
    "codes",
    "convert",
    "decode",
    "decoding",
    "diagnostics",
    "error_rates",
    "export",
    "grid",
    "load",
    "make_decoder",
    "methods",
    "networks",
    "nn",
    "pieces",
    "pretrained",
    "reporting",
    "solvers",
    "sweep",
    "testing",
    "train",
    "with_osd",
    "with_retries",
]
