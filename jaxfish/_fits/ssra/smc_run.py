"""``--method smc``: warm up the clouds together, then sample until the target is met."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfish._fits.ssra.sample import Sample, as_chains, impossible, status_draws
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import progress_bar, say
from jaxfish.inference import _smc as smc
from jaxfish.inference._bridge import bridge
from jaxfish.inference._diagnostics import many_chain_ess, r_hat, varies
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.replay import History, replay
from jaxfish.models._ssra.sequential import Data, Model

R_HAT_LIMIT = 1.01
LEAST_PARTICLES = 32
_CPU_CLOUD = 512
_LEAST_STAGES = 5
_BURN_IN = 0.2  # of the frozen stages
_UNGUIDED_EVERY = 3  # stages, in a run that does not converge at once
_SD_ERROR = 0.03  # the relative Monte Carlo error sought for an SD, which a long tail inflates
_SPARE_BUDGET = 0.15  # the share of the budget that more than the target is worth
_KEPT_DRAWS = 16_384
_GUIDE_STAGES = 6
_STALLED = 6  # stages without progress on the constraints

compile_quickly(smc.adapt, smc.under)


class _Draws(NamedTuple):
    values: np.ndarray
    history: History
    log_weights: np.ndarray


def default_particles(engine: Engine) -> int:
    return 2 * _CPU_CLOUD if engine.on_cpu else 8192 * max(len(engine.devices), 2)


def particle_bytes(problem: Problem) -> int:
    """An upper bound on the device memory that one particle needs."""
    model, classes = problem.model, len(problem.data.biology.weight)
    by_year = 40 + 24 * model.feature_count + 2 * len(model.view_times)
    return 8 * (len(problem.years) + model.parameters) * by_year + 400 * classes


def run_smc(engine: Engine, problem: Problem, particles: int, ess: int, max_moves: int) -> Sample:
    model, data = problem.model, engine.cast(problem.data)
    count = max(2, particles // (4 * _CPU_CLOUD) if engine.on_cpu else len(engine.devices))
    size = math.ceil(particles / count)
    fitting = engine.memory() * min(engine.workers, count) // particle_bytes(problem)
    if particles > fitting:
        raise InputError(
            f"particles is {particles:,}, but only {fitting:,} fit in memory. Use fewer."
        )
    blank, memory = smc.blank(model, data, size)
    everyone = smc.everyone_of([blank] * count)
    engine.prepare(
        partial(smc.move, engine.key(0), data, blank, smc.FRESH, model=model),
        partial(smc.adapt, engine.key(0), blank, memory, blank.path, everyone),
        partial(replay, data, engine.cast(blank.scores), model=model),
    )
    say("Warming up", engine.quiet)
    clouds, warm_up_stages = _warm_up(engine, model, data, [blank] * count, [memory] * count)
    allowance, log_feasible = _feasibility(clouds[0])
    if allowance > 0:
        steps_left = int(min(allowance, len(problem.years)))
        raise impossible(problem, len(problem.years) - 1 - steps_left, "no stock in the prior")
    draws, stages = _sample(engine, model, data, clouds, blank, ess, max_moves)
    log_evidence, error = _evidence(engine, model, data, clouds, draws.log_weights)
    return Sample(
        values=draws.values,
        history=draws.history,
        ess=many_chain_ess,
        r_hat=partial(r_hat, groups=count),
        log_evidence=log_evidence,
        log_evidence_error=error,
        details={
            "particles": count * size,
            "clouds": count,
            "warm_up_stages": warm_up_stages,
            "reached_posterior": _settled(clouds),
            "moves": stages * smc.MOVES,
            "prior_share_feasible": math.exp(log_feasible),
        },
    )


def _warm_up(
    engine: Engine, model: Model, data: Data, clouds: list[smc.Cloud], memories: list[smc.Memory]
) -> tuple[list[smc.Cloud], int]:
    """The clouds at the posterior, or as far as they got, and how many stages that took."""
    numbers = range(len(clouds))

    def advance(stage: int, before: list[smc.Cloud], everyone: Any, i: int) -> smc.Cloud:
        cloud, plan = before[i], smc.WARM if stage else smc.FRESH
        if stage:
            cloud, memories[i] = engine.run(
                smc.adapt, engine.key(i, 3, stage), cloud, memories[i], before[i - 1].path, everyone
            )
        return engine.run(smc.move, engine.key(i, 4, stage), data, cloud, plan, model=model)

    allowances: list[float] = []
    while len(allowances) < smc.MAX_STAGES and not _settled(clouds):
        task = partial(advance, len(allowances), clouds, smc.everyone_of(clouds))
        clouds = engine.map(task, numbers)
        allowance, log_feasible = _feasibility(clouds[0])
        allowances.append(allowance)
        stalled = allowance > 0 and allowances[-_STALLED - 1 :].count(allowance) > _STALLED
        if stalled or smc.hopeless(allowance, log_feasible):
            break
    return clouds, len(allowances)


def _settled(clouds: list[smc.Cloud]) -> bool:
    return all(jax.device_get([cloud.settled for cloud in clouds]))


def _feasibility(cloud: smc.Cloud) -> list[float]:
    return list(map(float, jax.device_get((cloud.allowance, cloud.log_feasible))))


def _sample(
    engine: Engine,
    model: Model,
    data: Data,
    clouds: list[smc.Cloud],
    blank: smc.Cloud,
    ess: int,
    max_moves: int,
) -> tuple[_Draws, int]:
    """Draws of shape (chain, draw, ...) with the guides frozen, and how many stages they took."""
    clouds, particles = list(clouds), len(clouds) * blank.scores.shape[1]

    def moved(key: jax.Array, cloud: smc.Cloud) -> smc.Cloud:
        return engine.run(smc.move, key, data, cloud, smc.SAMPLE, model=model)

    def moved_unguided(key: jax.Array, cloud: smc.Cloud) -> smc.Cloud:
        path = moved(key, smc.unguided(blank, cloud)).path
        return engine.run(smc.under, cloud.guide, cloud._replace(path=path))

    def advance(stages: range, thin: int, i: int) -> list[_Draws]:
        found = []
        for stage in stages:
            unguided = stage > _LEAST_STAGES + 1 and stage % _UNGUIDED_EVERY == 1
            clouds[i] = (moved_unguided if unguided else moved)(engine.key(i, 1, stage), clouds[i])
            if (stage + 1) % thin == 0:
                values: Any = engine.cast(jax.device_get(clouds[i].path.values))
                history = engine.call(replay, data, values, model=model)
                found.append(_Draws(values, history, smc.log_weight(clouds[i].path)))
        return found

    records: list[list[_Draws]] = []
    stages, thin, done, budget = 0, 1, 0.0, max(_LEAST_STAGES, max_moves // smc.MOVES)
    with progress_bar("Sampling", 1, engine.quiet) as report:
        while done < 1 and stages < budget:
            if len(records) >= 16 and len(records) * particles > max(_KEPT_DRAWS, 4 * ess):
                records, thin = records[1::2], 2 * thin
            batch = range(stages, min(max(stages + 2 * thin, _LEAST_STAGES), budget))
            found = engine.map(partial(advance, batch, thin), range(len(clouds)))
            records += map(list, zip(*found, strict=True))
            stages, kept = batch.stop, records[int(_BURN_IN * len(records)) :]
            status = as_chains([[_last_year(one.history) for one in record] for record in kept])
            before, done = done, _progress(status, len(clouds), ess, stages / budget)
            report(max(min(done, 0.999) - before, 0))
    return as_chains(kept), stages


def _evidence(
    engine: Engine, model: Model, data: Data, clouds: list[smc.Cloud], log_weights: np.ndarray
) -> tuple[float, float]:
    """The log evidence and its error. Clouds that disagree widen that beyond what each reports."""
    by_cloud = np.split(log_weights, len(clouds))

    def estimate(i: int) -> tuple[float, float]:
        keys = (engine.key(i, 2, stage) for stage in range(_GUIDE_STAGES))
        fresh = (engine.run(smc.move, key, data, clouds[i], smc.FRESH, model=model) for key in keys)
        return bridge(by_cloud[i], np.array([smc.log_weight(cloud.path) for cloud in fresh]))

    estimates, errors = np.array(engine.map(estimate, range(len(clouds)))).T
    variance = max(np.mean(errors**2), estimates.var(ddof=1)) / len(clouds)
    return float(estimates.mean()), math.sqrt(variance)


def _last_year(history: History) -> History:
    return jax.tree.map(lambda x: x[-1:] if x.ndim > 1 else x, history)


def _progress(history: History, clouds: int, ess: int, spent: float) -> float:
    """How much of the stopping rule is met: one or more when all of it is."""
    draws = np.stack([*status_draws(history).values(), *history.parameters.values()], -1)
    draws = draws[..., varies(draws)]
    if not draws.size:
        return 1.0
    # Every chain must have forgotten where it started: two draws each before the discount of
    # ``many_chain_ess``, or three if that is cheap.
    each = 3 if spent < _SPARE_BUDGET else 2
    least = len(draws) * (each - 1 / each)
    shares = [many_chain_ess(draws).min() / max(ess, least)]
    if not r_hat(draws, clouds).max() <= R_HAT_LIMIT:
        shares.append(0.9)
    if spent < _SPARE_BUDGET:
        squares = ((draws - draws.mean((0, 1))) ** 2).mean(1, dtype=float)
        variance = squares.var(0) / squares.mean(0) ** 2 / len(squares) / 4
        shares.append(_SD_ERROR**2 / variance.max())
    return float(np.nan_to_num(min(shares)))
