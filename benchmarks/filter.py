"""The bootstrap filter against NumPy and Numba: float64, 200,000 particles, resampled yearly."""

import math
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import logsumexp

from benchmarks import filter_peers
from benchmarks.common import SIMULATED, Skipped, against, case, require_agreement, timed
from jaxfish._fits.ssra.filter_run import plan_islands
from jaxfish._inputs.ssra.stock import read_inputs
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish.inference._bootstrap import bootstrap_filter
from jaxfish.models._ssra.problem import Problem, build_problem

PARTICLES = 200_000


def problem_of(config: Any) -> Problem:
    return build_problem(read_inputs(config, Findings()))


def time_filter(problem: Problem, particles: int, repeats: int = 3) -> dict[str, Any]:
    engine = Engine()
    islands, shape = plan_islands(engine, problem, particles)
    _, compiling = timed(
        lambda: engine.compile(bootstrap_filter, engine.key(), problem.data, **shape)
    )

    def island(k: int) -> Any:
        return engine.call(bootstrap_filter, engine.key(k), problem.data, **shape)

    runs, seconds = timed(lambda: engine.map(island, range(islands)), repeats)
    r0 = problem.priors["r0"].at_score(np.concatenate([run.parameters[0] for run in runs]))
    shares = np.concatenate([np.unique(run.founders, return_counts=True)[1] for run in runs]) / len(
        r0
    )
    return {
        "compile_seconds": compiling,
        "warm_seconds": seconds,
        "ns_per_particle_year": 1e9 * seconds / particles / len(problem.years),
        "answer": [
            logsumexp([run.log_evidence[-1] for run in runs]) - math.log(islands),
            r0.mean(),
        ],
        "error": (np.sqrt(np.sum(shares**2)) * np.array([1, r0.std()])).tolist(),
    }


def run(quick: bool) -> dict[str, Any]:
    ours: dict[str, Any] = {}

    def compare(name: str, peer: str) -> dict[str, Any]:
        problem = problem_of(SIMULATED if name == "simulated" else case(f"{name}/ssra.toml"))
        if peer == "numba" and not find_spec("numba"):
            raise Skipped("numba is not installed")
        year = filter_peers.numba_year() if peer == "numba" else filter_peers.numpy_year
        filter_peers.peer_filter(problem, 2000, 0, year)
        own = ours[name] = ours.get(name) or time_filter(problem, PARTICLES)
        answer, seconds = timed(lambda: filter_peers.peer_filter(problem, PARTICLES, 1, year))
        require_agreement(own["answer"], answer, math.sqrt(2) * np.array(own["error"]))
        return {"speedup": seconds / own["warm_seconds"], "peer_seconds": seconds}

    pairs = ("simulated", "numpy"), ("simulated", "numba"), ("vermilion_snapper", "numba")
    comparisons = [against(peer, partial(compare, name, peer), case=name) for name, peer in pairs]
    return {"comparisons": comparisons, **ours}
