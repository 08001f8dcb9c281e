"""Studies of the meta-analysis: Punt's cases, and the self-test."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from pydantic import Field

from jaxfish._cpu.noise import normal
from jaxfish._io.config import NonNegative, Number, Positive, Section, Whole, validate
from jaxfish._methods.meta import grid as fit
from jaxfish._methods.meta.api import LEVELS
from jaxfish._methods.meta.inputs import Settings, as_arrays
from jaxfish._results.result import Result
from jaxfish._runtime import limits as _limits
from jaxfish._workflows.replicates.experiment import Scores, posterior_sample
from jaxfish.inference._priors import Prior

Tau = Annotated[NonNegative, Field(le=2.5)]
Rho = Annotated[Number, Field(gt=-1, lt=1)]


class Truth(Section):
    stocks: Annotated[Whole, Field(ge=2, le=_limits.STOCKS)] = 1000
    years: Annotated[Whole, Field(ge=1, le=_limits.YEARS)] = 20
    r_max: Positive = 0.1
    se: Positive = 0.011
    tau: Tau = 0.2
    rho: Rho = 0.0
    alpha: Positive = 3.0
    beta: Positive = 3.0


class Estimator(Section):
    """``tau`` and ``rho`` are the true ones, unless they are given here."""

    tau: Tau | None = None
    rho: Rho | None = None
    upper: Positive = Settings().upper


@dataclass(frozen=True)
class Simulation:
    longest: int  # series
    cpu_batch: int
    cpu_lanes = 1

    def __call__(self, key: Array, arrays: PyTree) -> Scores:
        """The truth is one of a sample, which outside a self-test has one member."""
        sample, stocks, upper, tables = arrays
        keys, dtype = jax.random.split(key, 3), stocks.rate.dtype
        drawn = jax.random.randint(keys[0], (), 0, len(sample["alpha"]))
        truth = jax.tree.map(lambda x: x[drawn], sample)
        tau, rho = (
            jnp.broadcast_to(truth.get(k, getattr(stocks, k)), stocks.tau.shape)[stocks.kind]
            for k in ("tau", "rho")
        )
        noise = normal(keys[1], (self.longest + 3, len(stocks.rate)), dtype)
        masses = fit.bin_masses(truth["alpha"], truth["beta"])
        chi = fit.percentiles(masses, jax.scipy.special.ndtr(noise[-1]))

        def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, None]:
            w = rho * carry[0] + jnp.sqrt(1 - rho**2) * inputs[1]
            counts = inputs[0] < stocks.years[stocks.kind]
            return (w, carry[1] + jnp.where(counts, jnp.exp(-tau * w - tau**2 / 2), 0)), None

        (_, factors), _ = lax.scan(
            step, (noise[-2], jnp.zeros_like(tau)), (jnp.arange(self.longest), noise[:-3])
        )
        realized = jnp.expm1(stocks.r_max * (1 - (1 - chi) * factors / stocks.years[stocks.kind]))
        stocks = stocks._replace(rate=(realized + stocks.se * noise[-3]).astype(dtype))
        fitted = (
            fit.fit_with_priors(stocks, upper, tables, self.longest)[2]
            if tables
            else fit.fit(stocks, upper, self.longest)
        )
        levels = jnp.array(LEVELS, dtype)
        errors = fit.percentiles(fitted.unknown_stock, levels) / fit.percentiles(masses, levels) - 1
        scores = {
            f"relative_bias_{level}": error for level, error in zip(LEVELS, errors, strict=True)
        }
        scores |= {
            f"relative_squared_error_{p}": error**2 for p, error in zip(LEVELS, errors, strict=True)
        }
        return {"hierarchical": scores | {"converged": fitted.rested}}


def build(truth: Truth, estimator: Estimator, _: Path) -> tuple[Simulation, PyTree]:
    sample = {
        name: np.array([getattr(truth, name)], float) for name in ("alpha", "beta", "tau", "rho")
    }
    assumed = [
        getattr(truth if getattr(estimator, k) is None else estimator, k) for k in ("tau", "rho")
    ]
    by_stock: Any = [np.full(truth.stocks, x, float) for x in (0, truth.se, truth.r_max, 1)]
    by_stock += [np.zeros(truth.stocks, int), *np.array([*assumed, truth.years], float)[:, None]]
    return Simulation(truth.years, 50), (sample, fit.Stocks(*by_stock), estimator.upper, {})


def self_test(result: Result) -> tuple[Simulation, PyTree]:
    settings = validate(result.run["settings"], Settings, "the fit")
    rates = result.tables["inputs/rates"]
    environment, posterior = settings.environment(), posterior_sample(result)
    tables = {
        name: prior.table() for name, prior in environment.items() if isinstance(prior, Prior)
    }
    sample = {name: posterior[name].to_numpy() for name in ("alpha", "beta", *tables)}
    experiment = Simulation(int(rates["years"].max()), 4 if tables else 50)
    return experiment, (sample, as_arrays(rates, environment), settings.upper, tables)
