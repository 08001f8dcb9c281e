"""Simulation-based calibration of the SMC sampler on a small stock (Talts et al. 2018).

    python -m scripts.calibrate_ssra [REPLICATES]

Each replicate draws a stock from the prior, discards it if it cannot supply the fixed catches,
simulates an index and fits it. With a sound sampler the truth's rank among the draws is uniform.
"""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxfish.models._ssra.simulate import observations
from scipy import stats

from jaxfish._inputs.ssra.stock import read_inputs
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.problem import build_problem
from jaxfish.models._ssra.replay import run_years
from jaxfish.models._ssra.sequential import Model

QUANTITIES = ("r0", "steepness", "sigma_r", "index_extra_sd", "last_ssb")
LEVEL = 0.001  # for each quantity
YEARS = np.arange(2000, 2010)
LIFE = {
    "age": [1, 2, 3],
    "natural_mortality": 0.35,
    "weight": [0.5, 1.2, 2.2],
    "maturity": [0.0, 0.6, 1.0],
    "selectivity": [0.3, 1.0, 1.0],
}
CONFIG = {
    "data": {
        "catch": pd.DataFrame({"year": YEARS, "catch": np.linspace(200, 600, 10)}),
        "life_history": pd.DataFrame(LIFE),
        "indices": pd.DataFrame({"year": YEARS, "index": "survey", "value": 1.0, "se_log": 0.1}),
    },
    "priors": {
        "r0": {"loguniform": [500, 3000]},
        "steepness": {"uniform": [0.4, 0.95]},
        "sigma_r": {"uniform": [0.2, 0.7]},
    },
    "model": {"index_extra_sd": {"uniform": [0, 0.2]}},
}


def replicate(key: jax.Array, data: Data, *, model: Model) -> Any:
    """The share of draws below the truth, by quantity, and whether the replicate counts."""
    prior_key, noise_key, fit_key = jax.random.split(key, 3)
    candidates = jax.random.normal(prior_key, (model.parameters + len(YEARS) - 1, 32))
    truth = candidates[:, jnp.argmax(run_years(model, data, candidates)[2][-1])]
    state, years, possible = run_years(model, data, truth[:, None])
    simulated = observations(noise_key, data, model, state.free, years)
    chains = smc_driver.sample(fit_key, simulated, model=model, particles=128, stages=2)
    values = jnp.column_stack([truth, *chains.values])
    last_ssb = run_years(model, data, values)[1].ssb[-1]
    quantities = jnp.vstack([values[: model.parameters], last_ssb])
    return jnp.mean(quantities[:, 1:] < quantities[:, :1], 1), possible[
        -1, 0
    ] & chains.reached_posterior


def calibrate(replicates: int) -> pd.DataFrame:
    problem, engine = build_problem(read_inputs(CONFIG, Findings())), Engine(quiet=False)
    run = partial(engine.call, replicate, model=problem.model)
    results = engine.map(lambda i: run(engine.key(i), problem.data), range(replicates), "Fitting")
    assert all(counts for _, counts in results), "a replicate did not reach its posterior"
    ranks = np.array([rank for rank, _ in results])
    counts = [np.histogram(column, 10, (0, 1))[0] for column in ranks.T]
    table = {"p_uniform": stats.chisquare(counts, axis=1).pvalue}
    table["coverage_90"] = np.mean(np.abs(ranks - 0.5) < 0.45, 0)
    return pd.DataFrame(table, QUANTITIES)


if __name__ == "__main__":
    outcome = calibrate(int(sys.argv[1]) if sys.argv[1:] else 2000)
    print(outcome.round(3))
    sys.exit(int((outcome["p_uniform"] < LEVEL).any()))
