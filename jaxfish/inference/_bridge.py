"""The log evidence by bridge sampling (Meng and Wong 1996), with its Monte Carlo error."""

import numpy as np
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

    low, high = posterior.min() - 100, max(posterior.max(), guide.max()) + 100
    while high - low > 1e-6 * (1 + 1e-6 * abs(high)):
        estimate = 0.5 * (low + high)
        chains, draws = terms(estimate)
        too_high = np.exp(offset) * chains.mean() > draws.mean()
        low, high = (low, estimate) if too_high else (estimate, high)
    variance = sum(x.var(ddof=1) / x.mean() ** 2 / len(x) for x in terms(estimate))
    return float(estimate), float(np.sqrt(variance))
