"""The filter from 1,000 to 10 million particles, at 80 ages, and against memory bandwidth."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.common import SIMULATED, run_jaxfish, stock, timed
from benchmarks.filter import PARTICLES, problem_of, time_filter
from jaxfish._methods.ssra.filter_run import plan_islands
from jaxfish._methods.ssra.problem import Problem
from jaxfish._runtime.engine import Engine
from jaxfish.inference._bootstrap import bootstrap_filter
from jaxfish.inference._sequential import Likelihood


@dataclass(frozen=True)
class Idle:
    """A model that only carries a state of so many rows along, with mildly uneven weights."""

    rows: int
    parameters: int = 1
    lead_in: int = 0

    def observations(self, data: jax.Array) -> jax.Array:
        return data

    def start(self, data: jax.Array, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.repeat(parameters, self.rows, 0), jnp.zeros_like(parameters[0])

    def step(self, data: Any, state: jax.Array, noise: jax.Array, _: Any) -> tuple[Any, Likelihood]:
        state = state + noise
        return state, Likelihood(0.1 * state[0], jnp.zeros_like(noise))


def bookkeeping(problem: Problem, rows: int) -> float:
    """The ns a particle-year that the filter takes with no fish: noise, resampling and storage."""
    engine, years = Engine(), np.zeros(len(problem.years))
    islands, shape = plan_islands(engine, problem, PARTICLES)

    def island(k: int) -> Any:
        return engine.call(bootstrap_filter, engine.key(k), years, **shape | {"model": Idle(rows)})

    island(0)
    return 1e9 * timed(lambda: engine.map(island, range(islands)), 5)[1] / PARTICLES / len(years)


def copy_bandwidth() -> float:
    """Bytes read plus written a second, with every core copying."""
    engine = Engine(device="cpu")
    pairs = [np.ones((2, 20_000_000)) for _ in range(engine.workers)]
    _, seconds = timed(lambda: engine.map(lambda pair: np.copyto(*pair), pairs), 5)
    return sum(pair.nbytes for pair in pairs) / seconds


def eighty_ages() -> dict[str, Any]:
    """Two sexes, and no two classes alike."""
    age, own = np.tile(np.arange(1, 81), 2), np.linspace(1, 1.1, 160)
    life = {"age": age, "sex": np.repeat(["f", "m"], 80), "natural_mortality": 0.06 * own}
    life |= {"weight": (1 - np.exp(-age / 12)) ** 3, "maturity": 1.0 * (age > 12)}
    life["selectivity"] = np.minimum(age / 15, 1) / own
    catch = pd.DataFrame({"year": range(1970, 2020), "catch": 100.0})
    priors = {"r0": {"loguniform": [1e3, 1e4]}, "steepness": 0.7, "sigma_r": 0.5}
    return {"data": {"catch": catch, "life_history": pd.DataFrame(life)}, "priors": priors}


def run(quick: bool) -> dict[str, Any]:
    problem = problem_of(SIMULATED)
    sizes = [10**k for k in range(3, 7 if quick else 8)]
    curve = {
        size: time_filter(problem, size, 3 if size < 1e6 else 1)["ns_per_particle_year"]
        for size in sizes
    }
    # Each year the least that a filter can do is read and write every particle's state once.
    rows = problem.data.biology.weight.size + problem.model.parameters + 2
    floor = 1e9 * 2 * 8 * rows / (bandwidth := copy_bandwidth())
    found = {
        "ns_per_particle_year": curve,
        "host_copy_gb_per_second": bandwidth / 1e9,
        "times_the_host_bandwidth_floor": curve[10**6] / floor,
        "ns_per_particle_year_without_a_model": bookkeeping(problem, rows),
    }
    if not quick:
        many_ages = time_filter(problem_of(eighty_ages()), 4096, 1)
        found["compile_seconds_at_80_ages"] = many_ages["compile_seconds"]
        name, config = stock("mackerel", "spanish_mackerel/ssra_corrected.toml")
        flags = "--method", "bootstrap", "--particles", "1e7"
        found[f"{name}_at_10_million"] = run_jaxfish("ssra", config, *flags)
    return found
