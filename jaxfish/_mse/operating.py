"""The operating model: each posterior draw's stock, and what its past says of each index."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._advice.forecast import DRAWS, PIECE
from jaxfish._advice.outlook import Terms, reference_points
from jaxfish._advice.state import Now, replayed
from jaxfish._inputs.ssra.parameters import extra_sd_name
from jaxfish._mse.config import Config
from jaxfish._mse.monitoring import Monitoring, Series
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish.models._ssra import at_age
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.replay import Values, reference_shares
from jaxfish.models._ssra.sequential import Model, Particles
from jaxfish.observations._index import fitted_log_q

_MOST_AUTOCORRELATION = 0.9
_LEAST_PAIRS = 4  # of successive residuals, to estimate it from


class Stocks(NamedTuple):
    """After the last recorded year. What differs between draws has them on its last axis."""

    now: Now
    at_msy: Float[Array, "fleet particle"]  # F
    catch_shares: Float[Array, "fleet #particle"]
    ssb_msy: Particles
    last_ssb: Particles
    counted: Float[Array, "abundance age sex #particle"]  # what a fish adds to each abundance
    last_abundances: Float[Array, "abundance particle"]


class Gauge(NamedTuple):
    """How one index follows the stock in each draw."""

    log_q: Particles
    log_q_sd: Particles
    extra_sd: Particles
    autocorrelation: Particles  # from one year to the next
    residual: Particles  # its last one, in SDs
    silence: Float[Array, ""]  # the years from that to the last recorded one
    past: Float[Array, "year particle"] | None  # the abundance, if its past is to be simulated


def condition(data: Data, values: Values, *, model: Model) -> tuple[Stocks, Array]:
    """Also returns the abundances, by recorded year."""
    now, f, catch, ssb, abundances, _ = replayed(model, data, values)
    shares, no_proxies = reference_shares(data, f), jnp.zeros(0, values.dtype)
    f_msy, ssb_msy, *_ = reference_points(model, data, now, shares, Terms(no_proxies))
    counted = data.abundance_weights[..., None]
    if model.at_age and data.at_age:
        ahead = at_age.year_ahead(model.at_age, data.at_age)
        by_gear = jax.vmap(lambda x: at_age.conditions(*ahead, x).counted[0], -1, -1)
        counted = by_gear(now.parameters)[len(shares) :]
    points = shares * f_msy[0], reference_shares(data, catch), ssb_msy[0]
    return Stocks(now, *points, ssb[-1], counted, abundances[-1]), abundances


def conditioned(
    engine: Engine, monitoring: Monitoring, values: np.ndarray, config: Config
) -> tuple[Stocks, dict[str, Gauge]]:
    """From ``DRAWS`` stored draws, by row and draw."""
    past, data = monitoring.past, engine.cast(monitoring.past.data)
    pieces = engine.map(
        lambda some: engine.call(condition, data, some, model=past.model),
        np.split(engine.cast(values), DRAWS // PIECE, axis=1),
    )
    stocks, abundances = jax.tree.map(
        lambda *x: np.concatenate(x, -1) if x[0].shape[-1:] == (PIECE,) else x[0], *pieces
    )
    years, gauges = jax.tree.map(lambda x: x[past.model.lead_in - 1 :], past.data.years), {}
    for i, (series, k) in enumerate(
        zip(monitoring.indices, past.model.index_abundances, strict=True)
    ):
        rows = np.flatnonzero(years.index_seen[:, i])
        extra_sd = stocks.now.parameters[extra_sd_name(i)] + np.zeros(DRAWS)
        residuals = years.log_index[rows, i, None] - np.log(abundances[rows, k])
        if years.index_loadings is not None:  # the future keeps the shared error of the last year
            shared = years.shared_errors(stocks.now.parameters)[rows, i]
            residuals -= shared - shared[-1]
        variance = years.index_variance[rows, i, None] + extra_sd**2
        gauge = _gauge(series, rows - len(abundances) + 1, residuals, variance, extra_sd)
        asked = config.indices.get(series.name)
        if asked and asked.autocorrelation is not None:
            gauge = gauge._replace(autocorrelation=asked.autocorrelation + 0 * gauge.log_q)
        gauges[series.name] = gauge._replace(past=abundances[:, k] if series.new else None)
    return stocks, engine.cast(gauges)


def of_draws(tree: PyTree, draws: Int[Array, " future"]) -> PyTree:
    return jax.tree.map(lambda x: x[..., draws] if x.shape[-1:] == (DRAWS,) else x, tree)


def _gauge(
    series: Series,
    years: Int[np.ndarray, " seen"],
    residuals: Float[np.ndarray, "seen draw"],
    variance: Float[np.ndarray, "seen draw"],
    extra_sd: Float[np.ndarray, " draw"],
) -> Gauge:
    """``years`` count from the last recorded one."""
    zero = np.zeros_like(extra_sd)
    if series.new:
        return Gauge._make([zero] * 5 + [np.float64(0), None])
    log_q = fitted_log_q(residuals, 1 / variance, 0)
    scaled, rho = (residuals - log_q) / np.sqrt(variance), zero
    if len(pairs := np.flatnonzero(np.diff(years) == series.usual_gap)) >= _LEAST_PAIRS:
        found = (scaled[pairs] * scaled[pairs + 1]).mean(0) / ((scaled**2).mean(0) + 1e-30)
        rho = np.minimum(found.clip(0) ** (1 / series.usual_gap), _MOST_AUTOCORRELATION)
    log_q_sd = (1 / variance).sum(0) ** -0.5
    return Gauge._make([log_q, log_q_sd, extra_sd, rho, scaled[-1], np.float64(-years[-1]), None])


compile_quickly(condition, seldom_run=True)
