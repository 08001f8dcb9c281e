"""The bootstrap filter in vectorized NumPy and in parallel Numba, as a careful user would write it.

Both start Newton from Pope's approximation, stop it at a relative step of 2e-5 as jaxfish does, and
resample systematically every year. They cover the paper's model and indices with a fixed extra SD.
Neither keeps what is needed for trajectories, which jaxfish does while it is timed.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxfish.models._ssra.problem import Problem

TOLERANCE = 2e-5


class Answer(NamedTuple):
    log_evidence: float
    r0: float  # posterior mean


def numpy_year(
    numbers: np.ndarray, parents: np.ndarray, life: np.ndarray, catch: float, max_f: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fish and age one year. Returns the survivors, F (NaN if none), V and SSB."""
    m, weight, output, s = life.reshape(4, -1)
    n = numbers[parents].reshape(len(parents), -1)
    exposed = n * (weight * s)
    f = catch / np.maximum(exposed @ np.exp(-m / 2) - catch / 2, catch / max_f + 1e-300)
    moving = np.arange(len(f))
    while len(moving) and catch > 0:
        now = f[moving]
        fishing = now[:, None] * s
        z = fishing + m
        alive = np.exp(-z)
        present = (1 - alive) / z
        fish = exposed if len(moving) == len(f) else exposed[moving]
        taken = now * np.einsum("pc,pc->p", fish, present)
        slope = np.einsum("pc,pc->p", fish, (present * m + fishing * alive) / z)
        f[moving] = new = np.clip(now + (catch - taken) / slope, now / 4, 1.01 * max_f)
        moving = moving[np.abs(new - now) > TOLERANCE * new]
    half = np.exp(-0.5 * (f[:, None] * s + m))
    alive = (n * half * half).reshape(numbers.shape)
    aged = np.zeros_like(numbers)
    aged[:, 1:] = alive[:, :-1]
    aged[:, -1] += alive[:, -1]
    return aged, np.where(f <= max_f, f, np.nan), np.einsum("pc,pc->p", exposed, half), n @ output


@cache
def numba_year() -> Callable[..., Any]:
    """``numpy_year`` as a parallel loop over particles, with plain loops over ages inside."""
    import numba

    @numba.njit(parallel=True, error_model="numpy", fastmath={"contract", "reassoc", "arcp"})
    def year(
        numbers: np.ndarray, parents: np.ndarray, life: np.ndarray, catch: float, max_f: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        count, ages, sexes = numbers.shape
        m, weight, output, s = life[0], life[1], life[2], life[3]
        exposure, at_mid_year = weight * s, weight * s * np.exp(-m / 2)
        aged = np.empty_like(numbers)
        fs, vulnerable, ssb = np.empty(count), np.empty(count), np.empty(count)
        for p in numba.prange(count):
            q, pope, spawning = parents[p], 0.0, 0.0
            for a in range(ages):
                for x in range(sexes):
                    pope += numbers[q, a, x] * at_mid_year[a, x]
                    spawning += numbers[q, a, x] * output[a, x]
            f = catch / max(pope - catch / 2, catch / max_f + 1e-300)
            while catch > 0:
                level, slope = 0.0, 0.0
                for a in range(ages):
                    for x in range(sexes):
                        z = f * s[a, x] + m[a, x]
                        alive, fish = np.exp(-z), numbers[q, a, x] * exposure[a, x]
                        level += fish * (1 - alive) / z
                        slope += fish * ((1 - alive) / z * m[a, x] + f * s[a, x] * alive) / z
                before = f
                f = min(max(f + (catch - f * level) / slope, f / 4), 1.01 * max_f)
                if not abs(f - before) > TOLERANCE * f:
                    break
            middle = 0.0
            for x in range(sexes):
                aged[p, 0, x] = 0.0
                for a in range(ages):
                    half = np.exp(-0.5 * (f * s[a, x] + m[a, x]))
                    middle += numbers[q, a, x] * exposure[a, x] * half
                    if a < ages - 1:
                        aged[p, a + 1, x] = numbers[q, a, x] * half * half
                    else:
                        aged[p, a, x] += numbers[q, a, x] * half * half
            fs[p], vulnerable[p], ssb[p] = f if f <= max_f else np.nan, middle, spawning
        return aged, fs, vulnerable, ssb

    return year


def peer_filter(problem: Problem, particles: int, seed: int, year: Callable[..., Any]) -> Answer:
    """Run the filter with one of the two year functions."""
    rng, data, lag = np.random.default_rng(seed), problem.data, problem.model.first_age
    assert lag <= 1 and problem.model.free == ("r0", "steepness", "sigma_r")
    life = np.array([*data.biology[:3], data.biology.selectivity[0]])
    draws = [
        problem.priors[name].at_score(rng.standard_normal(particles)) for name in problem.model.free
    ]
    unfished = np.exp(life[0] - life[0].cumsum(0)) / life.shape[2]
    unfished[-1] /= 1 - np.exp(-life[0, -1])
    numbers, per_recruit = draws[0][:, None, None] * unfished, np.sum(unfished * life[2])
    indices = len(problem.model.index_abundances)
    extra = np.array([data.fixed[f"extra_sd_{i}"] for i in range(indices)])
    log_q, precision = [np.zeros(particles) for _ in range(indices)], np.zeros(indices)
    parents, before, log_evidence = np.arange(particles), np.ones(particles), 0.0
    for row in zip(*data.years, strict=True):
        now = type(data.years)(*row)
        r0, h, sigma = draws = [x[parents] for x in draws]
        numbers, f, vulnerable, ssb = year(numbers, parents, life, now.catch[0], now.f_high)
        log_weight = np.where(f >= now.f_low, 0.0, -np.inf)
        if now.gradient_precision:
            log_weight += _normal(
                vulnerable / before[parents] - now.gradient, now.gradient_precision
            )
        if now.z_precision:
            log_weight += _normal(f + data.reference_m - now.z, now.z_precision)
        log_q = [x[parents] if known else x for x, known in zip(log_q, precision, strict=True)]
        log_vulnerable = np.log(vulnerable) if now.index_seen.any() else None
        for i in np.flatnonzero(now.index_seen):
            error = now.log_index[i] - log_vulnerable - log_q[i]
            own = 1 / (now.index_variance[i] + extra[i] ** 2)
            if precision[i]:
                log_weight += _normal(error, 1 / (1 / own + 1 / precision[i]))
            precision[i] += own
            log_q[i] += own / precision[i] * error
        if lag == 0:
            ssb = numbers.reshape(particles, -1) @ life[2].ravel()
        deviation = sigma * rng.standard_normal(particles) - data.bias_correction * sigma**2 / 2
        curve = 4 * h * r0 * ssb / (r0 * per_recruit * (1 - h) + (5 * h - 1) * ssb)
        numbers[:, 0] = (curve * np.exp(deviation) / life.shape[2])[:, None]
        top = np.nanmax(log_weight)
        edges = np.cumsum(np.nan_to_num(np.exp(log_weight - top)))
        log_evidence += top + np.log(edges[-1] / particles)
        ends = np.floor(edges / edges[-1] * particles + rng.random()).astype(int)
        parents, before = np.repeat(np.arange(particles), np.diff(ends, prepend=0)), vulnerable
    return Answer(float(log_evidence), float(draws[0][parents].mean()))


def _normal(error: np.ndarray, precision: float) -> np.ndarray:
    return 0.5 * (np.log(precision / (2 * np.pi)) - precision * error**2)
