"""Effective sample sizes and R-hat, on the host. Draws have shape (chain, draw, ...).

An effective size here is the number of independent draws that would estimate the mean as well.
It is NaN for a quantity that does not vary.

R-hat and the ESS of long chains are tested equal to BlackJAX's. On 400 quantities of 8,000 draws on
a CPU, its R-hat takes 8 s against 0.2 here. Its ESS is as fast once compiled, but takes 1.3 s to
compile for each shape, and importing BlackJAX takes 0.6 s: together, as long as a whole warm
command.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

_FALSE_ALARM = 0.002


def varies(draws: np.ndarray) -> np.ndarray:
    """Which quantities differ between draws by more than rounding."""
    spread, size = np.ptp(draws, axis=(0, 1)), np.abs(draws).max(axis=(0, 1))
    return spread > (1e-5 if draws.dtype == np.float32 else 1e-9) * size


def autocorrelation_ess(draws: np.ndarray) -> np.ndarray:
    """For a few long chains: Geyer's initial monotone sequence, on chains split in half."""
    x = _split(_centered(draws))
    chains, length = x.shape[:2]
    means = x.mean(1, keepdims=True)
    power = np.abs(np.fft.rfft(x - means, 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(power.mean(0), axis=0)[: length - length % 2] / (length - 1)
    variance = covariance[0] * (length - 1) / length + means[:, 0].var(0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = 1 - (covariance[0] - covariance) / variance
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0))
    time = np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(chains * length))
    return np.where(varies(draws), chains * length / time, np.nan)


def many_chain_ess(draws: np.ndarray) -> np.ndarray:
    """For many short chains, from the spread of their means.

    Chains that never moved would give one draw each, though their starts are related. So those
    count for nothing, and the discount fades as chains forget their starts.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(varies(draws), spread_ess(_centered(draws)), np.nan)


def island_ess(draws: np.ndarray, islands: int) -> np.ndarray:
    """``many_chain_ess``, less for whatever disagreement between islands chance cannot explain."""
    size, x = many_chain_ess(draws), _centered(draws)
    means = x.reshape(islands, -1, *x.shape[2:]).mean(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        apart = means.var(0, ddof=1) / islands / x.var((0, 1))
        by_chance = chdtri(islands - 1, _FALSE_ALARM) / (islands - 1) / size
        return 1 / (1 / size + np.maximum(apart - by_chance, 0))


def spread_ess(draws: Any) -> Any:
    """The formula of ``many_chain_ess``, for NumPy's arrays or JAX's."""
    chains, length = draws.shape[:2]
    size = chains * draws.var(axis=(0, 1)) / draws.mean(1).var(0, ddof=1)
    return (size - chains**2 / size).clip(1, chains * length)


def family_ess(draws: np.ndarray, families: np.ndarray) -> np.ndarray:
    """For a particle filter, whose draws share ancestors (Chan and Lai 2013).

    The spread between families shrinks to nothing as one takes over, so the estimate is capped at
    the effective number of families.
    """
    x = _centered(draws).reshape(families.size, -1)
    _, family, sizes = np.unique(families, return_inverse=True, return_counts=True)
    sums = np.zeros((len(sizes), x.shape[1]))
    np.add.at(sums, family.ravel(), x)
    with np.errstate(invalid="ignore", divide="ignore"):
        size = np.fmin(len(x) * (x**2).sum(0) / (sums**2).sum(0), len(x) ** 2 / (sizes**2).sum())
    return np.where(varies(draws), size.reshape(draws.shape[2:]), np.nan)


def r_hat(draws: np.ndarray, groups: int | None = None) -> np.ndarray:
    """Rank-normalized split R-hat: the larger of those of the draws and of their folded form.

    With ``groups``, each run of chains is pooled into one.
    """
    halves, length = 2 * (groups or len(draws)), draws.shape[1] // 2
    flat = np.ascontiguousarray(_split(draws).reshape(2 * len(draws) * length, -1).T, np.float64)
    count = flat.shape[1]
    size, table = count // halves, ndtri((np.arange(2 * count + 1) / 2 + 0.125) / (count + 0.25))
    untied, sums = table[1::2].copy(), np.empty((len(flat), 2, halves + 1))

    def summed(ascending: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The normal scores of the ranks by half, and then the sum of all their squares."""
        scores = untied
        if not (distinct := ascending[1:] != ascending[:-1]).all():  # ties share a rank
            edges = np.flatnonzero(np.r_[True, distinct, True])
            scores = np.repeat(table[edges[:-1] + edges[1:]], np.diff(edges))
        return np.append(np.bincount(half, scores, halves), scores @ scores)

    for row, own in zip(flat, sums, strict=True):
        order = np.argsort(row)
        ascending, half = row[order], order // size
        folded = np.abs(ascending - (ascending[count // 2] + ascending[(count - 1) // 2]) / 2)
        merged = np.argsort(folded, kind="stable")  # which has only two runs to merge
        own[:] = summed(ascending, half), summed(folded[merged], half[merged])
    means = sums[..., :-1] / size
    within = (sums[..., -1] - size * (means**2).sum(-1)) / (count - halves)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.fmax(*(means.var(-1, ddof=1) / np.maximum(within, 0)).T)
    return np.where(varies(draws), np.sqrt(1 - 1 / size + ratio.reshape(draws.shape[2:])), np.nan)


def _centered(draws: np.ndarray) -> np.ndarray:
    return draws - draws.mean(axis=(0, 1), dtype=np.float64)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])
