"""The level model against JAGS on the mackerel indices, and on 1,000 simulated data sets."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfish
from benchmarks.bugs import jags
from benchmarks.common import EXAMPLES, against, compare_draws, timed
from jaxfish._methods.combine import index_truths
from jaxfish._methods.combine.api import fit_arrays
from jaxfish._methods.combine.inputs import Design, Priors
from jaxfish._runtime.engine import Engine
from jaxfish.inference._diagnostics import autocorrelation_ess

MODEL = """model {
  for (t in 1:years) { nu[t] ~ dnorm(log(100), 1); mu[t] <- exp(nu[t]) }
  for (t in 1:years) { watched[t] <- mu[t] / level }
  level <- mean(mu)
  for (i in 1:indices) { chi[i] ~ dnorm(log(0.01), 2); sd[i] ~ dunif(0, 5) }
  for (i in 1:indices) { watched[years + i] <- sd[i] }
  for (k in 1:length(y)) { y[k] ~ dnorm(nu[year[k]] + chi[index[k]], 1 / (sd[index[k]]^2 + v[k])) }
}"""
_LANES = 8


def versus_jags(glm: bool, ours: Any) -> dict[str, float]:
    table = ours.tables["inputs/indices"]
    data = {name: pd.factorize(table[name], sort=True)[0] + 1 for name in ("year", "index")}
    data |= {"years": data["year"].max(), "indices": data["index"].max(), "v": table["se_log"] ** 2}
    data["y"] = np.log(table["value"] / table.groupby("index")["value"].transform("mean"))
    theirs = jags(MODEL, data, {"sd": np.full(data["indices"], 0.3)}, 1000, 20_000, glm)
    draws = np.dstack([ours.posterior["index"], ours.posterior["process_sd"]])
    return compare_draws(draws, ours.run["seconds"]["sample"], *theirs)


def simulate_and_fit(keys: jax.Array, truth: Any) -> jax.Array:
    def one(key: jax.Array) -> jax.Array:
        data = index_truths.simulate(key, truth, "random_walk", (7, 20))
        arrays = data.value, data.se_log, 1.0 * data.seen, np.arange(20.0), Priors()
        draws = fit_arrays(
            jax.random.fold_in(key, 99), *arrays, design=Design(), chains=4, draws=900
        )
        index = jax.numpy.exp(draws.signal)
        return jax.numpy.dstack(
            [index / index.mean(-1, keepdims=True), jax.numpy.exp(draws.log_process_sd)]
        )

    return jax.vmap(one)(keys)


def many_data_sets(count: int) -> dict[str, float]:
    engine = Engine()
    truth = index_truths.Truth(
        indices=7, sampling_error=[0.1, 0.3], process_error=[0, 0.3]
    ).arrays()
    lanes = _LANES if engine.on_cpu else count
    batches = [engine.keys((k + j,) for j in range(lanes)) for k in range(0, count, lanes)]
    _, compiling = timed(lambda: engine.compile(simulate_and_fit, batches[0], truth))
    draws, seconds = timed(
        lambda: engine.map(lambda keys: engine.call(simulate_and_fit, keys, truth), batches)
    )
    sizes = [autocorrelation_ess(one.swapaxes(0, 1)).min() for batch in draws for one in batch]
    found = {"data_sets": len(sizes), "compile_seconds": compiling, "warm_seconds": seconds}
    return found | {
        "least_ess": min(sizes),
        "share_with_ess_1000": np.mean(np.array(sizes) >= 1000),
    }


def run(quick: bool) -> dict[str, Any]:
    fit = partial(
        jaxfish.combine, EXAMPLES / "mackerel_indices" / "indices.csv", priors="paper", draws=40_000
    )
    first, ours = fit(), fit()
    # JAGS is given the better of its plain samplers and its glm module.
    tries = [
        against("jags", partial(versus_jags, glm, ours), case="mackerel", glm=glm)
        for glm in (False, True)
    ]
    return {
        "comparisons": [min(tries, key=lambda entry: entry.get("speedup", 0))],
        "compile_seconds": first.run["seconds"]["compile"],
        "warm_seconds": ours.run["seconds"]["sample"],
        "batch": many_data_sets(96 if quick else 1000),
    }
