"""``jaxfish.meta``."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxfish._io.checklist import Check, warn_if
from jaxfish._io.config import validate
from jaxfish._io.source import TableSource
from jaxfish._io.summary import describe, posterior_of, tidy
from jaxfish._methods.meta import grid as model
from jaxfish._methods.meta.inputs import Settings, as_arrays, read_rates
from jaxfish._results.result import Result, make_result
from jaxfish._runtime.engine import Engine, room_for
from jaxfish._runtime.errors import Findings
from jaxfish.inference._priors import Prior
from jaxfish.inference._quadrature import Rule

LEVELS = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5)
_DRAWS = 20_000
_PILED = 0.1  # the share of the posterior in the top tenth of the prior that draws a warning


def meta(
    rates: TableSource,
    *,
    tau: float | Mapping[str, Any] | None = None,
    rho: float | Mapping[str, Any] | None = None,
    upper: float | None = None,
    r_max: float | None = None,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Turn many stocks' rates of increase into a distribution for an unknown stock.

    Args:
        rates: A path, pandas table or ``Source`` with ``stock, rate, se, years, r_max``.
        tau: The SD of environmental variation for all stocks, in place of the table's column: a
            number, or a prior such as ``{"uniform": [0, 1]}``.
        rho: Its autocorrelation, likewise.
        upper: The upper bound of the uniform priors on alpha and beta.
        r_max: The unknown stock's maximum rate. By default the table's, if its stocks share one.

    Raises:
        InputError: If the table or a setting is wrong.
    """
    keys = {"tau": tau, "rho": rho, "upper": upper, "r_max": r_max}
    settings = validate({k: v for k, v in keys.items() if v is not None}, Settings, "meta")
    environment, findings = settings.environment(), Findings()
    table = read_rates(rates, findings)
    engine = Engine(seed, precision, device, quiet)
    priors = {
        name: prior for name, prior in sorted(environment.items()) if isinstance(prior, Prior)
    }
    arrays = engine.cast((as_arrays(table, environment), settings.upper))
    quantiles = engine.cast({k: p.table() for k, p in priors.items()})
    # A GPU would wait for the host at each year of a series, unless their number is compiled in.
    most_years = None if engine.on_cpu else room_for(int(table["years"].max()))
    outer, fit = engine.call(_fit, *arrays, quantiles, most_years=most_years)
    draws, exact = _draws(np.random.default_rng(seed), priors, outer[0], outer[1], fit)
    rows = [
        {
            "quantity": name,
            **{k: float(v) for k, v in describe(x[None]).items()},
            **exact.get(name, {}),
        }
        for name, x in draws.items()
    ]
    ratio = engine.call(_quantiles, fit.unknown_stock[None], np.array(LEVELS))[0]
    frames = [pd.DataFrame(rows), _percentile_rows("ratio_percentile", ratio)]
    target = settings.r_max or (table["r_max"].iloc[0] if table["r_max"].nunique() == 1 else None)
    if target:
        frames.append(_percentile_rows("r0_percentile", ratio * target))
    frames += _stock_rows(engine, table, fit.each_stock)
    bins = {"lower": model.EDGES[:-1], "upper": model.EDGES[1:], "probability": fit.unknown_stock}
    return make_result(
        "meta",
        {"summary": tidy(frames), "unknown_stock": pd.DataFrame(bins), "inputs/rates": table},
        posterior_of({name: (x[None],) for name, x in draws.items()}),
        _checks(table, settings, draws, bool(fit.rested) and np.isfinite(fit.log_evidence)),
        findings,
        settings=settings.model_dump(exclude_none=True) | ({"r_max": target} if target else {}),
        log_evidence=float(fit.log_evidence),
        **engine.record(),
    )


def _fit(
    stocks: model.Stocks, upper: jax.Array, tables: dict[str, jax.Array], most_years: int | None
) -> tuple[Any, model.Fit]:
    """With fixed tau and rho there is one outer node."""
    if tables:
        rule, weights, fit = model.fit_with_priors(stocks, upper, tables, most_years)
        return (rule, weights), fit
    fit = model.fit(stocks, upper, most_years)
    rule, weights = jax.tree.map(lambda x: x[None], (fit.rule, fit.weights))
    return (Rule([], []), np.ones(())), fit._replace(rule=rule, weights=weights)


