"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al. 2017).

BlackJAX's takes five times as long on a CPU, after compiling for a second for each number of tows.
"""

import math

import numpy as np
from scipy.special import logsumexp, softmax


def loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From an array by observation and draw: each one's log predictive density, and Pareto k."""
    ordered = -np.sort(-log_likelihood.astype(float), axis=1)  # so that the weights ascend
    log_weights = ordered[:, -1:] - ordered
    length = math.ceil(min(ordered.shape[1] / 5, 3 * math.sqrt(ordered.shape[1])))
    cutoff = np.exp(np.maximum(log_weights[:, -length - 1, None], -700))
    excess = np.exp(log_weights[:, -length:]) - cutoff
    spread = excess[:, length // 4] > 1e-12 * cutoff[:, 0]
    shape = np.where(excess[:, -1] > 0.5, np.inf, 0.0)  # where no tail can be fitted
    shape[spread], scale = _generalized_pareto(excess[spread])
    levels, k = (np.arange(length) + 0.5) / length, shape[spread, None]
    with np.errstate(over="ignore"):
        smooth = cutoff[spread] + scale[:, None] * np.expm1(-k * np.log1p(-levels)) / k
    log_weights[spread, -length:] = np.minimum(np.log(smooth), 0)
    return logsumexp(log_weights + ordered, 1) - logsumexp(log_weights, 1), shape


def _generalized_pareto(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale for each sorted row, by Zhang and Stephens (2009), with the usual prior."""
    n = x.shape[1]
    points = 30 + int(math.sqrt(n))
    offsets = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / x[:, -1] + offsets[:, None] / (3 * x[:, int(n / 4 + 0.5) - 1])
    shapes = np.array([np.log1p(-theta[:, None] * x).mean(1) for theta in grid])
    theta = np.sum(grid * softmax(n * (np.log(-grid / shapes) - shapes - 1), axis=0), 0)
    shape = np.log1p(-theta[:, None] * x).mean(1)
    return (n * shape + 5) / (n + 10), -shape / theta
