"""The delta-GLMM's posterior in coordinates that suit HMC, and its pure, batchable fit.

A cell is one stratum in one year. Arrays with a leading axis of two hold the encounter part and
then the positive part. Densities are in units of the species' mean positive density.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfish._inference import hmc
from jaxfish._kernels import delta
from jaxfish._kernels.delta import Family, Sums
from jaxfish._kernels.noise import rough_log

Interaction = Literal["absent", "fixed", "uncorrelated", "correlated"]

# The default priors. docs/standardize.md gives the reasons.
INTERCEPT_SD = (2.5, 2.5)
STRATUM_SD = (2.5, 1.25)
YEAR_SD = (1.0, 0.75)
COVARIATE_SD = (1.5, 1.0)
FIXED_CELL_SD = (1.5, 1.0)
INTERACTION_SCALE = 0.75
VESSEL_SCALE = 0.5
_WALL = 19.4  # a normal shoulder of SD 0.5 beyond this gives the mass of Uniform(-20, 20)
_FLAT_SD = 4.0  # stands in for a flat prior where only the sampler's coordinates depend on it


@dataclass(frozen=True)
class Design:
    """What the compiled fit is specialized on."""

    interaction: Interaction = "correlated"
    paper_priors: bool = False
    family: Family = "gamma"
    mixture: bool = False
    by_cell: bool = True  # whether the likelihood's groups are the cells themselves
    shape: tuple[int, int] = (0, 0)  # strata, years
    vessel_levels: tuple[int, ...] = ()  # for each kind of vessel effect


class Survey(NamedTuple):
    """One species. Cells that do not count have all their sums at zero."""

    sums: Sums  # by group
    cell: Array  # by group
    vessels: Array  # kind, group
    covariates: Array  # group, covariate: about the mean of its cell
    cell_sums: Sums
    cell_design: Array  # cell, coefficient: intercept, strata, years, mean covariates
    prior_precision: Array  # part, coefficient: zero for a flat prior
    used: Array  # part, coefficient: 1 or 0
    typical_logit: Array  # by cell: where to linearize the encounter likelihood


class Effects(NamedTuple):
    """One draw. Parts of the model that are off are absent from ``scalars``."""

    cells: Array  # part, cell: the linear predictor at the cell's mean covariates
    slopes: Array  # part, covariate
    vessels: tuple[Array, ...]  # by kind: part, level
    scalars: dict[str, Array]


def fit(
    key: Array, survey: Survey, effort: hmc.Effort, *, design: Design, chains: int, draws: int
) -> tuple[Effects, Array]:
    """Effects of shape (draw, chain, ...), and the share of transitions that diverged."""
    frame = _first_frame(survey, design)
    run = hmc.sample(
        key, partial(log_posterior, survey, design), frame, effort, chains=chains, draws=draws
    )
    unpack = jax.vmap(jax.vmap(lambda position: effects_at(survey, design, position)[0]))
    return unpack(run.positions), run.divergent_share


def log_posterior(survey: Survey, design: Design, position: Array) -> Array:
    effects, log_prior = effects_at(survey, design, position)
    predictors = effects.cells if design.by_cell else predict(effects, *survey[1:4])
    return log_prior + jnp.sum(log_likelihood(survey.sums, predictors, effects.scalars, design))


def predict(effects: Effects, cell: Any, vessels: Any, covariates: Any) -> Any:
    """Both linear predictors by group, for one draw or many, on the device or the host."""
    predictors = effects.cells[..., cell]
    if covariates.shape[1]:
        predictors = predictors + effects.slopes @ covariates.T
    for by_level, level in zip(effects.vessels, vessels, strict=True):
        predictors = predictors + by_level[..., level]
    return predictors


def log_likelihood(
    sums: Sums, predictors: Array, scalars: dict[str, Array], design: Design
) -> Array:
    """By group. Under the mixture each group is one tow."""
    logit, log_mean = predictors
    positive = delta.positive_log_likelihood(sums, log_mean, scalars["catch_cv"], design.family)
    if design.mixture:
        share, log_mean = scalars["extreme_share"], log_mean + jnp.log(scalars["extreme_ratio"])
        extreme = delta.positive_log_likelihood(
            sums, log_mean, scalars["extreme_cv"], design.family
        )
        positive = jnp.logaddexp(jnp.log1p(-share) + positive, jnp.log(share) + extreme)
    return delta.encounter_log_likelihood(sums, logit) + positive


def effects_at(survey: Survey, design: Design, position: Array) -> tuple[Effects, Array]:
    """The effects at a position, and its log prior density."""
    sizes = _sizes(survey, design)
    parts = dict(zip(sizes, jnp.split(position, np.cumsum(list(sizes.values()))[:-1]), strict=True))
    coefficients, log_cv = parts["coefficients"].reshape(2, -1), parts["cv"][0]
    log_prior = _normal_or_flat(coefficients, survey.prior_precision)
    coefficients = coefficients * survey.used
    scalars = {"catch_cv": jnp.exp(log_cv)}
    if design.paper_priors:  # Gamma(0.001, 0.001) on 1 / CV^2
        log_prior -= 0.002 * log_cv + 0.001 * jnp.exp(-2 * log_cv)
    else:
        log_prior -= 0.5 * (log_cv - 0.5) ** 2
    if design.mixture:
        share, ratio, cv = parts["mixture"]
        scalars["extreme_share"] = 0.5 * jax.nn.sigmoid(share - 2)
        scalars["extreme_ratio"] = 1 + jnp.exp(2.5 + 1.25 * ratio)
        scalars["extreme_cv"] = jnp.exp(log_cv + 0.5 * cv)
        log_prior -= 0.5 * jnp.sum(parts["mixture"] ** 2)
    # The same as the product with ``cell_design``, which is mostly zeros and much slower.
    strata, years = design.shape
    intercept, by_stratum, by_year, slopes = jnp.split(
        coefficients, np.cumsum([1, strata, years]), 1
    )
    cells = ((intercept + by_stratum)[:, :, None] + by_year[:, None]).reshape(2, -1)
    if slopes.size:
        cells += slopes @ survey.cell_design[:, 1 + strata + years :].T
    weights, pulls = _pseudo_data(survey, design, scalars["catch_cv"])
    if design.interaction != "absent":
        interactions, more, density = _interactions(
            survey, design, parts, weights, pulls - weights * cells
        )
        cells, scalars, log_prior = cells + interactions, scalars | more, log_prior + density
    vessels: list[Array] = []
    for k in range(len(design.vessel_levels)):
        effect, scalars[f"vessel_sd_{k}"], density = _vessel_effects(
            design, parts[f"vessel_{k}"], weights.sum(1)
        )
        vessels, log_prior = [*vessels, effect], log_prior + density
    return Effects(cells, slopes, tuple(vessels), scalars), log_prior


def _sizes(survey: Survey, design: Design) -> dict[str, int]:
    """The blocks of a position. All before ``cells`` share a dense metric."""
    cells, coefficients = survey.cell_design.shape
    return {
        "coefficients": 2 * coefficients,
        "cv": 1,
        "covariance": {"uncorrelated": 2, "correlated": 3}.get(design.interaction, 0),
        "mixture": 3 * design.mixture,
        **{f"vessel_{k}": 2 * (levels + 1) for k, levels in enumerate(design.vessel_levels)},
        "cells": 2 * cells * (design.interaction != "absent"),
    }


def _normal_or_flat(x: Array, precision: Array) -> Array:
    return -0.5 * jnp.sum(precision * x**2 + 4 * jnp.maximum(jnp.abs(x) - _WALL, 0) ** 2)


def _log_sd_prior(log_sd: Array, scale: float, paper: bool) -> Array:
    """Uniform(0, 20) or half-normal, on the SD."""
    sd = jnp.exp(log_sd)
    return jnp.sum(log_sd) + _normal_or_flat(sd, jnp.zeros_like(sd) + (0 if paper else scale**-2))


def _pseudo_data(survey: Survey, design: Design, cv: Array) -> tuple[Array, Array]:
    """A normal likelihood like each cell's own: its precision, and that times its mean."""
    sums, p = survey.cell_sums, jax.nn.sigmoid(survey.typical_logit)
    encounter = sums.tows * p * (1 - p)
    positive, count = (
        sums.positives * delta.information(cv, design.family),
        jnp.maximum(sums.positives, 1),
    )
    if design.mixture or design.family == "lognormal":
        center = sums.log / count + 0.5 * jnp.log1p(cv**2)
    elif design.family == "gamma":
        center = jnp.log(sums.density / count + (sums.positives == 0))
    else:
        center = 0.5 * jnp.log((sums.density + 1e-12) / (sums.inverse + 1e-12))
    pull = encounter * survey.typical_logit + sums.positives - sums.tows * p
    return jnp.stack([encounter, positive]), jnp.stack([pull, positive * center])


