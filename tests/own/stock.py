"""The stock of ``reference.small_config``, as a user would write it."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from jaxfish import dynamics, observations
from tests.reference import small_config

CONFIG = small_config()
LIFE = {name: x.to_numpy() for name, x in CONFIG["data"]["life_history"].items()}
CATCH = CONFIG["data"]["catch"][["catch"]].to_numpy()
SURVEY = CONFIG["data"]["indices"]["value"].to_numpy()
VULNERABLE = LIFE["selectivity"] * LIFE["weight"]
YEARS = 2000 + np.arange(len(CATCH))


def history(r0, steepness=0.7, sigma_r=0.0, innovations=None, m=1.0, count=None, by_year=None):
    """The first year has no deviation. ``by_year`` multiplies each year's M."""
    catch = CATCH[:count]
    innovations = jnp.zeros(len(catch) - 1) if innovations is None else innovations
    deviations = jnp.append(0.0, sigma_r * innovations - sigma_r**2 / 2)
    spawning = LIFE["maturity"] * LIFE["weight"]
    usual = dynamics.Biology(
        m * LIFE["natural_mortality"], LIFE["weight"], spawning, LIFE["selectivity"]
    )
    stock, biology = dynamics.unfished_stock(usual, r0, steepness), None
    if by_year is not None:
        changed = by_year[:, None, None] * stock.biology.natural_mortality
        biology = stock.biology._replace(natural_mortality=changed)
    first = dynamics.equilibrium(stock).population
    _, years = dynamics.project(stock, first, deviations, catch=catch, biology=biology)
    return dynamics.History(
        2000, stock, years, deviations, sigma_r=sigma_r, bias_correction=True, biology=biology
    )


def surveyed(record, values=SURVEY):
    index = observations.Index.of(record.years, VULNERABLE, se_log=0.2)
    numpyro.sample("survey", index, obs=values[: len(record.deviations)])
    return record


def as_the_config():
    r0 = numpyro.sample("r0", dist.LogUniform(500, 3000))
    steepness = numpyro.sample("steepness", dist.Uniform(0.4, 0.95))
    sigma_r = numpyro.sample("sigma_r", dist.Uniform(0.2, 0.5))
    innovations = numpyro.sample("innovation", dist.Normal().expand([len(YEARS) - 1]))
    return surveyed(history(r0, steepness, sigma_r, innovations))


def changed(**fields):
    """That model, with a record that says otherwise."""
    return lambda: replace(as_the_config(), **fields)


Z_YEARS, Z = np.array([2003, 2008, 2013]), np.array([0.5, 0.52, 0.7])


def two_parameters(count=None, with_z=True):
    """Without deviations, so that its posterior can be had on a grid."""
    r0 = numpyro.sample("r0", dist.LogNormal(np.log(1300), 0.3))
    m = numpyro.sample("m", dist.Uniform(0.7, 1.3))
    record = surveyed(history(r0, m=m, count=count))
    kept = 2000 + (count or len(YEARS)) > Z_YEARS
    if with_z:
        oldest = dist.Normal(record.years.z[Z_YEARS[kept] - 2000, -1, 0], 0.1)
        numpyro.sample("z", oldest, obs=Z[kept], infer={"years": Z_YEARS[kept]})
    return record
