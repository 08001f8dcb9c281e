"""The age-structured stock: arrays in, arrays out, under ``jit``, ``vmap`` and ``grad``.

Arrays run over age and then sex. The last age is a plus group. Results are in the precision of the
arguments, so enable JAX's 64-bit mode for a fit.
"""

from jaxfish.dynamics._baranov import Solution, solve_f
from jaxfish.dynamics._equilibrium import (
    Equilibrium,
    equilibrium,
    equilibrium_at_spr,
    maximum_sustainable_yield,
    unfished_stock,
)
from jaxfish.dynamics._growth import age_length_key, von_bertalanffy
from jaxfish.dynamics._history import History
from jaxfish.dynamics._population import (
    Biology,
    Population,
    Stock,
    Year,
    abundance,
    project,
    step,
)
from jaxfish.dynamics._selectivity import dome, double_normal, killed, logistic, retention, spline
from jaxfish.dynamics._variation import in_blocks, random_walk

__all__ = [
    "Biology",
    "Equilibrium",
    "History",
    "Population",
    "Solution",
    "Stock",
    "Year",
    "abundance",
    "age_length_key",
    "dome",
    "double_normal",
    "equilibrium",
    "equilibrium_at_spr",
    "in_blocks",
    "killed",
    "logistic",
    "maximum_sustainable_yield",
    "project",
    "random_walk",
    "retention",
    "solve_f",
    "spline",
    "step",
    "unfished_stock",
    "von_bertalanffy",
]
