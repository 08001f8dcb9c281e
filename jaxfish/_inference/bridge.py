"""The log evidence by bridge sampling (Meng and Wong 1996), with its Monte Carlo error."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def bridge(at_posterior: np.ndarray, at_guide: np.ndarray) -> tuple[float, float]:
    """Both arguments are logs of the unnormalized posterior's density over the guide's.

    ``at_posterior`` is taken along chains, of shape (chain, draw), and ``at_guide`` at independent
    draws from the guide. The result is NaN if none of those lands in the posterior's support.
    """
    posterior, guide = at_posterior.astype(float), at_guide.astype(float).ravel()
    if not np.isfinite(guide).any() or not np.isfinite(posterior).all():
        return np.nan, np.nan
    # Draws along a chain are correlated, so they count for about a third each.
    offset = np.log(posterior.size / 3 / guide.size)

    def terms(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(log_evidence - offset - posterior).mean(1), expit(
            guide + offset - log_evidence
        )

    def imbalance(log_evidence: float) -> float:
        chains, draws = terms(log_evidence)
        return float(np.exp(offset) * chains.mean() - draws.mean())

    finite = np.r_[posterior.ravel(), guide[np.isfinite(guide)]]
    estimate = brentq(imbalance, max(finite.min(), posterior.min() - 500) - 50, finite.max() + 50)
    variance = sum(x.var(ddof=1) / x.mean() ** 2 / len(x) for x in terms(estimate))
    return float(estimate), float(np.sqrt(variance))
