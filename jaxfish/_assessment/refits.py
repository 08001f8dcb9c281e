"""Fits of a stock with its last years peeled off, or without any observation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfish import dynamics
from jaxfish._assessment.verdicts import LEAST_ESS
from jaxfish._fits.ssra import hmc_run, mode_run, smc_run
from jaxfish._fits.ssra.sample import as_chains, replayed
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish.dynamics._population import weight_in_catch
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.inference._diagnostics import island_ess
from jaxfish.inference._smc_driver import Chains, Threads
from jaxfish.models._ssra import trajectory
from jaxfish.models._ssra.design import Data, Parameters, Years
from jaxfish.models._ssra.padding import padded
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.replay import History
from jaxfish.models._ssra.sequential import Model

_DRAWS_A_STAGE, _LEAST_STAGES = 200, 2  # of SMC
_MOST_MOVES, _MOST_R_HAT = 100, 1.05  # of HMC: for each of the stages that are allowed
_FORECAST_DRAWS = 512


class Refit(NamedTuple):
    """Draws of shape (chain, draw, ...)."""

    yearly: dict[str, np.ndarray]
    abundances: np.ndarray  # up to the year after the peel's last, given that year's catch
    parameters: Parameters  # of the draws in ``abundances``
    scores: np.ndarray
    ess: float  # the least of SSB. It is 0 for a fit that failed, and NaN for a mode


def by_smc(
    engine: Engine, problem: Problem, ends: list[int], stages: int, others: Sequence[Years] = ()
) -> list[Refit]:
    """The first is without observations, the next end in these years, and then come ``others``."""
    sets = [_without_data(problem, -1), *(_peeled(problem, end) for end in ends), *others]
    last = [problem.years[-1]]
    every = [engine.cast(padded(problem.data._replace(years=years))) for years in sets]
    size = smc_run.cpu_island(problem)
    length = max(math.ceil(stages * _DRAWS_A_STAGE / (2 * size)), _LEAST_STAGES)
    runs = (_one_by_one if engine.on_cpu else _in_batches)(engine, problem, every, size, length)
    return engine.map(
        lambda pair: _replayed(engine, problem, *pair),
        list(zip(runs, last + ends + last * len(others), strict=True)),
    )


def at_age(engine: Engine, problem: Problem, end: int, method: str, stages: int) -> Refit:
    """By "hmc" or "mode", with the programs that were compiled for the whole fit."""
    assert problem.model.at_age and problem.data.at_age
    design, last = problem.model, end - problem.years[0]
    samples = tuple(
        one._replace(counts=one.counts * (np.arange(*source.years) <= last)[:, None])
        for source, one in zip(
            problem.model.at_age.sources, problem.data.at_age.samples, strict=True
        )
    )
    data = problem.data._replace(
        years=_peeled(problem, end), at_age=problem.data.at_age._replace(samples=samples)
    )
    peeled = replace(problem, data=data)
    if method == "mode":
        sample = mode_run.run_mode(engine, peeled)
        ess = np.nan if sample.details["mode_converged"] else 0.0
    else:
        sample = hmc_run.run_hmc(
            engine,
            peeled,
            hmc_run.default_chains(engine),
            LEAST_ESS,
            _MOST_MOVES * stages,
            _MOST_R_HAT,
        )
        ssb = np.asarray(sample.history.past.ssb)[..., problem.recorded_years <= end]
        sound = (
            sample.details["divergent_share"] < hmc_run.MOST_DIVERGENT
            and not sample.r_hat(ssb).max() > _MOST_R_HAT
        )
        ess = np.nanmin(sample.ess(ssb), initial=np.inf) if sound else 0.0
    values = sample.values.reshape(-1, sample.values.shape[-1])
    some = values[np.linspace(0, len(values) - 1, _FORECAST_DRAWS).astype(int)]
    ahead = engine.call(
        forecast, *engine.cast((problem.data, some, np.int32(last + 1))), design=design
    )
    abundances, parameters = jax.tree.map(lambda x: x[None], ahead)
    return Refit(
        _yearly(sample.history),
        abundances,
        parameters,
        sample.values[..., : design.parameters],
        ess,
    )


def forecast(
    data: Data, values: Float[Array, "draw row"], year: Array, *, design: Model
) -> tuple[Array, Parameters]:
    """A peel's abundances, with the real catch taken in the model year that follows it."""

    def one(values: Array) -> tuple[Array, Parameters]:
        parameters, run = trajectory.of_values(design, data, values)
        conditions = trajectory.begin(design, data, parameters).conditions
        assert conditions
        now = jax.tree.map(lambda x: x[jnp.minimum(year, len(x) - 1)], conditions.biology)
        selectivity, weight = (
            x.reshape(len(x), -1) for x in (now.selectivity, weight_in_catch(now))
        )
        numbers, mortality = run.years.numbers[year].ravel(), now.natural_mortality.ravel()
        taken = dynamics.solve_f(
            data.years.catch[year], numbers, mortality, selectivity, weight, data.max_f
        ).f
        fished = jnp.append(values[: -run.years.f.size], run.years.f.at[year].set(taken))
        return trajectory.of_values(design, data, fished)[1].abundances.T[
            design.lead_in - 1 :
        ], parameters

    return jax.vmap(one)(values)