def _interactions(
    survey: Survey, design: Design, parts: dict[str, Array], weights: Array, pulls: Array
) -> tuple[Array, dict[str, Array], Array]:
    """The stratum-by-year effects, their hyperparameters, and the log prior with its Jacobian.

    A cell's coordinates are the scores of its approximate normal posterior given everything else.
    That is the centered form where a cell has many tows and the non-centered form where it has few.
    """
    scalars: dict[str, Array] = {}
    rho, log_prior = jnp.zeros((), weights.dtype), jnp.zeros((), weights.dtype)
    if design.interaction == "fixed":
        sd = jnp.asarray((_FLAT_SD,) * 2 if design.paper_priors else FIXED_CELL_SD, weights.dtype)
    else:
        log_sd = parts["covariance"][:2]
        scalars["interaction_sd"] = sd = jnp.exp(log_sd)
        if design.interaction == "correlated":
            scalars["correlation"] = rho = jnp.tanh(parts["covariance"][2])
        if design.paper_priors and design.interaction == "correlated":  # inverse-Wishart(I, 2)
            log_prior = (
                -2 * log_sd.sum()
                - 1.5 * jnp.log1p(-(rho**2))
                - 0.5 * jnp.sum(sd**-2) / (1 - rho**2)
            )
        else:  # the last term is LKJ(2)
            log_prior = _log_sd_prior(
                log_sd, INTERACTION_SCALE, design.paper_priors
            ) + 2 * jnp.log1p(-(rho**2))
    # In units of the SDs, the prior precision is [[1, -rho], [-rho, 1]] * k.
    k, weights, pulls = 1 / (1 - rho**2), weights * sd[:, None] ** 2, pulls * sd[:, None]
    first, scores = k + weights[0], parts["cells"].reshape(2, -1)
    lean = rho * k / first
    second = 1 + weights[1] + lean * rho * weights[0]
    positive = (pulls[1] + lean * pulls[0]) / second + scores[1] / jnp.sqrt(second)
    encounter = pulls[0] / first + lean * positive + scores[0] / jnp.sqrt(first)
    effects = jnp.stack([encounter, positive]) * sd[:, None]
    log_prior += 0.5 * jnp.sum(rough_log(k / (first * second)))
    if design.interaction == "fixed" and design.paper_priors:
        return (
            effects,
            scalars,
            log_prior + _normal_or_flat(effects, (survey.cell_sums.tows == 0) / sd[0] ** 2),
        )
    return (
        effects,
        scalars,
        log_prior - 0.5 * jnp.sum(k * (encounter - rho * positive) ** 2 + positive**2),
    )


