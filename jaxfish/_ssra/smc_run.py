"""``--method smc``: warm up independent clouds, then sample until the target is met."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxfish._engine import Engine
from jaxfish._errors import InputError
from jaxfish._inference import smc
from jaxfish._inference.bridge import bridge
from jaxfish._inference.diagnostics import many_chain_ess, r_hat, varies
from jaxfish._progress import progress_bar, say
from jaxfish._ssra.model import Data, Model
from jaxfish._ssra.problem import Problem
from jaxfish._ssra.replay import History, replay
from jaxfish._ssra.sample import Sample, as_chains, impossible, status_draws

R_HAT_LIMIT = 1.01
LEAST_PARTICLES = 32
_CPU_ISLAND = 512
_BURN_IN = 0.2  # of the frozen stages
_ESS_PER_CHAIN = 1.0  # so that every chain has forgotten where it started
_SD_ERROR = 0.03  # the relative Monte Carlo error sought for an SD, which a long tail inflates
_KEPT_DRAWS = 16_384
_GUIDE_STAGES = 12


def default_particles(engine: Engine) -> int:
    return 2 * _CPU_ISLAND if engine.on_cpu else 8192 * max(len(engine.devices), 2)


def particle_bytes(problem: Problem) -> int:
    """An upper bound on the device memory that one particle needs."""
    model = problem.model
    by_year = 40 + 24 * model.feature_count + 2 * len(model.view_times)
    return 8 * (len(problem.years) + model.parameters) * by_year + 400 * len(
        problem.data.biology.weight
    )


def run_smc(engine: Engine, problem: Problem, particles: int, ess: int, max_moves: int) -> Sample:
    model, data = problem.model, engine.cast(problem.data)
    islands = max(2, particles // (4 * _CPU_ISLAND) if engine.on_cpu else len(engine.devices))
    size = math.ceil(particles / islands)
    fitting = engine.memory() * min(engine.workers, islands) // particle_bytes(problem)
    if particles > fitting:
        raise InputError(
            f"particles is {particles:,}, but only {fitting:,} fit in memory. Use fewer."
        )
    blank, memory = smc.blank(model, data, size)
    engine.prepare(
        partial(smc.move, engine.key(0), data, blank, smc.FRESH, model=model),
        partial(smc.adapt, engine.key(0), blank, memory),
        partial(_record, data, blank, model=model),
    )
    say("Warming up", engine.quiet)
    warmed = engine.map(partial(_warm_up, engine, model, data, blank, memory), range(islands))
    clouds = _survivors(problem, [cloud for cloud, _ in warmed])
    reached = all(cloud.settled for cloud in clouds)

    def advance(island: int, first: int, count: int, thin: int) -> list[Any]:
        records = []
        for stage in range(first, first + count):
            key = engine.key(island, 1, stage)
            clouds[island] = engine.run(
                smc.move, key, data, clouds[island], smc.SAMPLE, model=model
            )
            if (stage + 1) % thin == 0:
                records.append(engine.call(_record, data, clouds[island], model=model))
        return records

    records: list[list[Any]] = []
    stages, thin, done, budget = 0, 1, 0.0, max(5, max_moves // smc.MOVES)
    with progress_bar("Sampling", 1, engine.quiet) as report:
        while done < 1 and stages < budget:
            count = min(max(4 * thin, 0 if stages else 8), budget - stages)
            batch = partial(advance, first=stages, count=count, thin=thin)
            records += map(list, zip(*engine.map(batch, range(islands)), strict=True))
            stages += count
            if (
                len(records) >= 16
                and len(records) * particles > max(_KEPT_DRAWS, 4 * ess)
                and stages < budget
            ):
                records, thin = records[1::2], 2 * thin
            kept = records[int(_BURN_IN * len(records)) :]
            status = as_chains([[_last_year(one[1]) for one in record] for record in kept])
            before, done = done, _progress(status, islands, ess, stages / budget)
            report(max(min(done, 0.999) - before, 0))
    values, history, weights = as_chains(kept)

    def evidence(island: int) -> tuple[float, float]:
        def fresh(stage: int) -> np.ndarray:
            key = engine.key(island, 2, stage)
            cloud = engine.run(smc.move, key, data, clouds[island], smc.FRESH, model=model)
            return engine.call(smc.log_weight, cloud)

        at_guide = np.array([fresh(stage) for stage in range(_GUIDE_STAGES)])
        return bridge(weights[island * size : (island + 1) * size], at_guide)

    estimates, errors = np.array(engine.map(evidence, range(islands))).T
    # Clouds that disagree widen the error beyond what each reports.
    error = max(np.sum(errors**2) / islands**2, estimates.var(ddof=1) / islands) ** 0.5
    log_feasible = logsumexp([float(cloud.log_feasible) for cloud in clouds]) - math.log(islands)
    return Sample(
        values=values,
        history=history,
        ess=many_chain_ess,
        r_hat=partial(r_hat, groups=islands),
        log_evidence=float(estimates.mean()),
        log_evidence_error=float(error),
        details={
            "particles": islands * size,
            "clouds": islands,
            "warm_up_stages": max(count for _, count in warmed),
            "reached_posterior": reached,
            "moves": stages * smc.MOVES,
            "prior_share_feasible": float(np.exp(log_feasible)),
        },
    )


def _record(data: Data, cloud: smc.Cloud, *, model: Model) -> tuple[jax.Array, History, jax.Array]:
    return cloud.path.values, replay(data, cloud.path.values, model=model), smc.log_weight(cloud)


def _warm_up(
    engine: Engine, model: Model, data: Data, blank: smc.Cloud, memory: smc.Memory, island: int
) -> tuple[smc.Cloud, int]:
    cloud = engine.run(smc.move, engine.key(island, 0), data, blank, smc.FRESH, model=model)
    stage = settled = stalled = 0
    while settled <= smc.TUNINGS and stage < smc.MAX_STAGES:
        before = np.asarray(cloud.allowance)
        if not settled:
            cloud, memory = engine.run(smc.adapt, engine.key(island, 3, stage), cloud, memory)
        cloud = engine.run(
            smc.move, engine.key(island, 4, stage), data, cloud, smc.TUNE, model=model
        )
        now = jax.device_get(cloud._replace(scores=None, path=None, guide=None))  # type: ignore[arg-type]
        stage, settled = stage + 1, settled + int(now.settled)
        stalled = stalled + 1 if 0 < now.allowance == before else 0
        if stalled > 5 or not now.log_feasible > smc.LEAST_LOG_FEASIBLE:
            break
    return jax.device_get(cloud), stage


def _survivors(problem: Problem, clouds: list[Any]) -> list[Any]:
    """The clouds, with one that met the constraints standing in for any that did not."""
    alive = [cloud for cloud in clouds if cloud.allowance == 0]
    if not alive:
        steps_left = int(min(min(cloud.allowance for cloud in clouds), len(problem.years)))
        raise impossible(problem, len(problem.years) - 1 - steps_left, "no stock in the prior")
    return [cloud if cloud.allowance == 0 else alive[0] for cloud in clouds]


def _last_year(history: History) -> History:
    return jax.tree.map(lambda x: x[-1:] if x.ndim > 1 else x, history)


def _progress(history: History, islands: int, ess: int, spent: float) -> float:
    """How much of the stopping rule is met: one or more when all of it is."""
    draws = np.stack([*status_draws(history).values(), *history.parameters.values()], -1)
    draws = draws[..., varies(draws)]
    if not draws.size:
        return 1.0
    shares = [many_chain_ess(draws).min() / max(ess, _ESS_PER_CHAIN * len(draws))]
    if not r_hat(draws, islands).max() <= R_HAT_LIMIT:
        shares.append(0.9)
    if spent < 0.1:  # precise SDs are worth only so much of the budget
        squares = ((draws - draws.mean((0, 1))) ** 2).mean(1, dtype=float)
        variance = squares.var(0) / squares.mean(0) ** 2 / len(squares) / 4
        shares.append(_SD_ERROR**2 / variance.max())
    return float(np.nan_to_num(min(shares)))
