"""The delta-GLMM's posterior, in coordinates that suit HMC.

It is tested equal to ``definition`` in log density.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfish._cpu.blocks import sum_over_rows
from jaxfish._cpu.logarithm import inverse_root
from jaxfish._methods.standardize.inputs.survey import Design, Effects, Scaling, Survey
from jaxfish.observations import _counts as counts
from jaxfish.observations import _delta as delta

# The default priors, by part. docs/standardize.md gives the reasons.
INTERCEPT_SD = (2.5, 2.5)
STRATUM_SD = (2.5, 1.25)
YEAR_SD = (1.0, 0.75)
COVARIATE_SD = (1.5, 1.0)
FIXED_CELL_SD = (1.5, 1.0)
INTERACTION_SCALE = 0.75
RANDOM_SCALE = 0.5
SMOOTH_SCALE = 2.0
TYPICAL_CV = 1.3  # for the sampler's coordinates alone
FLAT_SD = 4.0  # stands in for a flat prior where only the sampler's coordinates depend on it
_MANY_LEVELS = 30
_WALL = 19.4  # a normal shoulder of SD 0.5 beyond this gives the mass of Uniform(-20, 20)


def log_posterior(survey: Survey, design: Design, position: Array) -> Array:
    effects, log_prior = effects_at(survey, design, position)
    return log_prior + total_log_likelihood(survey, design, effects)


def total_log_likelihood(survey: Survey, design: Design, effects: Effects) -> Array:
    sums, weights, tally = survey.sums, survey.group_weights, survey.counts
    if design.by_cell:
        by_part = jnp.unstack(effects.cells)
        return jnp.sum(delta.log_likelihood(sums, by_part, effects.scalars, design.family, weights))

    def by_group(effects: Effects, rows: Any) -> Array:
        where, sums, weights, counted = rows
        # A part at a time, since slicing the parts apart afterwards would copy them all.
        by_part, cv = effects._replace(scalars={}), effects.scalars["catch_cv"]
        parts = (jax.tree.map(itemgetter(p), by_part) for p in range(len(design.parts)))
        predictors: Any = [predict(part, *where) for part in parts]
        if counted is None:
            return delta.log_likelihood(sums, predictors, effects.scalars, design.family, weights)
        catch, log_effort = counted
        return sums.tows * counts.mean_term(catch, predictors[0] + log_effort, cv)

    where = survey.cell, list(survey.levels), survey.covariates
    total = sum_over_rows(by_group, effects, (where, sums, weights, tally and tally[:2]))
    if tally is None:
        return total
    return total + tally.times @ counts.count_term(tally.distinct, effects.scalars["catch_cv"])


def predict(effects: Effects, cell: object, levels: Any, covariates: Any) -> Any:
    """Each part's linear predictor by group, for one draw or many, on the device or the host."""
    predictors = effects.cells[..., cell]
    if covariates.shape[1]:
        predictors = predictors + effects.slopes @ covariates.T
    for by_level, level in zip(effects.random, levels, strict=True):
        predictors = predictors + by_level[..., level]
    return predictors