compile_quickly(forecast, seldom_run=True)


def refit_batch(keys: Array, batch: Data, *, model: Model, particles: int, stages: int) -> Chains:
    one = partial(smc_driver.sample, model=model, particles=particles, stages=stages)
    return jax.vmap(one)(keys, batch)


def _without_data(problem: Problem, after: int) -> Years:
    years, kept = problem.data.years, problem.years <= after
    return years._replace(
        gradient_precision=years.gradient_precision * kept,
        z_precision=years.z_precision * kept,
        index_seen=years.index_seen * kept[:, None],
    )


def _peeled(problem: Problem, end: int) -> Years:
    """The years after ``end`` have no catch, bounds or data, so that every peel has one shape."""
    years, kept = _without_data(problem, end), problem.years <= end
    return years._replace(
        catch=years.catch * kept[:, None],
        f_low=years.f_low * kept,
        depletion_seen=years.depletion_seen * kept[:, None],
    )


def _one_by_one(
    engine: Engine, problem: Problem, every: list[Data], size: int, stages: int
) -> list[Chains]:
    """A fit to a core, with the programs that were compiled for the whole fit."""
    return engine.map(
        lambda k: Threads(engine, problem.model, every[k], 2, size, (6, k)).chains(stages),
        range(len(every)),
    )


def _in_batches(
    engine: Engine, problem: Problem, every: list[Data], size: int, stages: int
) -> list[Chains]:
    """One batch on each device."""
    count = math.ceil(len(every) / engine.workers)
    batches = np.resize(np.arange(len(every)), (math.ceil(len(every) / count), count))
    static = {"model": problem.model, "particles": 2 * size, "stages": stages}

    def run(numbers: np.ndarray) -> Chains:
        batch = jax.tree.map(lambda *x: np.stack(x), *(every[k] for k in numbers))
        return engine.call(refit_batch, engine.keys((6, int(k)) for k in numbers), batch, **static)

    joined = jax.tree.map(lambda *x: np.concatenate(x), *engine.map(run, list(batches)))
    return [Chains._make(x[k] for x in joined) for k in range(len(every))]


def _replayed(engine: Engine, problem: Problem, run: Chains, end: int) -> Refit:
    """Its draws, run through all the real catches."""
    data, values = engine.cast(padded(problem.data)), np.asarray(run.values)
    history = as_chains(
        [
            [replayed(engine, problem, data, island) for island in np.hsplit(stage, 2)]
            for stage in values
        ]
    )
    past, scores = history.past, np.moveaxis(values[:, : problem.model.parameters], -1, 0)
    ess = np.nanmin(island_ess(past.ssb[..., problem.recorded_years <= end], 2), initial=np.inf)
    ess = ess if run.reached_posterior else 0
    return Refit(_yearly(history), past.abundances, history.parameters, scores, ess)


def _yearly(history: History) -> dict[str, np.ndarray]:
    past = history.past
    yearly = {"ssb": past.ssb, "f": past.fleet_f.sum(-1), "recruits": past.recruits}
    yearly["depletion"] = past.ssb / history.ssb0[..., None]
    yearly["ssb_over_ssb_msy"] = past.ssb / history.ssb_msy[..., None]
    yearly["f_over_f_msy"] = yearly["f"] / history.f_msy[..., None]
    return jax.tree.map(np.asarray, yearly)
