"""The correlated delta-GLMM by NumPyro's NUTS on the sums, and its two parts in glmmTMB."""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import gammaln
from numpyro.infer import hmc, init_to_median, util

from benchmarks.common import require_r_package, timed
from jaxfish._runtime.helpers import cores

_WARM_UP, _DRAWS = 500, 1000
_GLMMTMB = """
suppressMessages(library(glmmTMB))
tows <- read.csv("tows.csv", colClasses = c(year = "factor", stratum = "factor"))
parts <- list(
  function() plogis(predict(glmmTMB(density > 0 ~ year + stratum + (1 | year:stratum),
    tows, binomial), tows)),
  function() exp(predict(glmmTMB(density ~ year + stratum + (1 | year:stratum),
    tows[tows$density > 0, ], Gamma("log")), tows, allow.new.levels = TRUE)))
seconds <- system.time(f <- parallel::mclapply(parts, function(x) x(), mc.cores = 2))[["elapsed"]]
cat(seconds, f[[1]] * f[[2]])
"""


def _model(sums: dict[str, Any]) -> None:
    """Non-centred, as in Stan. The covariance is inverse-Wishart, by its SDs and correlation."""
    n, k, total = (np.asarray(sums[name], float) for name in ("n", "k", "total"))
    strata, years = n.shape
    stratum = numpyro.sample("stratum", dist.Uniform(-20, 20).expand((2, strata - 1, 1)))
    year = numpyro.sample("year", dist.Uniform(-20, 20).expand((2, 1, years)))
    log_sd = numpyro.sample("log_sd", dist.Normal().expand((2,)).mask(False))
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    log_shape = numpyro.sample("log_shape", dist.Normal().mask(False))
    z = numpyro.sample("z", dist.Normal().expand((2, strata, years)))
    sd, shape, rest = jnp.exp(log_sd), jnp.exp(log_shape), 1 - rho**2
    prior = -2 * log_sd.sum() - 2.5 * jnp.log(rest) - 0.5 * jnp.sum(sd**-2) / rest
    cells = sd[:, None, None] * jnp.stack([z[0], rho * z[0] + jnp.sqrt(rest) * z[1]])
    logit, log_mean = jnp.pad(stratum, ((0, 0), (1, 0), (0, 0))) + year + cells
    fit = jnp.sum(k * logit - n * jax.nn.softplus(logit))
    fit += k.sum() * (shape * log_shape - gammaln(shape))
    fit += shape * (sums["logs"] - jnp.sum(k * log_mean + total * jnp.exp(-log_mean)))
    numpyro.factor("density", prior + 0.001 * (log_shape - shape) + fit)
    index = np.asarray(sums["area"]) @ (jax.nn.sigmoid(logit) * jnp.exp(log_mean))
    numpyro.deterministic("watched", jnp.append(index, jnp.stack([rho, shape**-0.5])))


def nuts(sums: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Draws and seconds, as from ``bugs.stan``. A chain is one compiled call on its own core."""

    @jax.jit
    def chain(seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed))
        model = util.initialize_model(
            keys[0], _model, model_args=(sums,), init_strategy=init_to_median(num_samples=200)
        )
        start, move = hmc.hmc(model.potential_fn, algo="NUTS")
        state = start(model.param_info, _WARM_UP, rng_key=keys[1])
        _, found = jax.lax.scan(lambda x, _: (x := move(x), x.z), state, length=_WARM_UP + _DRAWS)
        return jax.vmap(model.postprocess_fn)(found)["watched"][_WARM_UP:]

    with jax.enable_x64(True):
        program = chain.lower(0).compile()

    def run(seed: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(program(seed))

    with ThreadPoolExecutor() as pool:
        return timed(lambda: np.stack(list(pool.map(run, range(cores())))))


def glmmtmb(tows: pd.DataFrame, strata: pd.DataFrame, species: str) -> tuple[np.ndarray, float]:
    """The index at the mode, and the seconds. The parts are fitted apart, a core each."""
    require_r_package("glmmTMB")
    table = tows[["year", "stratum"]].assign(density=tows[species] / tows["area_swept"])
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "tows.csv"), index=False)
        run = subprocess.run(
            ["Rscript", "-e", _GLMMTMB], cwd=folder, capture_output=True, check=True
        )
    seconds, *fitted = map(float, run.stdout.split())
    cells = table.assign(density=fitted).pivot_table("density", "year", "stratum")
    return (cells * strata.set_index("stratum")["area"]).sum(axis=1).to_numpy(), seconds
