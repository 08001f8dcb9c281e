"""A stock whose natural mortality rises with an index of its predators. The data are simulated."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist

import jaxfish
from jaxfish import dynamics, observations

data = pd.read_csv(Path(__file__).with_name("data.csv"))  # a row a year, with NaN for a gap
catch, predators = data[["catch"]].to_numpy(), data["predators"].to_numpy()
age = np.arange(1.0, 9.0)
weight = 2e-3 * (1 - np.exp(-0.35 * age)) ** 3  # tonnes
maturity, surveyed = dynamics.logistic(age, 3, 5), dynamics.logistic(age, 1.5, 3)


def model() -> dynamics.History:
    r0 = numpyro.sample("r0", dist.LogNormal(np.log(1e7), 0.8))
    steepness = numpyro.sample("steepness", dist.Uniform(0.5, 0.95))
    sigma_r = numpyro.sample("sigma_r", dist.LogNormal(np.log(0.4), 0.3))
    predation = numpyro.sample("predation", dist.Normal(0, 0.5))
    innovations = numpyro.sample("innovations", dist.Normal().expand([len(data)]))

    usual = dynamics.Biology(0.25, weight, maturity * weight, dynamics.logistic(age, 3, 4.5))
    stock = dynamics.unfished_stock(usual, r0, steepness)
    m = numpyro.deterministic("natural_mortality", 0.25 * jnp.exp(predation * predators))
    biology = stock.biology._replace(natural_mortality=m[:, None, None])  # by year, age and sex
    deviations = sigma_r * innovations - sigma_r**2 / 2
    first = dynamics.equilibrium(stock).population
    _, years = dynamics.project(stock, first, deviations, catch=catch, biology=biology)

    index = observations.Index.of(years, surveyed * weight, se_log=0.15, time=0.0)
    numpyro.sample("survey", index, obs=data["survey"].to_numpy())
    ages = observations.Composition(years.numbers[:, :, 0] * surveyed, sample_size=60)
    numpyro.sample("survey_ages", ages, obs=data.filter(like="age_").to_numpy())
    return dynamics.History(
        1996, stock, years, deviations, sigma_r=sigma_r, bias_correction=True, biology=biology
    )


if __name__ == "__main__":
    settings = {"catch_unit": "t", "advice": {"p_star": 0.35}, "diagnostics": {"peels": 3}}
    assessment = jaxfish.assess(model, settings=settings, out="out", report=True)
    print(assessment.summary.set_index("quantity").loc["predation", ["median", "lower", "upper"]])
    print(assessment.tables["advice"].query("basis == 'msy' and quantity in ('ofl', 'abc')"))
    print(assessment.tables["mohns_rho"])

    procedures = {
        "follow the survey": {"rule": "index_slope"},
        "assess every third year": {"rule": "hockey_stick", "f_multiplier": 0.75, "interval": 3},
    }
    futures = jaxfish.mse({"fit": "out", "years": 20, "procedures": procedures})
    futures.save("futures")
    print(futures.summary.query("metric in ('p_green', 'mean_catch')"))
