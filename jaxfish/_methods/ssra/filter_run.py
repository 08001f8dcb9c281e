"""``--method bootstrap``: independent filters, pooled by their evidence."""

import math
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jaxfish._methods.ssra.feasibility import impossible
from jaxfish._methods.ssra.padding import extended, idle_years, padded
from jaxfish._methods.ssra.problem import Problem
from jaxfish._methods.ssra.replay import as_chains, replay, replayed
from jaxfish._runtime.engine import Engine, room_for
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.settings import Sampling
from jaxfish.inference._bootstrap import FilterRun, bootstrap_filter
from jaxfish.inference._diagnostics import family_ess

_DRAWS = 8192
_CPU_BLOCK = 2000  # particles whose working arrays fit in a core's own cache
_CPU_ISLAND = 2**18
_LANES = 16  # blocks are a multiple of this, so that vector loads are aligned


def default_particles(engine: Engine) -> int:
    return 200_000 if engine.on_cpu else 4_000_000 * len(engine.devices)


def island_bytes(problem: Problem, itemsize: int) -> int:
    """An upper bound on a filter's memory for each particle."""
    model = problem.model
    state = problem.data.biology.weight.size + model.first_age + 1 + 2 * model.feature_count
    return 8 * room_for(len(problem.years)) + 8 * itemsize * (state + model.parameters) + 128


def plan_islands(engine: Engine, problem: Problem, particles: int) -> tuple[int, dict[str, Any]]:
    """How many filters share the particles, and the static arguments of each."""
    largest = min(engine.memory() // island_bytes(problem, engine.dtype.itemsize), 2**24)
    largest = min(largest, _CPU_ISLAND) if engine.on_cpu else largest
    islands = 2 * math.ceil(particles / largest / 2)
    islands = islands if engine.on_cpu else max(islands, len(engine.devices))
    size = math.ceil(particles / islands)
    blocks = math.ceil(size / _CPU_BLOCK) if engine.on_cpu else 1
    block_size = _LANES * math.ceil(size / blocks / _LANES)
    shape = {"blocks": blocks, "block_size": block_size, "draws": min(size, _DRAWS)}
    return islands, shape | {"model": problem.model}


def run_filter(
    engine: Engine, problem: Problem, sampling: Sampling, later: Sequence[partial[Any]] = ()
) -> Sample:
    """The ``later`` calls are compiled beside its own."""
    particles = sampling.particles or default_particles(engine)
    model, data = problem.model, engine.cast(padded(problem.data))
    # A GPU would wait for the host each year, unless their number is compiled in.
    years = len(problem.years)
    arguments = (data, np.int32(years)) if engine.on_cpu else (engine.cast(problem.data),)
    islands, shape = plan_islands(engine, problem, particles)
    shape["resampling"] = sampling.resampling
    rows = model.parameters + years - model.lead_in
    draws, pieces = shape["draws"], math.ceil(shape["draws"] / 1024)
    draws -= draws % pieces
    piece: Any = np.zeros((rows + idle_years(problem.data), draws // pieces), np.float32)
    engine.prepare(
        partial(bootstrap_filter, engine.key(0), *arguments, **shape),
        partial(replay, data, piece, model=model),
        *later,
    )
    pool = _Pool(engine, draws)
    engine.map(
        lambda i: pool.add(i, engine.call(bootstrap_filter, engine.key(i), *arguments, **shape)),
        range(islands),
        "Filtering",
    )
    by_step = logsumexp([pool.evidence[i] for i in range(islands)], axis=0) - math.log(islands)
    if not np.isfinite(by_step[-1]):
        hint = " The default method, smc, can find a rare solution that this filter misses."
        step = int(np.argmin(np.isfinite(by_step))) - 1
        raise impossible(problem, step, f"every particle died: none of {particles:,}", hint)
    order = np.argsort(pool.families, kind="stable")  # relatives side by side, as in a chain
    values, families = pool.values[:rows, order], pool.families[order]
    parts = engine.map(
        lambda piece: replayed(engine, model, problem.data, data, piece),
        np.split(extended(values, idle_years(problem.data)), pieces, axis=1),
    )
    status = jax.tree.map(lambda x: x.swapaxes(0, 1), as_chains([parts]))
    shares = np.unique(families, return_counts=True)[1]
    # Each family's share of the final weight estimates the evidence's variance (Chan and Lai 2013).
    variance = np.sum(shares * (shares - 1)) / (draws * (draws - 1))
    used = islands * shape["blocks"] * shape["block_size"]
    return Sample(
        values=values.T[None],
        status=status,
        ess=partial(family_ess, families=families),
        defaults={"particles": particles},
        log_evidence=float(by_step[-1]),
        log_evidence_error=math.sqrt(max(variance, 1 / used)),
        details={"particles": used, "filters": islands, "distinct_parameter_sets": len(shares)},
    )


class _Pool:
    """Fills each slot with a draw from one filter, chosen in proportion to its evidence.

    A slot goes to the largest log evidence plus Gumbel noise. That needs no store of every filter's
    draws, and gives the same result in whatever order the filters finish.
    """

    def __init__(self, engine: Engine, draws: int) -> None:
        self.seed, self.lock = engine.seed, threading.Lock()
        self.best, self.families = np.full(draws, -np.inf), np.zeros(draws, np.int64)
        self.values: Any = 0
        self.evidence: dict[int, np.ndarray] = {}

    def add(self, island: int, run: FilterRun) -> None:
        rng, draws = np.random.default_rng([self.seed, island]), len(self.best)
        bids = float(run.log_evidence[-1]) + rng.gumbel(size=draws)
        order = rng.permutation(len(run.founders))[:draws]
        values = np.vstack([run.parameters, run.innovations])[:, order]
        founders = island * 2**32 + np.asarray(run.founders, np.int64)[order]
        with self.lock:
            self.evidence[island] = np.asarray(run.log_evidence, float)
            wins, self.best = bids > self.best, np.maximum(bids, self.best)
            self.values = np.where(wins, values, self.values)
            self.families = np.where(wins, founders, self.families)
