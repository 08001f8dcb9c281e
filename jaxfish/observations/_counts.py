"""The negative binomial likelihood of catches in numbers.

A tow's count is Poisson about a gamma-distributed mean, whose CV is ``cv``. Its variance is then
``mean + (cv * mean)^2``. The log probability is the sum of the two functions here.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxfish._cpu.logarithm import softplus


def mean_term(count: Array, log_mean: Array, cv: Array) -> Array:
    log_odds = log_mean + 2 * jnp.log(cv)
    return count * log_odds - (count + cv**-2) * softplus(log_odds)


def count_term(count: Array, cv: Array) -> Array:
    """The costly part. It is the same for equal counts, so a fit takes each distinct one once."""
    return gammaln(count + cv**-2) - gammaln(cv**-2) - gammaln(count + 1)
