"""The bootstrap filter in NumPy, Numba and C, with the algebra that jaxfish uses.

Each runs a filter on every core, groups the classes that die alike, and works in blocks that stay
in the cache. Each starts from Pope's approximation, solves F = catch / D(F) by Newton's method in
float32 with a last step in float64, and resamples systematically every year. They cover the paper's
model and indices with a fixed extra SD. None keeps what trajectories need, which jaxfish does while
it is timed.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

ROUGH, MOST_STEPS = 3e-3, 10
_BLOCK = 4096
_LANES = 256

Rows = np.ndarray


class Life(NamedTuple):
    m: np.ndarray  # by group
    selectivity: np.ndarray  # by group
    group: np.ndarray  # by class
    exposure: np.ndarray  # by class: weight times selectivity


class Stock(NamedTuple):
    life: Life
    output: np.ndarray  # by class
    unfished: np.ndarray  # by class, of one recruit
    years: np.ndarray  # catch, bounds of F, and the gradient and F, each with its precision
    log_index: np.ndarray  # by year and index
    precision: np.ndarray  # the same, and zero where it is not seen
    sexes: int
    lag: int
    bias_correction: float


# F, or NaN if there is none, and each group's survival to mid-year.
Fishing = Callable[[np.ndarray, Life, float, float], tuple[np.ndarray, np.ndarray]]


def numpy_fishing(numbers: np.ndarray, life: Life, catch: float, max_f: float) -> tuple:
    members = np.equal.outer(np.arange(len(life.m)), life.group)
    exact = (members * life.exposure) @ numbers, life.m[:, None], life.selectivity[:, None]
    rough, cap = [x.astype(np.float32) for x in exact], 1.01 * max_f

    def step(f: np.ndarray, exposed: np.ndarray, m: np.ndarray, s: np.ndarray) -> np.ndarray:
        z = s * f + m
        alive = np.exp(-z)
        present = (1 - alive) / z
        level = np.einsum("gp,gp->p", exposed, present)
        slope = s[:, 0] @ (exposed * (alive - present) / z)
        bold = np.maximum(level + catch / level * slope, 0.25 * (level + f * slope))
        return np.clip(f + (catch - f * level) / bold, f / 4, cap)

    f = np.zeros(numbers.shape[1])
    if catch > 0:
        f = catch / np.maximum(np.exp(-rough[1][:, 0] / 2) @ rough[0] - catch / 2, catch / cap)
        for _ in range(MOST_STEPS):
            before, f = f, step(f, *rough)
            if not (np.abs(f - before) > ROUGH * f).any():
                break
        f = step(f.astype(float), *exact)
    return np.where(f <= max_f, f, np.nan), np.exp(-0.5 * exact[2] * f - 0.5 * exact[1])


@cache
def _numba_fishing() -> Fishing:
    """Numba has no vector ``exp`` without Intel's library, so it gets jaxfish's series."""
    import numba

    fast = numba.njit(error_model="numpy", fastmath={"contract", "reassoc", "arcp", "nsz"})

    @fast
    def decay(z: float, k: tuple) -> tuple[float, float]:
        x = z * k[0]
        present = k[1] + x * (k[2] + x * (k[3] + x * (k[4] + x * (k[5] + x * (k[6] + x * k[7])))))
        alive = k[1] + x * present
        for _ in range(5):
            present, alive = present + present * alive, alive * alive
        return -k[0] * present, alive

    @fast
    def step(f: Rows, exposed: Rows, m: Rows, s: Rows, k: tuple, catch: float, cap: float) -> int:
        level, slope, moving = np.zeros_like(f), np.zeros_like(f), 0
        for g in range(len(m)):
            fish, own, natural = exposed[g], s[g], m[g]
            for p in range(len(f)):
                z = own * f[p] + natural
                present, alive = decay(z, k)
                level[p] += fish[p] * present
                slope[p] += fish[p] * own * (alive - present) / z
        for p in range(len(f)):
            plain = level[p] + f[p] * slope[p]
            bold = max(level[p] + catch / level[p] * slope[p], 0.25 * plain)
            new = min(max(f[p] + (catch - f[p] * level[p]) / bold, f[p] / 4), cap)
            moving += abs(new - f[p]) > ROUGH * new
            f[p] = new
        return moving

    @fast
    def fishing(numbers: Rows, life: Life, catch: float, max_f: float) -> tuple[Rows, Rows]:
        k = (-1 / 32, 1.0, 1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040)
        m, s, cap, count, r = life.m, life.selectivity, 1.01 * max_f, numbers.shape[1], np.float32
        k32 = (r(k[0]), r(k[1]), r(k[2]), r(k[3]), r(k[4]), r(k[5]), r(k[6]), r(k[7]))
        found, half = np.empty(count), np.empty((len(m), count))
        for first in range(0, count, _LANES):
            size = min(_LANES, count - first)
            exposed, f = np.zeros((len(m), size)), np.zeros(size)
            for c in range(len(numbers)):
                own, fish, weight = exposed[life.group[c]], numbers[c, first:], life.exposure[c]
                survival = np.exp(-m[life.group[c]] / 2)
                for p in range(size):
                    own[p] += fish[p] * weight
                    f[p] += fish[p] * weight * survival
            near = (catch / np.maximum(f - catch / 2, catch / cap + 1e-300)).astype(r)
            rough = exposed.astype(r), m.astype(r), s.astype(r)
            for _ in range(MOST_STEPS):
                if not step(near, *rough, k32, r(catch), r(cap)):
                    break
            f = near.astype(np.float64)
            step(f, exposed, m, s, k, catch, cap)
            for g in range(len(m)):
                row, selected, natural = half[g, first:], s[g], m[g]
                for p in range(size):
                    row[p] = decay(0.5 * (selected * f[p] + natural), k)[1]
            found[first : first + size] = np.where(f <= max_f, f, np.nan)
        return found, half

    return fishing


def one_filter(peer: str, stock: Stock, draws: np.ndarray, seed: int) -> tuple[float, float]:
    """From draws of R0, steepness and sigma_r: the log evidence, and the posterior mean of R0."""
    fishing = _numba_fishing() if peer == "numba" else numpy_fishing
    rng, size, classes = np.random.default_rng(seed), draws.shape[1], len(stock.output)
    extras = np.zeros((1 + stock.precision.shape[1], size))  # last year's biomass, and each log q
    state = np.vstack([np.outer(stock.unfished, draws[0]), draws, extras])
    parents, log_weight, log_evidence = np.arange(size), np.empty(size), 0.0
    spare = np.empty_like(state)
    for t in range(len(stock.years)):
        noise = rng.standard_normal(size, np.float32)
        for first in range(0, size, _BLOCK):
            own = slice(first, first + _BLOCK)
            old = state.take(parents[own], 1, mode="clip")
            log_weight[own] = _year(fishing, stock, t, old, spare[:, own], noise[own])
        state, spare, top = spare, state, log_weight.max()
        edges = np.cumsum(np.exp(log_weight - top))
        log_evidence += top + np.log(edges[-1] / size)
        ends = (edges * (size / edges[-1]) + rng.random()).astype(int)
        parents = np.bincount(ends, minlength=size)[:size].cumsum()
    return float(log_evidence), float(state[classes, parents].mean())


def _year(
    fishing: Fishing, stock: Stock, t: int, old: np.ndarray, new: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Fill in the ``new`` states, and return their log weights."""
    catch, low, high, gradient, gradient_precision, seen_f, f_precision = stock.years[t].tolist()
    classes, sexes = len(stock.output), stock.sexes
    numbers, (r0, h, sigma, before), log_q = np.split(old, [classes, classes + 4])
    f, half = fishing(numbers, stock.life, catch, high)
    half = half if len(half) == classes else half[stock.life.group]
    alive = numbers * half
    vulnerable = stock.life.exposure @ alive
    alive *= half
    log_weight = np.zeros(len(f))
    if gradient_precision:
        log_weight += _normal(vulnerable / before - gradient, gradient_precision)
    if f_precision:
        log_weight += _normal(f - seen_f, f_precision)
    log_vulnerable = np.log(vulnerable) if stock.precision[t].any() else None
    for i in np.flatnonzero(stock.precision[t]):
        own, known = stock.precision[t, i], stock.precision[:t, i].sum()
        error = stock.log_index[t, i] - log_vulnerable - log_q[i]
        if known:
            log_weight += _normal(error, own * known / (own + known))
        log_q[i] += own / (own + known) * error
    before[:] = vulnerable
    new[:sexes], new[sexes:classes], new[classes:] = 0, alive[:-sexes], old[classes:]
    new[classes - sexes : classes] += alive[-sexes:]
    ssb = stock.output @ (numbers if stock.lag else new[:classes])
    curve = 4 * h * r0 * ssb / (r0 * (stock.unfished @ stock.output) * (1 - h) + (5 * h - 1) * ssb)
    new[:sexes] = curve / sexes * np.exp(sigma * (noise - stock.bias_correction * sigma / 2))
    return np.where(f >= low, log_weight, -np.inf)


def _normal(error: np.ndarray, precision: float) -> np.ndarray:
    return 0.5 * (np.log(precision / (2 * np.pi)) - precision * error**2)
