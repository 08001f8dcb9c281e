"""How well a fitted delta-GLMM describes the tows: residuals, predictive checks and PSIS-LOO."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxfish._methods.standardize import posterior as model
from jaxfish._methods.standardize.inputs.survey import Design, Effects
from jaxfish._methods.standardize.layout import Layout, Species
from jaxfish._runtime.engine import Engine
from jaxfish.inference._psis import loo
from jaxfish.observations import _counts as counts
from jaxfish.observations import _delta as delta
from jaxfish.observations._delta import Sums, tow_sums

_REPLICATES = 200
_CHECKED_TOWS = 6000
_LOO_DRAWS = 2000
_LOO_TOWS = 512  # at a time


def quantile_residuals(
    layout: Layout, species: Species, effects: Effects, rng: np.random.Generator
) -> pd.DataFrame:
    """Randomized quantile residuals under one draw: standard normal, if the model is right."""
    tows = np.flatnonzero(species.counts.ravel()[layout.cell])
    draw, density = _thinned(effects, 1), layout.density(species.name)[tows] / species.unit
    predictors, scalars = _predictors(layout, draw, tows)[0], draw.scalars
    if layout.design.counted:
        count, size = layout.tows[species.name].to_numpy()[tows], scalars["catch_cv"] ** -2
        share = size / (size + np.exp(predictors[0]) * layout.effort(species.unit)[tows])
        low = np.where(count > 0, special.betainc(size, np.maximum(count, 1), share), 0)
        level = rng.uniform(low, np.maximum(special.betainc(size, count + 1, share), low))
    else:
        present = special.expit(predictors[0])
        ratio = np.where(density > 0, density, 1) / np.exp(predictors[1])
        below = delta.cdf(layout.design.family, ratio, scalars["catch_cv"])
        if layout.design.mixture:
            extreme = delta.cdf(
                layout.design.family, ratio / scalars["extreme_ratio"], scalars["extreme_cv"]
            )
            below += scalars["extreme_share"] * (extreme - below)
        level = np.where(
            density > 0, 1 - present + present * below, rng.random(len(tows)) * (1 - present)
        )
    table = layout.tows.loc[tows, ["row", "year", "stratum"]].assign(positive=density > 0)
    table.insert(0, "species", species.name)
    return table.assign(residual=special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))).sort_values("row")


def predictive_checks(
    layout: Layout,
    species: Species,
    effects: Effects,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Statistics of the tows beside those of surveys simulated from the posterior.

    Each cell's catches get the CV that its likelihood's weight stands for.
    """
    tows = np.flatnonzero(species.counts.ravel()[layout.cell])
    tows = tows if len(tows) <= _CHECKED_TOWS else rng.choice(tows, _CHECKED_TOWS, replace=False)
    draws = _thinned(effects, _REPLICATES)
    *logit, log_mean = _predictors(layout, draws, tows).swapaxes(0, 1)
    replicate, tow = np.nonzero(
        rng.random(log_mean.shape) < (special.expit(*logit) if logit else 1)
    )
    mean = np.exp(log_mean[replicate, tow])
    cv = draws.scalars["catch_cv"][replicate] / np.sqrt(weights[layout.cell[tows[tow]]])
    if layout.design.mixture:
        extreme = rng.random(len(tow)) < draws.scalars["extreme_share"][replicate]
        mean = np.where(extreme, mean * draws.scalars["extreme_ratio"][replicate], mean)
        cv = np.where(extreme, draws.scalars["extreme_cv"][replicate], cv)
    surveys = np.zeros((_REPLICATES + 1, len(tows)))
    density = mean * delta.noise_on_host(layout.design.family, cv, rng)
    if layout.design.counted:
        effort = layout.effort(species.unit)[tows[tow]]
        density = rng.poisson(np.minimum(density * effort, 1e15)) / effort
    surveys[replicate, tow] = species.unit * density
    surveys[-1] = layout.density(species.name)[tows]
    statistics = {"share_of_zeros": np.mean(surveys == 0, 1), "mean_density": surveys.mean(1)}
    statistics |= {"sd_of_density": surveys.std(1), "largest_density": surveys.max(1)}
    rows = [
        (
            species.name,
            name,
            x[-1],
            *np.quantile(x[:-1], [0.5, 0.025, 0.975]),
            np.mean(np.sign(x[:-1] - x[-1]) + 1) / 2,
        )
        for name, x in statistics.items()
    ]
    return pd.DataFrame(
        rows, columns=["species", "statistic", "observed", "median", "lower", "upper", "p_value"]
    )


def pointwise_loo(
    engine: Engine, layout: Layout, design: Design, species: Species, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """By tow, the log predictive density of its catch, and its Pareto k."""
    draws, density = _thinned(effects, _LOO_DRAWS), layout.density(species.name) / species.unit
    tows = np.flatnonzero(species.counts.ravel()[layout.cell])
    scores, shapes = np.zeros((2, len(density)))
    effort, catch = layout.effort(species.unit), layout.tows[species.name].to_numpy(float)
    for first in range(0, len(tows), _LOO_TOWS):
        some = np.resize(tows[first : first + _LOO_TOWS], _LOO_TOWS)
        data, predictors = tow_sums(density[some]), _predictors(layout, draws, some)
        if design.counted:
            data, predictors = data._replace(density=catch[some]), predictors + np.log(effort[some])
        arrays = engine.cast((data, predictors, draws.scalars))
        scores[some], shapes[some] = loo(engine.call(_pointwise, *arrays, design=design))
    return scores - (0 if design.counted else np.log(effort) * (density > 0)), shapes


def comparison(name: str, by_model: dict[str, tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """The models from best to worst, each with its shortfall and the SE of that."""
    best = max((scores for scores, _ in by_model.values()), key=np.sum)
    rows = [
        (
            name,
            model,
            x.sum(),
            x.std() * len(x) ** 0.5,
            (x - best).sum(),
            (x - best).std() * len(x) ** 0.5,
            np.sum(k > 0.7),
        )
        for model, (x, k) in by_model.items()
    ]
    columns = [
        "species",
        "interaction",
        "elpd_loo",
        "se",
        "difference",
        "difference_se",
        "high_pareto_k",
    ]
    return pd.DataFrame(rows, columns=columns).sort_values("elpd_loo", ascending=False)


def _pointwise(sums: Sums, predictors: jax.Array, scalars: Any, *, design: Design) -> jax.Array:
    """By tow and draw. Counts take the place of densities, with effort in their predictor."""

    def one(x: jax.Array, own: dict[str, jax.Array]) -> jax.Array:
        if not design.counted:
            return delta.log_likelihood(sums, x, own, design.family)
        count, cv = sums.density, own["catch_cv"]
        return counts.mean_term(count, x[0], cv) + counts.count_term(count, cv)

    return jax.vmap(one, out_axes=1)(predictors, scalars)


def _thinned(effects: Effects, count: int) -> Any:
    chains, draws = effects.cells.shape[:2]
    chosen = np.unravel_index(
        np.linspace(0, chains * draws - 1, count).astype(int), (chains, draws)
    )
    return jax.tree.map(lambda x: x[chosen].astype(float), effects)


def _predictors(layout: Layout, draws: Effects, tows: np.ndarray) -> np.ndarray:
    return model.predict(draws, layout.cell[tows], layout.levels[:, tows], layout.covariates[tows])