def effects_at(survey: Survey, design: Design, position: Array) -> tuple[Effects, Array]:
    """The effects at a position, and its log prior density."""
    sizes, parts = block_sizes(survey, design), len(design.parts)
    ends = np.cumsum(list(sizes.values()))[:-1]
    blocks = dict(zip(sizes, jnp.split(position, ends), strict=True))
    coefficients, log_cv = blocks["coefficients"].reshape(parts, -1), blocks["cv"][0]
    log_prior = _normal_or_flat(coefficients, survey.prior_precision)
    scalars = {"catch_cv": jnp.exp(log_cv)}
    if design.paper_priors:  # Gamma(0.001, 0.001) on 1 / CV^2
        log_prior -= 0.002 * log_cv + 0.001 * jnp.exp(-2 * log_cv)
    else:
        log_prior -= 0.5 * (log_cv - 0.5) ** 2
    if design.mixture:
        share, ratio, cv = blocks["mixture"]
        scalars["extreme_share"] = 0.5 * jax.nn.sigmoid(share - 2)
        scalars["extreme_ratio"] = 1 + jnp.exp(2.5 + 1.25 * ratio)
        scalars["extreme_cv"] = jnp.exp(log_cv + 0.5 * cv)
        log_prior -= 0.5 * jnp.sum(blocks["mixture"] ** 2)
    scaling = survey.scaling
    random: list[Array] = []
    if scaling is not None:
        for k, information in enumerate(scaling.smooth_information):
            wiggles, scalars[f"smooth_sd_{k}"], density = _spline(
                blocks[f"smooth_{k}"], information
            )
            coefficients, log_prior = jnp.hstack([coefficients, wiggles]), log_prior + density
        for k, information in enumerate(scaling.level_information):
            effect, scalars[f"random_sd_{k}"], density = _random_effects(
                blocks[f"random_{k}"], information, scaling.level_pulls[k], design.paper_priors
            )
            random, log_prior = [*random, effect], log_prior + density
    # The same as the product with ``cell_design``, which is mostly zeros and much slower.
    strata, years = design.shape
    intercept, by_stratum, by_year, slopes = jnp.split(
        coefficients * survey.used, np.cumsum([1, strata, years]), 1
    )
    cells = ((intercept + by_stratum)[:, :, None] + by_year[:, None]).reshape(parts, -1)
    if slopes.size:
        cells += slopes @ survey.cell_design[:, 1 + strata + years :].T
    if design.interaction != "absent":
        weights, pulls = pseudo_data(survey, design, scalars["catch_cv"])
        explained = cells if scaling is None else cells + within_cells(scaling, slopes, random)
        interactions, more, density = _interactions(
            survey, design, blocks, weights, pulls - weights * explained
        )
        cells, scalars, log_prior = cells + interactions, scalars | more, log_prior + density
    return Effects(cells, slopes, tuple(random), scalars), log_prior


def within_cells(scaling: Scaling, slopes: Array, random: Sequence[Array]) -> Array:
    """What covariates and random effects add to each cell's pseudo-data, by part."""
    shares = zip((scaling.covariate_means, *scaling.level_shares), (slopes, *random), strict=False)
    return scaling.offset + sum(jnp.einsum("pcl,pl->pc", *pair) for pair in shares)


def block_sizes(survey: Survey, design: Design) -> dict[str, int]:
    """The blocks of a position, in order."""
    parts = len(design.parts)
    return {
        "coefficients": survey.prior_precision.size,
        "cv": 1,
        "covariance": {"uncorrelated": parts, "correlated": 3}.get(design.interaction, 0),
        "mixture": 3 * design.mixture,
        **{f"smooth_{k}": parts * (size + 1) for k, size in enumerate(design.smooth_columns)},
        **{f"random_{k}": parts * (size + 1) for k, size in enumerate(design.random_levels)},
        "cells": parts * len(survey.cell_design) * (design.interaction != "absent"),
    }


