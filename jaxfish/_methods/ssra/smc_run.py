"""``--method smc``: warm up the islands together, then sample until the target is met."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfish._methods.ssra.checks import STATUS
from jaxfish._methods.ssra.feasibility import impossible
from jaxfish._methods.ssra.padding import idle_years, padded, trimmed
from jaxfish._methods.ssra.problem import Problem
from jaxfish._methods.ssra.replay import as_chains, replay, without_idle
from jaxfish._runtime.engine import Engine, room_for
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import progress_bar, say
from jaxfish._workflows.fit.sample import Sample, Status
from jaxfish._workflows.fit.settings import Sampling
from jaxfish.inference._diagnostics import island_ess, r_hat
from jaxfish.inference._guide import Path
from jaxfish.inference._settings import SETTINGS
from jaxfish.inference._smc import log_weight
from jaxfish.inference._smc_driver import Threads, convergence

# With a power of two, the rows of all ages would compete for the same few places in a core's cache.
CPU_ISLAND = 272
_LARGEST_CPU_ISLAND = 2048


class _Draws(NamedTuple):
    values: np.ndarray
    status: Status
    log_weights: np.ndarray


def default_particles(engine: Engine) -> int:
    return 2 * CPU_ISLAND if engine.on_cpu else 8192 * max(len(engine.devices), 2)


def particle_bytes(problem: Problem) -> int:
    """An upper bound on the device memory that one particle needs."""
    model, classes = problem.model, problem.data.biology.weight.size
    by_year = 40 + 24 * model.feature_count + 2 * len(model.abundance_times)
    return 8 * (room_for(len(problem.years)) + model.parameters) * by_year + 400 * classes


def _islands(engine: Engine, problem: Problem, particles: int) -> Threads:
    count = max(2, particles // _LARGEST_CPU_ISLAND if engine.on_cpu else len(engine.devices))
    size = math.ceil(particles / count)
    fitting = engine.memory() * min(engine.workers, count) // particle_bytes(problem)
    if particles > fitting:
        raise InputError(
            f"particles is {particles:,}, but only {fitting:,} fit in memory. Use fewer."
        )
    return Threads(engine, problem.model, engine.cast(padded(problem.data)), count, size)


def run_smc(
    engine: Engine, problem: Problem, sampling: Sampling, later: Sequence[partial[Any]] = ()
) -> Sample:
    """The ``later`` calls are compiled beside its own."""
    particles = sampling.particles or default_particles(engine)
    sampler = _islands(engine, problem, particles)
    count, scores = len(sampler.islands), sampler.islands[0].scores
    size, own = scores.shape[1], partial(replay, sampler.data, scores, model=problem.model)
    engine.prepare(*sampler.calls(), own, *later)
    say("Warming up", engine.quiet)
    first = sampler.warm_up()
    if first.tolerance > 0:
        steps_left = int(min(float(first.tolerance) - idle_years(problem.data), len(problem.years)))
        raise impossible(problem, len(problem.years) - 1 - steps_left, "no stock in the prior")
    draws, stages = _sample(sampler, problem, count * size, sampling.ess, sampling.max_moves)
    log_evidence, error = sampler.evidence(draws.log_weights)
    return Sample(
        values=draws.values,
        status=draws.status,
        chains=count,
        ess=partial(island_ess, islands=count),
        r_hat=partial(r_hat, groups=count),
        log_evidence=log_evidence,
        log_evidence_error=error,
        defaults={"particles": particles},
        details={
            "particles": count * size,
            "clouds": count,  # the released name of the islands
            "warm_up_stages": sampler.warm_up_stages,
            "warm_up_moves": int(first.moves),
            "reached_posterior": sampler.settled,
            "moves": stages * SETTINGS.moves,
            "prior_share_feasible": math.exp(first.log_feasible),
        },
    )


def _sample(
    sampler: Threads, problem: Problem, particles: int, ess: int, max_moves: int
) -> tuple[_Draws, int]:
    """Draws of shape (particle, draw, ...), and how many stages they took."""
    engine, idle = sampler.engine, idle_years(problem.data)

    def keep(thin: int, stage: int, path: Path) -> _Draws | None:
        if (stage + 1) % thin:
            return None
        status = engine.run(replay, sampler.data, path.values, model=problem.model)
        # The one transfer of a stage.
        path, status = jax.device_get((path._replace(features=path.log_ratio), status))
        values = engine.cast(trimmed(np.asarray(path.values), idle))
        return _Draws(values, without_idle(problem.data, status), log_weight(path))

    records: list[list[_Draws]] = []
    stages, thin, done = 0, 1, 0.0
    budget = max(SETTINGS.least_stages, max_moves // SETTINGS.moves)
    with progress_bar("Sampling", 1, engine.quiet) as report:
        while done < 1 and stages < budget:
            if len(records) >= 16 and len(records) * particles > max(SETTINGS.kept_draws, 4 * ess):
                records, thin = records[1::2], 2 * thin
            batch = range(stages, min(max(stages + 2 * thin, SETTINGS.least_stages), budget))
            drawn = sampler.sample(batch, partial(keep, thin))
            records += [list(filter(None, stage)) for stage in drawn if stage[0]]
            stages, kept = batch.stop, records[int(SETTINGS.burn_in * len(records)) :]
            last = as_chains([[_last_year(one.status) for one in record] for record in kept])
            yearly = last.yearly()
            watched = np.stack(
                [*(yearly[x][..., 0] for x in STATUS), *last.parameters.values()], -1
            )
            before, done = done, convergence(watched, len(sampler.state), ess, stages / budget)
            report(max(min(done, 0.999) - before, 0))
    return as_chains(kept), stages


def _last_year(status: Status) -> Status:
    return status._replace(past=jax.tree.map(lambda x: x[-1:], status.past))
