"""Fits of a stock with its last years peeled off, or without any observation."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfish import dynamics
from jaxfish._assessment.verdicts import LEAST_ESS
from jaxfish._cpu.rows import total
from jaxfish._fits.ssra import hmc_run, mode_run
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish.dynamics._population import weight_in_catch
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.inference._diagnostics import island_ess
from jaxfish.models._ssra import trajectory
from jaxfish.models._ssra.design import Data, Parameters, Years
from jaxfish.models._ssra.padding import padded
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.replay import run_years
from jaxfish.models._ssra.sequential import Model

_PARTICLES = 384
_MOST_MOVES, _MOST_R_HAT = 100, 1.05  # of HMC: for each of the stages that are allowed
_FORECAST_DRAWS = 512


class Refit(NamedTuple):
    """Draws of shape (chain, draw, ...)."""

    yearly: dict[str, np.ndarray]
    abundances: np.ndarray  # up to the year after the peel's last, given that year's catch
    parameters: Parameters  # of the draws in ``abundances``
    scores: np.ndarray
    ess: float  # the least of SSB. It is 0 for a fit that failed, and NaN for a mode


def by_smc(engine: Engine, problem: Problem, ends: list[int], stages: int) -> list[Refit]:
    """The first is without observations, and the others end in these years."""
    sets = [_without_data(problem, -1), *(_peeled(problem, end) for end in ends)]
    found = []
    for run, end in zip(
        _refit(engine, problem, sets, stages), [problem.years[-1], *ends], strict=True
    ):
        ess = np.nanmin(
            island_ess(run["ssb"][..., problem.recorded_years <= end], 2), initial=np.inf
        )
        yearly = {name: run[name] for name in ("ssb", "f", "depletion", "recruits")}
        parameters = problem.data.fixed | run["free"]
        found.append(
            Refit(
                yearly, run["abundances"], parameters, run["score"], ess if run["finished"] else 0
            )
        )
    return found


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
    past, values = sample.history.past, sample.values.reshape(-1, sample.values.shape[-1])
    yearly = {"ssb": past.ssb, "f": past.fleet_f.sum(-1), "recruits": past.recruits}
    yearly["depletion"] = past.ssb / sample.history.ssb0[..., None]
    some = values[np.linspace(0, len(values) - 1, _FORECAST_DRAWS).astype(int)]
    ahead = engine.call(
        forecast, *engine.cast((problem.data, some, np.int32(last + 1))), design=design
    )
    abundances, parameters = jax.tree.map(lambda x: x[None], ahead)
    return Refit(
        jax.tree.map(np.asarray, yearly),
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


def refit_batch(
    keys: Array,
    batch: Years,
    data: Data,
    *,
    model: Model,
    particles: int,
    stages: int,
    lanes: int | None,
) -> Any:
    """Fit each set of ``Years`` in ``batch``, and run its draws through all the real catches."""

    def one(inputs: Any) -> Any:
        key, years = inputs
        chains = smc_driver.sample(
            key, data._replace(years=years), model=model, particles=particles, stages=stages
        )

        def history(values: Array) -> dict[str, Any]:
            state, run = run_years(model, data, values)
            found = {
                "ssb": run.ssb,
                "f": total(run.fleet_f.swapaxes(0, 1)),
                "depletion": run.ssb / state.ssb0,
                "recruits": run.recruits,
            }
            return found | {
                "abundances": run.abundances,
                "free": state.free,
                "score": values[: model.parameters],
            }

        return lax.map(history, chains.values), chains.reached_posterior

    return lax.map(one, (keys, batch), batch_size=lanes)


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


def _refit(
    engine: Engine, problem: Problem, sets: list[Years], stages: int
) -> list[dict[str, Any]]:
    """For each set, draws of shape (chain, draw, ...). Each worker takes one batch."""
    size = -(-len(sets) // engine.workers)
    batches = np.resize(np.arange(len(sets)), (-(-len(sets) // size), size))
    static = {
        "model": problem.model,
        "particles": _PARTICLES,
        "stages": stages,
        "lanes": None if engine.on_cpu else size,
    }

    sets = [padded(problem.data._replace(years=years)).years for years in sets]

    def run(numbers: np.ndarray) -> Any:
        arrays = (
            jax.tree.map(lambda *x: np.stack(x), *(sets[k] for k in numbers)),
            padded(problem.data),
        )
        return engine.call(
            refit_batch, engine.keys((6, int(k)) for k in numbers), *engine.cast(arrays), **static
        )

    draws, finished = jax.tree.map(lambda *x: np.concatenate(x), *engine.map(run, list(batches)))
    for name in draws.keys() - {"free", "score"}:
        draws[name] = draws[name][:, :, : len(problem.recorded_years)]
    return [
        jax.tree.map(lambda x, k=k: np.moveaxis(x[k], -1, 0), draws) | {"finished": finished[k]}
        for k in range(len(sets))
    ]
