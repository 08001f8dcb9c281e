"""``inference.Laplace`` beside TMB, on simulated counts. It needs R with the package TMB.

Usage: python -m scripts.validate_laplace
"""

import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from jaxfish.inference import Laplace

TEMPLATE = """
#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(drift); PARAMETER(log_sd); PARAMETER_VECTOR(level);
  Type misfit = -dpois(y, exp(level), true).sum();
  for (int t = 1; t < y.size(); t++)
    misfit -= dnorm(level(t), level(t - 1) + drift, exp(log_sd), true);
  Type total = exp(level).sum();
  ADREPORT(total);
  return misfit;
}
"""
SCRIPT = """
TMB::compile("walk.cpp", "-O0 -w")
dyn.load(TMB::dynlib("walk"))
y <- scan("y.txt", quiet = TRUE)
start <- list(drift = 0, log_sd = 0, level = 0 * y)
model <- TMB::MakeADFun(list(y = y), start, random = "level", silent = TRUE)
best <- nlminb(model$par, model$fn, model$gr, control = list(rel.tol = 1e-13))
write(c(-best$objective, exp(best$par[2]), best$par[1], TMB::sdreport(model)$sd), "out.txt")
"""


def counts() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(0.5 + rng.normal(0.05, 0.3, 40).cumsum()))


def poisson_walk(y: np.ndarray) -> None:
    drift = numpyro.param("drift", 0.0)
    sd = numpyro.param("sd", 1.0, constraint=dist.constraints.positive)
    level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), (len(y),)))
    numpyro.factor("walk", dist.Normal(drift, sd).log_prob(jnp.diff(level)).sum())
    numpyro.sample("y", dist.Poisson(jnp.exp(level)), obs=y)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    own, y = Laplace(poisson_walk, "level", markov=True), counts()
    fit = jax.jit(own.fit)(y)
    error = own.standard_errors(fit, lambda x: jnp.exp(x["level"]).sum(), y)
    ours = np.array([fit.log_marginal, fit.values["sd"], fit.values["drift"], error])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "walk.cpp").write_text(TEMPLATE)
        np.savetxt(Path(folder, "y.txt"), y)
        subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True, capture_output=True)
        theirs = np.loadtxt(Path(folder, "out.txt"))
    for row in zip(("log marginal", "SD", "drift", "SE of the total"), ours, theirs, strict=True):
        print("{:16} {:12.7g} {:12.7g}".format(*row))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


if __name__ == "__main__":
    main()
