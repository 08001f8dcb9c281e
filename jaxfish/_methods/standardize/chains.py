"""One species' fit as a pure, batchable function: a normal approximation, then HMC from it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish._methods.standardize import posterior as model
from jaxfish._methods.standardize.dispersion import likelihood_weights
from jaxfish._methods.standardize.inputs.survey import Design, Effects, Scaling, Survey
from jaxfish.inference import _hmc as hmc
from jaxfish.inference._metric import Frame, from_hessian
from jaxfish.observations._delta import Sums

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 10  # of Newton's method
_SETTLED = 3.0  # a round's move, in posterior SDs over all coordinates together


class Run(NamedTuple):
    effects: Effects  # [draw, chain, ...]
    divergent_share: Array
    weights: Array  # [cell], of the positive likelihood


def fit(
    key: Array, survey: Survey, effort: hmc.Effort, *, design: Design, chains: int, draws: int
) -> Run:
    if design.by_cell:
        survey = _weighted(survey, design, survey.cell_sums)
        frame = _first_frame(survey, design)
    else:
        survey, frame = _at_mode(survey, design)
    log_density = partial(model.log_posterior, survey, design)
    keys = jax.random.split(key)
    first = hmc.scattered(keys[0], frame, chains, effort.acceptance)
    run = hmc.sample(keys[1], log_density, first, draws, effort.thin)
    unpack = jax.vmap(jax.vmap(lambda position: model.effects_at(survey, design, position)[0]))
    weights = survey.cell_weights
    weights = jnp.ones_like(survey.typical_logit) if weights is None else weights
    return Run(unpack(run.positions), run.divergent_share, weights)


def _with_scaling(survey: Survey, design: Design, cv: Array) -> Survey:
    """Share what each cell tells among its groups, and add that up for each effect."""
    cells, x = len(survey.cell_design), survey.covariates
    tows = jnp.stack([survey.sums.tows, survey.sums.positives][: len(design.parts)], 1)
    share = tows / jnp.maximum(jax.ops.segment_sum(tows, survey.cell, cells), 1)[survey.cell]
    information = share * model.pseudo_data(survey, design, cv)[0].T[survey.cell]
    by_column = information.T @ x**2 * survey.used[:, survey.used.shape[1] - x.shape[1] :]
    ends = x.shape[1] - np.cumsum(design.smooth_columns[::-1], dtype=int)[::-1]
    kinds = list(zip(survey.levels, design.random_levels, strict=True))
    by_level = tuple(jax.ops.segment_sum(information, level, count).T for level, count in kinds)
    scaling = Scaling(
        tuple(jnp.split(by_column, ends, 1)[1:]),
        by_level,
        tuple(map(jnp.zeros_like, by_level)),
        jnp.stack([jax.ops.segment_sum(own[:, None] * x, survey.cell, cells) for own in share.T]),
        tuple(
            jnp.zeros((share.shape[1], cells, count), x.dtype)
            .at[:, survey.cell, level]
            .add(share.T)
            for level, count in kinds[: design.dense_kinds]
        ),
        jnp.zeros((share.shape[1], cells), x.dtype),
    )
    return survey._replace(scaling=scaling)


def _weighted(survey: Survey, design: Design, cell_sums: Sums) -> Survey:
    if design.dispersion == "constant":
        return survey
    weights = likelihood_weights(cell_sums, design.shape)
    by_group = weights if design.by_cell else weights[survey.cell]
    return survey._replace(cell_weights=weights, group_weights=by_group)


def _at_mode(survey: Survey, design: Design) -> tuple[Survey, Frame]:
    """With covariates or random effects, only the Hessian shows how they lean on one another.

    The dispersion is what they leave unexplained, so it is measured again in each round.
    """

    def unsettled(state: Any) -> Array:
        number, moved, *_ = state
        return (number < _FEWEST_ROUNDS) | ((number < _MOST_ROUNDS) & (moved > _SETTLED))

    def improve(state: Any) -> Any:
        number, _, survey, frame = state
        effects, _ = model.effects_at(survey, design, frame.center)
        within = effects._replace(cells=jnp.zeros_like(effects.cells))
        shift, sums = model.predict(within, *survey[1:4])[-1], survey.sums
        adjusted = sums._replace(
            density=sums.density * jnp.exp(-shift),
            squared=sums.squared * jnp.exp(-2 * shift),
            log=sums.log - sums.positives * shift,
        )
        by_cell = Sums(*jax.ops.segment_sum(jnp.stack(adjusted, 1), survey.cell, cells).T)
        survey = _with_scaling(
            _weighted(survey, design, by_cell), design, effects.scalars["catch_cv"]
        )
        if len(frame.scale):
            survey = _linearized(survey, design, effects)
            frame = frame._replace(center=frame.center.at[len(frame.dense) :].set(0))

        def log_density(x: Array) -> Array:
            # While effects are still at zero they would pull their SD down with them, for good.
            away = jnp.where(spreads & (number == 0), x - frame.center, 0)
            return model.log_posterior(survey, design, x - away) - 2 * jnp.sum(away**2)

        frame, moved = from_hessian(log_density, frame)
        return number + 1, moved, survey, frame

    cells, dtype = len(survey.cell_design), survey.cell_design.dtype
    frame, spreads = _first_frame(survey, design), model.spread_coordinates(survey, design)
    if design.dispersion != "constant":
        ones = jnp.ones(cells, dtype)
        survey = survey._replace(cell_weights=ones, group_weights=ones[survey.cell])
    survey = _with_scaling(survey, design, jnp.asarray(model.TYPICAL_CV, dtype))
    # Once linearized, the coordinates outside the dense metric have their mode near zero. Those
    # of the cells follow the other effects as these move, and so are held there.
    free = len(frame.scale) - model.block_sizes(survey, design)["cells"]
    first = 0, jnp.zeros((), dtype), survey, frame._replace(scale=frame.scale.at[free:].set(0))
    *_, survey, at_mode = lax.while_loop(unsettled, improve, first)
    return survey, at_mode._replace(scale=frame.scale)


def _linearized(survey: Survey, design: Design, effects: Effects) -> Survey:
    """Pseudo-data for what is outside the dense metric, that pull as the likelihood does here."""
    scaling, sparse = survey.scaling, design.dense_kinds
    assert scaling is not None
    true = jax.grad(partial(model.total_log_likelihood, survey, design))(effects)
    weights, pulls = model.pseudo_data(survey, design, effects.scalars["catch_cv"])
    level = effects.cells + model.within_cells(scaling, effects.slopes, effects.random)
    offset = (pulls - true.cells) / jnp.maximum(weights, 1e-6) - level
    kinds = zip(true.random, scaling.level_information, effects.random, strict=True)
    by_level = tuple(slope + information * effect for slope, information, effect in kinds)
    scaling = scaling._replace(
        offset=jnp.where(weights > 1e-6, offset, 0),
        level_pulls=scaling.level_pulls[:sparse] + by_level[sparse:],
    )
    return survey._replace(scaling=scaling)


def _first_frame(survey: Survey, design: Design) -> Frame:
    """A normal approximation for the coefficients, and rough scales for the rest."""
    sizes, dtype = model.block_sizes(survey, design), survey.cell_design.dtype
    weights, pulls = model.pseudo_data(survey, design, jnp.asarray(model.TYPICAL_CV, dtype))
    spread = {"absent": 0.0, "fixed": 1.0}.get(design.interaction, 0.5)
    damping, count = 1 / (1 + spread**2 * weights), survey.prior_precision.shape[1]
    x, used = survey.cell_design[:, :count] * survey.used[:, None, :count], survey.used[:, :count]
    precision = jnp.einsum("pci,pc,pcj->pij", x, weights * damping, x)
    prior = jnp.maximum(survey.prior_precision, model.FLAT_SD**-2)
    # Slopes are also informed by the differences within cells.
    within = jnp.pad(survey.sums.tows @ survey.covariates**2, (1 + sum(design.shape), 0))[:count]
    prior += used * within * (weights.sum(1) / (survey.sums.tows.sum() + 1))[:, None]
    values, vectors = jnp.linalg.eigh(precision + jax.vmap(jnp.diag)(prior))
    roots = vectors / jnp.sqrt(jnp.maximum(values, 1e-3))[:, None]
    center = jnp.einsum("pij,pkj,pck,pc->pi", roots, roots, x, pulls * damping)
    sparse = [f"random_{k}" for k in range(design.dense_kinds, len(design.random_levels))]
    tail = sum(sizes[name] for name in (*sparse, "cells"))
    others = sum(sizes.values()) - sizes["coefficients"] - tail
    known = [0.3, *[-0.7, -0.7, 0.0][: sizes["covariance"]]]
    scales = np.r_[0.05, [0.2] * (len(known) - 1), [0.5] * (others - len(known))]
    rest = np.pad(known, (0, others - len(known) + tail))
    dense = jax.scipy.linalg.block_diag(*roots, np.diag(scales).astype(dtype))
    return Frame(jnp.append(center, rest.astype(dtype)), dense, jnp.ones(tail, dtype))
