"""Refits that only an SSRA can make: many at once by SMC, and a peel that takes the next catch."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish import dynamics
from jaxfish._methods.ssra import smc_run, sources, trajectory
from jaxfish._methods.ssra.design import Data
from jaxfish._methods.ssra.padding import idle_years, padded, trimmed
from jaxfish._methods.ssra.problem import Problem, estimated
from jaxfish._methods.ssra.replay import Values, as_chains, replayed
from jaxfish._methods.ssra.sequential import Model
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._workflows.contract import Source
from jaxfish._workflows.diagnostics.refits import Refit, Refits
from jaxfish.dynamics._population import weight_in_catch
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.inference._diagnostics import island_ess
from jaxfish.inference._smc_driver import Chains, Threads

_DRAWS_A_STAGE, _LEAST_STAGES = 160, 2


def by_smc(
    engine: Engine, problem: Problem, ends: list[int], left_out: list[Source], stages: int
) -> Refits:
    data, last = problem.data, problem.years[-1]
    variants = [(data._replace(years=sources.observed_until(problem, -1)), last)]
    variants += [(sources.peeled(problem, end), end) for end in ends]
    variants += [(sources.without(data, source), last) for source in left_out]
    every, size = [engine.cast(padded(x)) for x, _ in variants], smc_run.CPU_ISLAND
    length = max(math.ceil(stages * _DRAWS_A_STAGE / (2 * size)), _LEAST_STAGES)
    runs = (_one_by_one if engine.on_cpu else _in_batches)(engine, problem, every, size, length)
    blind, *rest = engine.map(
        lambda k: _replayed(engine, problem, runs[k], variants[k][1]), range(len(runs))
    )
    scores = {label: blind.values[k] for k, label, _ in estimated(problem)}
    return Refits(rest[: len(ends)], rest[len(ends) :], blind.ess, scores)


def with_catch_taken(data: Data, values: Values, row: Int[Array, ""], *, design: Model) -> Values:
    """Draws of a catch-at-age model, with the F that takes the real catch of one model year."""

    def one(values: Float[Array, " row"]) -> Array:
        run = trajectory.of_values(design, data, values)[1]
        assert run.conditions
        now = jax.tree.map(lambda x: x[jnp.minimum(row, len(x) - 1)], run.conditions.biology)
        selectivity, weight = (
            x.reshape(len(x), -1) for x in (now.selectivity, weight_in_catch(now))
        )
        numbers, mortality = run.years.numbers[row].ravel(), now.natural_mortality.ravel()
        catch = data.years.catch[row]
        taken = dynamics.solve_f(catch, numbers, mortality, selectivity, weight, data.max_f).f
        return jnp.append(values[: -run.years.f.size], run.years.f.at[row].set(taken))

    return jax.vmap(one, 1, 1)(values)


compile_quickly(with_catch_taken, seldom_run=True)


def refit_batch(keys: Array, batch: Data, *, model: Model, particles: int, stages: int) -> Chains:
    one = partial(smc_driver.sample, model=model, particles=particles, stages=stages)
    return jax.vmap(one)(keys, batch)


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
    replay = partial(replayed, engine, problem.model, problem.data, data)
    status = as_chains([list(map(replay, np.hsplit(stage, 2))) for stage in values])
    ssb = status.past.ssb[..., problem.recorded_years <= end]
    ess = np.nanmin(island_ess(ssb, 2), initial=np.inf) if run.reached_posterior else 0
    return Refit(status.yearly(), trimmed(np.hstack(list(values)), idle_years(problem.data)), ess)
