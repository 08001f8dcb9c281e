"""Simulation-based calibration of the SMC sampler on a small stock (Talts et al. 2018).

    python -m scripts.calibrate_ssra [REPLICATES]

Each replicate draws a stock from the prior, discards it if it cannot supply the fixed catches,
simulates an index and fits it. With a sound sampler the truth's rank among the draws is uniform.
"""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.design import Data
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.replay import run_years
from jaxfish._methods.ssra.sequential import Model
from jaxfish._methods.ssra.smc_run import run_smc
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit.settings import Sampling
from jaxfish.inference._smc_driver import sample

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


def simulate(key: jax.Array, data: Data, *, model: Model) -> tuple[jax.Array, Data, jax.Array]:
    """A truth from the prior that can supply the catch, its data, and whether one was found."""
    prior_key, noise_key = jax.random.split(key)
    candidates = jax.random.normal(prior_key, (model.parameters + len(YEARS) - 1, 32))
    truth = candidates[:, jnp.argmax(run_years(model, data, candidates)[1].possible[-1])]
    parameters, run = trajectory.of_values(model, data, truth)
    return truth, trajectory.observe(noise_key, model, data, parameters, run), run.possible


def calibrate(replicates: int, batched: bool = False) -> pd.DataFrame:
    """Of the sampler as ``jaxfish ssra`` runs it, or else as refits and studies do."""
    problem, engine = build_problem(read_inputs(CONFIG, Findings())), Engine(quiet=False)
    model = problem.model

    def ranks_of(number: int) -> np.ndarray:
        truth, data, found = engine.call(simulate, engine.key(number), problem.data, model=model)
        if batched:
            run = engine.call(
                sample, engine.key(number, 1), data, model=model, particles=128, stages=2
            )
            draws, reached = np.hstack(run.values), run.reached_posterior
        else:
            own = engine.part()
            own.seed, own.quiet = number, True
            fit = run_smc(own, replace(problem, data=data), Sampling("smc", 128, 10, 1))
            draws, reached = fit.values[:, -2:].reshape(256, -1).T, fit.details["reached_posterior"]
        assert found and reached, "a replicate did not reach its posterior"
        values = np.column_stack([truth, draws])
        last_ssb = engine.call(_last_ssb, data, values, model=model)
        quantities = np.vstack([values[: model.parameters], last_ssb])
        return np.mean(quantities[:, 1:] < quantities[:, :1], 1)

    ranks = np.array(engine.map(ranks_of, range(replicates), "Fitting"))
    counts = [np.histogram(column, 10, (0, 1))[0] for column in ranks.T]
    table = {"p_uniform": stats.chisquare(counts, axis=1).pvalue}
    table["coverage_90"] = np.mean(np.abs(ranks - 0.5) < 0.45, 0)
    return pd.DataFrame(table, QUANTITIES)


def _last_ssb(data: Data, values: jax.Array, *, model: Model) -> jax.Array:
    return run_years(model, data, values)[1].ssb[-1]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    outcome = pd.concat({"fit": calibrate(count), "batch": calibrate(count, batched=True)})
    print(outcome.round(3))
    sys.exit(int((outcome["p_uniform"] < LEVEL).any()))
