"""Tables and plots from results."""

from ecc_jax.reporting.outside import read_curves
from ecc_jax.reporting.plots import plot, plot_costs
from ecc_jax.reporting.seeds import differences, over_seeds
from ecc_jax.reporting.tables import table
from ecc_jax.reporting.targets import gain, gains

__all__ = [
    "differences",
    "gain",
    "gains",
    "over_seeds",
    "plot",
    "plot_costs",
    "read_curves",
    "table",
]