def _vessel_effects(design: Design, block: Array, information: Array) -> tuple[Array, Array, Array]:
    """Effects that average zero over the levels, their two SDs, and the log prior."""
    block = block.reshape(2, -1)
    log_sd, scores, levels = block[:, 0] - 2, block[:, 1:], block.shape[1] - 1
    sd, mean = jnp.exp(log_sd), scores.mean(1)
    shrink = jax.lax.rsqrt(1 + information / levels * sd**2)
    standard = (scores - mean[:, None]) * shrink[:, None]
    density = (levels - 1) * jnp.log(shrink).sum() - 0.5 * (
        jnp.sum(standard**2) + levels * jnp.sum(mean**2)
    )
    return (
        standard * sd[:, None],
        sd,
        density + _log_sd_prior(log_sd, VESSEL_SCALE, design.paper_priors),
    )


def _first_frame(survey: Survey, design: Design) -> hmc.Frame:
    """A normal approximation for the coefficients, and rough scales for the rest."""
    sizes, dtype = _sizes(survey, design), survey.cell_design.dtype
    weights, pulls = _pseudo_data(survey, design, jnp.asarray(1.3, dtype))
    spread = {"absent": 0.0, "fixed": 1.0}.get(design.interaction, 0.5)
    damping = 1 / (1 + spread**2 * weights)
    x = survey.cell_design * survey.used[:, None]
    precision = jnp.einsum("pci,pc,pcj->pij", x, weights * damping, x)
    prior = jnp.maximum(survey.prior_precision, _FLAT_SD**-2)
    # Slopes are also informed by the differences within cells.
    within = jnp.pad(
        survey.sums.tows @ survey.covariates**2, (x.shape[2] - survey.covariates.shape[1], 0)
    )
    prior += survey.used * within * (weights.sum(1) / (survey.sums.tows.sum() + 1))[:, None]
    values, vectors = jnp.linalg.eigh(precision + jax.vmap(jnp.diag)(prior))
    roots = vectors / jnp.sqrt(jnp.maximum(values, 1e-3))[:, None]
    center = jnp.einsum("pij,pkj,pck,pc->pi", roots, roots, x, pulls * damping)
    others = sum(sizes.values()) - sizes["coefficients"] - sizes["cells"]
    known = [0.3, *[-0.7, -0.7, 0.0][: sizes["covariance"]]]
    scales = np.r_[0.05, [0.2] * (len(known) - 1), [0.5] * (others - len(known))]
    rest = np.pad(known, (0, others - len(known) + sizes["cells"]))
    dense = jax.scipy.linalg.block_diag(*roots, np.diag(scales).astype(dtype))
    return hmc.Frame(jnp.append(center, rest.astype(dtype)), dense, jnp.ones(sizes["cells"], dtype))
