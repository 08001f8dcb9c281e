"""The operating model: each posterior draw's stock, and what its past says of each index."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._workflows.advice.forecast import DRAWS, PIECE
from jaxfish._workflows.advice.settings import Settings, terms_of
from jaxfish._workflows.advice.targets import Terms, fishery_after
from jaxfish._workflows.closed_loop.config import Config
from jaxfish._workflows.closed_loop.monitoring import Monitoring, Series
from jaxfish._workflows.contract import ForecastForm, Values
from jaxfish._workflows.state import ByDraw, State, Surveys
from jaxfish.observations._index import fitted_log_q

_MOST_AUTOCORRELATION = 0.9
_LEAST_PAIRS = 4  # of successive residuals, to estimate it from


class Stocks(NamedTuple):
    """After the last recorded year. What differs between draws has them on its last axis."""

    state: State
    at_msy: Float[Array, "fleet draw"]  # F
    catch_shares: Float[Array, "fleet #draw"]
    ssb_msy: ByDraw
    last_ssb: ByDraw
    surveys: Surveys  # in a loop, with the abundances of the last year alone
    max_f: Float[Array, ""]
    in_numbers: Array | None


class IndexFit(NamedTuple):
    """How one index follows the stock in each draw."""

    log_q: ByDraw
    log_q_sd: ByDraw
    extra_sd: ByDraw
    autocorrelation: ByDraw  # from one year to the next
    residual: ByDraw  # its last one, in SDs
    silence: Float[Array, ""]  # the years from that to the last recorded one
    past: Float[Array, "year draw"] | None  # the abundance, if its past is to be simulated


def condition(
    data: PyTree, values: Float[Array, "row draw"], terms: Terms, *, form: ForecastForm
) -> Stocks:
    past = form.recorded(data, values)
    fishery = fishery_after(past, terms)
    assert fishery.f_shares is not None and past.surveys
    f_msy, ssb_msy = fishery.targets.f[0], fishery.targets.ssb[0]
    points = fishery.f_shares * f_msy, fishery.catch_shares, ssb_msy, past.ssb
    return Stocks(past.state, *points, past.surveys, terms.max_f, terms.in_numbers)


def conditioned(
    engine: Engine, monitoring: Monitoring, values: Values, config: Config
) -> tuple[Stocks, dict[str, IndexFit]]:
    """From ``DRAWS`` stored draws. Here the series of ``condition`` are cut to their last year."""
    model, count = monitoring.model, len(monitoring.model.years)
    data, values, terms = engine.cast((*model.padded(values), terms_of(model, Settings(spr=[]))))
    run = partial(engine.call, condition, data, form=model.forecast_form)
    pieces = engine.map(lambda some: run(some, terms), np.split(values, DRAWS // PIECE, axis=1))
    stocks: Stocks = jax.tree.map(
        lambda *x: np.concatenate(x, -1) if x[0].shape[-1:] == (PIECE,) else x[0], *pieces
    )
    surveys, index_fits = stocks.surveys, {}
    for i, series in enumerate(monitoring.of("index")):
        abundance = np.asarray(surveys.abundances[:count, model.programme.index_abundances[i]])
        index_fit = _index_fit(series, model.years, abundance, surveys, i)
        asked = config.indices.get(series.name)
        if asked and asked.autocorrelation is not None:
            index_fit = index_fit._replace(
                autocorrelation=asked.autocorrelation + 0 * index_fit.log_q
            )
        index_fits[series.name] = index_fit
    surveys = surveys._replace(abundances=surveys.abundances[count - 1 : count], shared_errors=None)
    stocks = stocks._replace(last_ssb=stocks.last_ssb[count - 1], surveys=surveys)
    return stocks, engine.cast(index_fits)


def of_draws(tree: PyTree, draws: Int[Array, " future"]) -> PyTree:
    return jax.tree.map(lambda x: x[..., draws] if x.shape[-1:] == (DRAWS,) else x, tree)


def _index_fit(
    series: Series,
    years: np.ndarray,
    abundance: Float[np.ndarray, "year draw"],
    surveys: Surveys,
    index: int,
) -> IndexFit:
    zero = np.zeros(DRAWS)
    if series.new:
        return IndexFit._make([zero] * 5 + [np.float64(0), abundance])
    value, se = (series.by_year(column, years)[:, None] for column in ("value", "se"))
    rows, extra_sd = np.flatnonzero(np.isfinite(value)), surveys.extra_sd[index] + zero
    residuals, variance = np.log(value[rows] / abundance[rows]), se[rows] ** 2 + extra_sd**2
    if surveys.shared_errors is not None:  # the future keeps the shared error of the last year
        residuals -= surveys.shared_errors[rows, index] - surveys.shared_errors[rows[-1], index]
    log_q = fitted_log_q(residuals, 1 / variance, 0)
    scaled, rho = (residuals - log_q) / np.sqrt(variance), zero
    if len(pairs := np.flatnonzero(np.diff(rows) == series.usual_gap)) >= _LEAST_PAIRS:
        lagged = (scaled[pairs] * scaled[pairs + 1]).mean(0) / ((scaled**2).mean(0) + 1e-30)
        rho = np.minimum(lagged.clip(0) ** (1 / series.usual_gap), _MOST_AUTOCORRELATION)
    log_q_sd, silence = (1 / variance).sum(0) ** -0.5, np.float64(len(years) - 1 - rows[-1])
    return IndexFit._make([log_q, log_q_sd, extra_sd, rho, scaled[-1], silence, None])


compile_quickly(condition, seldom_run=True)
