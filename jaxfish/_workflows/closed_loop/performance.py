"""How each future went."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish._workflows.closed_loop.config import Performance
from jaxfish._workflows.closed_loop.operating import Stocks
from jaxfish._workflows.closed_loop.streams import Yearly

OF_CATCH = "mean_catch", "short_term_catch", "catch_variability"
METRICS = (
    "p_green",
    "p_green_final",
    "p_below_limit",
    "p_ever_below_limit",
    *OF_CATCH,
    "p_rebuilt",
    "rebuilding_years",
    "p_catch_not_taken",
    "failed_decisions",
    "assessment_error",
)
PATHS = ("ssb", "f", "recruits", "catch")
_AT_MSY = 1e-3  # fishing at Fmsy itself is not overfishing, in either precision


class Paths(NamedTuple):
    ssb: Yearly
    f: Yearly
    recruits: Yearly
    catch: Yearly
    fleet_catch: Float[Array, "year fleet future"] | None  # if there are several
    solved: Bool[Array, "year future"]
    failed: Bool[Array, "year future"]  # a decision was due, and none was reached
    assessed: Yearly | None  # the depletion on which a decision was taken, over the true one


class Criteria(NamedTuple):
    judged: Float[Array, " year"]  # 1 in the years that count
    short_term: Float[Array, " year"]
    limit: Float[Array, "2"]  # its shares of unfished SSB and of SSBmsy, one of which is zero


def criteria_of(settings: Performance, years: np.ndarray) -> Criteria:
    first, last = settings.years or years[[0, -1]]
    flags = (years >= first) & (years <= last), np.arange(len(years)) < settings.short_term
    limit = settings.limit * (np.array(["ssb0", "ssb_msy"]) == settings.basis)
    return Criteria._make([*(1.0 * x for x in flags), limit])


def outcomes(paths: Paths, stocks: Stocks, criteria: Criteria) -> dict[str, Array]:
    """By future: each metric, each reference point, and under ``path/`` the years.

    Under ``fleet/`` are the metrics of each fleet's catch.
    """
    dtype, years = paths.ssb.dtype, len(paths.ssb)
    ssb0, f_msy, judged = stocks.state.stock.ssb0, stocks.at_msy.sum(0), criteria.judged

    def mean(x: Array, weights: Array = judged) -> Array:
        return weights @ x.astype(dtype) / weights.sum()

    above = paths.ssb >= stocks.ssb_msy
    green = above & (paths.f <= f_msy * (1 + _AT_MSY))
    below = mean(paths.ssb < criteria.limit[0] * ssb0 + criteria.limit[1] * stocks.ssb_msy)

    def of_catch(catch: Yearly) -> dict[str, Array]:
        pairs = judged[1:] * judged[:-1]
        change = pairs @ jnp.abs(jnp.diff(catch, axis=0))
        level = pairs @ (catch[1:] + catch[:-1]) / 2
        scores = (
            mean(catch),
            mean(catch, criteria.short_term),
            jnp.where(level > 0, change / level, 0),
        )
        return dict(zip(OF_CATCH, scores, strict=True))

    first_above = jnp.where(above, jnp.arange(1, years + 1, dtype=dtype)[:, None], years + 1).min(0)
    rebuilding = jnp.where(stocks.last_ssb >= stocks.ssb_msy, 0, first_above)
    metrics = {
        "p_green": mean(green),
        "p_green_final": green[years - 1 - jnp.argmax(judged[::-1])],
        "p_below_limit": below,
        "p_ever_below_limit": below > 0,
        **of_catch(paths.catch),
        "p_rebuilt": rebuilding <= years,
        "rebuilding_years": rebuilding,
        "p_catch_not_taken": mean(~paths.solved),
        "failed_decisions": jnp.ones_like(judged) @ paths.failed.astype(dtype),
    }
    if paths.assessed is not None:
        metrics["assessment_error"] = jnp.nanmean(jnp.log(paths.assessed), 0)
    single = metrics | {"ssb0": ssb0, "ssb_msy": stocks.ssb_msy, "f_msy": f_msy}
    by_year = {f"path/{name}": getattr(paths, name).T for name in PATHS}
    if paths.fleet_catch is not None:
        single |= {f"fleet/{k}": x for k, x in jax.vmap(of_catch, 1, 1)(paths.fleet_catch).items()}
        by_year["path/fleet_catch"] = paths.fleet_catch.T
    return {name: x.astype(dtype) for name, x in (single | by_year).items()}