def spread_coordinates(survey: Survey, design: Design) -> np.ndarray:
    """Which coordinates of a position are those of the SD or correlation of some effects."""
    masks = []
    for name, size in block_sizes(survey, design).items():
        masks.append(np.full(size, name == "covariance"))
        if name.startswith(("smooth", "random")):
            masks[-1][:: size // len(design.parts)] = True
    return np.concatenate(masks)


def _normal_or_flat(x: Array, precision: Array) -> Array:
    return -0.5 * jnp.sum(precision * x**2 + 4 * jnp.maximum(jnp.abs(x) - _WALL, 0) ** 2)


def _log_sd_prior(log_sd: Array, scale: float, paper: bool) -> Array:
    """Uniform(0, 20) or half-normal, on the SD."""
    sd = jnp.exp(log_sd)
    return jnp.sum(log_sd) + _normal_or_flat(sd, jnp.zeros_like(sd) + (0 if paper else scale**-2))


def pseudo_data(survey: Survey, design: Design, cv: Array) -> tuple[Array, Array]:
    """A normal likelihood like each cell's own: its precision, and that times its mean."""
    sums, p = survey.cell_sums, jax.nn.sigmoid(survey.typical_logit)
    if survey.counts is not None:
        total, typical, log_effort = survey.counts.by_cell
        pull = total + sums.tows * typical * (jnp.log(typical) - log_effort - 1)
        damping = 1 / (1 + typical * cv**2)
        return (sums.tows * typical * damping)[None], (pull * damping)[None]
    assert design.family != "negative_binomial"
    encounter = sums.tows * p * (1 - p)
    positive = sums.positives * delta.information(cv, design.family)
    if survey.cell_weights is not None:
        positive *= survey.cell_weights
    count = jnp.maximum(sums.positives, 1)
    if design.mixture or design.family == "lognormal":
        center = sums.log / count + 0.5 * jnp.log1p(cv**2)
    elif design.family == "gamma":
        center = jnp.log(sums.density / count + (sums.positives == 0))
    else:
        center = 0.5 * jnp.log((sums.density + 1e-12) / (sums.inverse + 1e-12))
    pull = encounter * survey.typical_logit + sums.positives - sums.tows * p
    return jnp.stack([encounter, positive]), jnp.stack([pull, positive * center])


def _interactions(
    survey: Survey, design: Design, blocks: dict[str, Array], weights: Array, pulls: Array
) -> tuple[Array, dict[str, Array], Array]:
    """The stratum-by-year effects, their hyperparameters, and the log prior with its Jacobian.

    A cell's coordinates are the scores of its approximate normal posterior given everything else.
    That is the centered form where a cell has many tows and the non-centered form where it has few.
    """
    scalars: dict[str, Array] = {}
    rho, log_prior = jnp.zeros((), weights.dtype), jnp.zeros((), weights.dtype)
    if design.interaction == "fixed":
        sds = (FLAT_SD, FLAT_SD) if design.paper_priors else FIXED_CELL_SD
        sd = jnp.asarray(sds[-len(weights) :], weights.dtype)
    else:
        log_sd = blocks["covariance"][:2]
        if not design.paper_priors:
            typical = pseudo_data(survey, design, jnp.asarray(TYPICAL_CV, weights.dtype))[0]
            resolution = _resolution(typical, INTERACTION_SCALE)
            log_sd, log_prior = _bent_log_sd(2 * log_sd + 3.4, resolution)
        scalars["interaction_sd"] = sd = jnp.exp(log_sd)
        if design.interaction == "correlated":
            scalars["correlation"] = rho = jnp.tanh(blocks["covariance"][2])
        if design.paper_priors and design.interaction == "correlated":  # inverse-Wishart(I, 2)
            log_prior = (
                -2 * log_sd.sum()
                - 1.5 * jnp.log1p(-(rho**2))
                - 0.5 * jnp.sum(sd**-2) / (1 - rho**2)
            )
        else:  # the last term is LKJ(2)
            log_prior += _log_sd_prior(
                log_sd, INTERACTION_SCALE, design.paper_priors
            ) + 2 * jnp.log1p(-(rho**2))
    # In units of the SDs, the prior precision is [[1, -rho], [-rho, 1]] * k.
    k, by_part = 1 / (1 - rho**2), blocks["cells"].reshape(len(weights), -1)
    # The gradient of an indexed row is padded to the whole array, and that of ``unstack`` is not.
    known, pull, scores = map(
        jnp.unstack, (weights * sd[:, None] ** 2, pulls * sd[:, None], by_part)
    )
    a, log_a = inverse_root(k + known[0])
    if design.counted:
        standard = (a * (a * pull[0] + scores[0]))[None]
        squares, log_prior = standard**2, log_prior + jnp.sum(log_a)
    else:
        lean = rho * k * a * a
        b, log_b = inverse_root(1 + known[1] + lean * rho * known[0])
        positive = b * (b * (pull[1] + lean * pull[0]) + scores[1])
        encounter = a * (a * pull[0] + scores[0]) + lean * positive
        standard = jnp.stack([encounter, positive])
        squares = k * (encounter - rho * positive) ** 2 + positive**2
        log_prior += 0.5 * len(a) * jnp.log(k) + jnp.sum(log_a + log_b)
    effects = standard * sd[:, None]
    if design.interaction == "fixed" and design.paper_priors:
        unsampled = (survey.cell_sums.tows == 0) / sd[0] ** 2
        return effects, scalars, log_prior + _normal_or_flat(effects, unsampled)
    return effects, scalars, log_prior - 0.5 * jnp.sum(squares)


def _resolution(information: Array, prior_scale: float) -> Array:
    """By part, about the smallest SD of some effects that the data can tell from zero."""
    return 0.5 * (jnp.sum(information**2, 1) + prior_scale**-4) ** -0.25


def _bent_log_sd(x: Array, resolution: Array) -> tuple[Array, Array]:
    """Log SDs from coordinates in units of ``resolution``, and the log Jacobian up to a constant.

    Where an SD may be zero, its log has a long tail on one side and a wall on the other, which HMC
    crosses slowly. So the coordinate is a log only below the resolution, and is linear above it.
    """
    size = jax.nn.softplus(x)
    return jnp.log(resolution * size), jnp.sum(jax.nn.log_sigmoid(x) - jnp.log(size))


def _partly_centered(scores: Array, sd: Array, information: Array) -> tuple[Array, Array]:
    """Effects in units of their SD, and the factors that scale ``scores`` to those.

    This is the centered form for an effect that the data fix, and the non-centered form otherwise.
    """
    shrink = jax.lax.rsqrt(1 + information * sd[:, None] ** 2)
    return scores * shrink, shrink


def _spline(block: Array, information: Array) -> tuple[Array, Array, Array]:
    """A spline's penalized coefficients, their SD in each part, and the log prior."""
    block = block.reshape(len(information), -1)
    log_sd = block[:, 0]
    sd = jnp.exp(log_sd)
    standard, shrink = _partly_centered(block[:, 1:], sd, information)
    density = jnp.sum(jnp.log(shrink) - 0.5 * standard**2)
    return standard * sd[:, None], sd, density + _log_sd_prior(log_sd, SMOOTH_SCALE, False)


def _random_effects(
    block: Array, information: Array, pulls: Array, paper: bool
) -> tuple[Array, Array, Array]:
    """Effects that average zero over the levels, their SD in each part, and the log prior."""
    block = block.reshape(len(information), -1)
    log_sd, density = block[:, 0] - 0.7, jnp.zeros((), block.dtype)
    if (
        information.shape[1] >= _MANY_LEVELS
    ):  # with few, the SD's posterior is wide, and a log suits it
        resolution = _resolution(information, RANDOM_SCALE)
        log_sd, density = _bent_log_sd((0.3 + 0.1 * block[:, 0]) / resolution, resolution)
    sd = jnp.exp(log_sd)
    standard, shrink = _partly_centered(block[:, 1:], sd, information)
    # The mean that is taken out has no effect, so it gets the density that suits the sampler.
    total, variance = standard.sum(1), jnp.sum(shrink**2, 1)
    standard += pulls * sd[:, None] * shrink**2
    standard -= standard.mean(1, keepdims=True)
    density += jnp.sum(jnp.log(shrink) - 0.5 * standard**2)
    density -= 0.5 * jnp.sum(total**2 / variance + jnp.log(variance))
    return standard * sd[:, None], sd, density + _log_sd_prior(log_sd, RANDOM_SCALE, paper)
