"""The meta-analysis as a NumPyro model."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array
from numpyro import distributions as dist

from jaxfish._io.config import validate
from jaxfish._methods.meta.inputs import Settings, Stocks, as_arrays, read_rates
from jaxfish._methods.sites import parameter, pass_on, record
from jaxfish._runtime.errors import Findings
from jaxfish.inference._priors import Prior
from jaxfish.observations import _moments as moments


def meta(rates: object, **settings: object) -> Callable[[], Array]:
    """Many stocks' rates of increase. Calling the model returns ``ratio``, of an unknown stock.

    ``settings`` are those of ``jaxfish.meta``, such as ``tau`` and ``upper``. Stocks are in the
    order of their names, and their rates are the site ``rate``.

    Raises:
        InputError: If the table or a setting is wrong.
    """
    findings = Findings()
    chosen = validate({k: v for k, v in settings.items() if v is not None}, Settings, "meta")
    environment = chosen.environment()
    stocks = as_arrays(read_rates(rates, findings), environment)
    pass_on(findings)
    priors = {name: prior for name, prior in environment.items() if isinstance(prior, Prior)}
    with jax.enable_x64(True):
        known = None if priors else jax.device_get(_coefficients(stocks))
    return partial(_model, stocks, chosen.upper, priors, known)


def _model(
    stocks: Stocks, upper: float, priors: Mapping[str, Prior], coefficients: Array | None
) -> Array:
    alpha, beta = (numpyro.sample(name, dist.Uniform(0, upper)) for name in ("alpha", "beta"))
    if coefficients is None:
        if jnp.result_type(float) != jnp.float64:
            raise ValueError(
                "A prior on tau or rho needs float64: call numpyro.enable_x64() first."
            )
        shared = {name: jnp.full(len(stocks.tau), parameter(name, x)) for name, x in priors.items()}
        coefficients = _coefficients(stocks._replace(**shared), int(stocks.years.max()))
    with numpyro.plate("stock", len(stocks.rate)):
        ratio = numpyro.sample("stock_ratio", dist.Beta(alpha, beta))
        mean, variance = moments.moments(coefficients, stocks.r_max.max(), stocks.r_max, ratio)
        numpyro.sample(
            "rate", dist.Normal(mean, jnp.sqrt(variance + stocks.se**2)), obs=stocks.rate
        )
    record({"stock_r0": ratio * stocks.r_max})
    return numpyro.sample("ratio", dist.Beta(alpha, beta))


def _coefficients(stocks: Stocks, most_years: int | None = None) -> Array:
    of_kind = partial(moments.environment, largest=stocks.r_max.max(), most_years=most_years)
    return jax.vmap(of_kind)(stocks.tau, stocks.rho, stocks.years)[stocks.kind]