def _quantiles(masses: jax.Array, levels: jax.Array) -> jax.Array:
    return jax.vmap(model.percentiles, (0, None))(masses.astype(float), levels)


def _draws(
    rng: np.random.Generator,
    priors: dict[str, Prior],
    outer: Any,
    outer_weights: np.ndarray,
    fit: Any,
) -> tuple[dict[str, np.ndarray], dict[str, dict[str, float]]]:
    """Draws spread evenly within the quadrature's cells, and its own exact means and SDs."""
    weights = np.nan_to_num(outer_weights.reshape(-1, 1, 1) * fit.weights) + 1e-300
    edges = np.cumsum(weights) / weights.sum()
    cells = np.searchsorted(edges[:-1], (rng.permutation(_DRAWS) + rng.random(_DRAWS)) / _DRAWS)
    node, *inner = np.unravel_index(cells, weights.shape)

    def within(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return low + (high - low) * rng.random(_DRAWS)

    inside = [
        within(x[node, k], x[node, k + 1]) for x, k in zip(fit.rule.edges, inner, strict=True)
    ]
    draws = dict(zip(("alpha", "beta"), model.shapes(*inside), strict=True))
    at_nodes = dict(
        zip(
            draws,
            model.shapes(fit.rule.nodes[0][..., None], fit.rule.nodes[1][:, None]),
            strict=True,
        )
    )
    for axis, (name, prior) in enumerate(priors.items()):
        k = np.unravel_index(node, outer_weights.shape)[axis]
        draws[name] = prior.at_score(ndtri(within(outer.edges[axis][k], outer.edges[axis][k + 1])))
        grid = np.meshgrid(*outer.nodes, indexing="ij")[axis]
        at_nodes[name] = prior.at_score(ndtri(grid)).reshape(-1, 1, 1)
    means = {name: float(np.sum(weights * x)) for name, x in at_nodes.items()}
    sds = {
        name: float(np.sum(weights * (x - means[name]) ** 2)) ** 0.5 for name, x in at_nodes.items()
    }
    draws["ratio"] = rng.beta(draws["alpha"], draws["beta"])
    return draws, {name: {"mean": means[name], "sd": sds[name]} for name in at_nodes}


def _percentile_rows(quantity: str, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"quantity": quantity, "label": list(map(str, LEVELS)), "mean": values})


def _stock_rows(engine: Engine, table: pd.DataFrame, masses: np.ndarray) -> list[pd.DataFrame]:
    """Each stock's shrunken ratio and rate."""
    mean = masses @ model.CHI
    sd = np.sqrt(np.sum(masses * (model.CHI - mean[:, None]) ** 2, 1))
    lower, median, upper = engine.call(_quantiles, masses, np.array([0.025, 0.5, 0.975])).T
    ratio = pd.DataFrame({"mean": mean, "sd": sd, "median": median, "lower": lower, "upper": upper})
    scaled = {"stock_ratio": ratio, "stock_r0": ratio.mul(table["r_max"], axis=0)}
    return [rows.assign(quantity=name, label=table["stock"]) for name, rows in scaled.items()]


def _checks(
    table: pd.DataFrame, settings: Settings, draws: dict[str, np.ndarray], rested: bool
) -> list[Check]:
    share = np.mean(np.maximum(draws["alpha"], draws["beta"]) > 0.9 * settings.upper)
    piled = f"{share:.0%} of the posterior has alpha or beta in the top tenth of its prior."
    beyond = table[(table["rate"] - np.expm1(table["r_max"])) > 5 * table["se"]]
    lost = "The grid did not settle on the posterior. Look for rates or SEs in the wrong unit."
    return [
        Check(
            "quadrature",
            "pass" if rested else "fail",
            "The grid covers the posterior." if rested else lost,
            True,
        ),
        warn_if(
            "prior_bound",
            share > _PILED,
            f"{piled} It piles against the upper bound of {settings.upper:g}, so the bound, and "
            "not "
            "the data, sets how alike the stocks are. Compare with a larger --upper.",
            piled,
        ),
        warn_if(
            "rates",
            len(beyond),
            f"{len(beyond)} rates are over 5 SEs above what r_max allows "
            f"({', '.join(beyond['stock'][:5])}). Check that rate and r_max are both fractions.",
            "No rate is far above its r_max.",
        ),
    ]
