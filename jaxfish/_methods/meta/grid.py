"""Punt's model by quadrature, as pure functions that ``vmap`` can batch.

The ratio chi is cut into bins. A stock's likelihood is then a row of values by bin, a beta
distribution is a column of masses by bin, and all stocks against all (alpha, beta) is one matrix
product. Data sets of different sizes are padded, with ``present`` at zero.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from scipy.special import expit, log_expit, logit

from jaxfish._methods.meta.inputs import Stocks
from jaxfish.inference._priors import from_score
from jaxfish.inference._quadrature import Rule, find_box, gauss_legendre
from jaxfish.observations import _moments as moments

GRID = 24
_SEARCH_GRID = 12
_HYPER_GRID = 12
_HYPER_SEARCH_GRID = 6
_FLOOR = 1e-33  # of one stock's likelihood, against its best: within the range of float32
_GROUP = 4  # stocks whose likelihoods are multiplied before taking one slow logarithm


def _bin_edges() -> np.ndarray:
    """Logits: bins are at most 0.014 wide, and shrink toward both ends, where a beta can spike."""
    middle = logit(np.sin(np.linspace(0, np.pi / 2, 113)[1:-1]) ** 2)
    outer = np.cumsum([1.5, 2, 2.5, 3, 3, 3, 3, 3])
    return np.r_[middle[0] - outer[::-1], middle, middle[-1] + outer]


LOGIT_EDGES = _bin_edges()
EDGES = np.r_[0, expit(LOGIT_EDGES), 1]
CHI = (EDGES[1:] + EDGES[:-1]) / 2


class Fit(NamedTuple):
    log_evidence: Array
    rule: Rule  # over log(alpha / beta) and log(max(alpha, beta))
    weights: Array  # on the rule's grid
    unknown_stock: Array  # the posterior predictive mass, by bin
    each_stock: Array  # stock, bin
    rested: Array  # whether the grid found the posterior


def shapes(log_ratio: Any, log_largest: Any) -> tuple[Any, Any]:
    """Alpha and beta. In these coordinates both the ridge and the prior's bound are level."""
    xp = np if isinstance(log_ratio, np.ndarray) else jnp
    return xp.exp(log_largest + xp.minimum(log_ratio, 0)), xp.exp(
        log_largest - xp.maximum(log_ratio, 0)
    )


def bin_masses(alpha: Array, beta: Array) -> Array:
    """The beta distribution's mass in each bin, on a new last axis.

    On the logit scale its density is smooth, so two Gauss nodes a bin are enough.
    """
    alpha, beta, half = alpha[..., None], beta[..., None], np.diff(LOGIT_EDGES) / 2
    mode = alpha * jnp.log(alpha / (alpha + beta)) + beta * jnp.log(beta / (alpha + beta))

    def density(x: np.ndarray) -> Array:
        logs = (log_expit(side * x).astype(alpha.dtype) for side in (1, -1))
        return jnp.exp(alpha * next(logs) + beta * next(logs) - mode)

    nodes = (LOGIT_EDGES[1:] - half + side * half / np.sqrt(3) for side in (-1, 1))
    inner = (density(next(nodes)) + density(next(nodes))) * half.astype(alpha.dtype)
    ends = density(LOGIT_EDGES[:1]) / alpha, density(LOGIT_EDGES[-1:]) / beta
    masses = jnp.concatenate([ends[0], inner, ends[1]], -1)
    return masses / (masses @ jnp.ones(len(CHI), masses.dtype))[..., None]


def likelihoods(stocks: Stocks, most_years: int | None = None) -> tuple[Array, Array]:
    """By stock and bin, the likelihood scaled to peak near 1, and the log of all the scales."""
    dtype, largest = stocks.rate.dtype, jnp.max(stocks.r_max)
    by_kind = jax.vmap(partial(moments.environment, most_years=most_years), (0, 0, 0, None))(
        stocks.tau, stocks.rho, stocks.years, largest
    )
    coefficients, r_max = by_kind.astype(dtype)[stocks.kind, None], stocks.r_max[:, None]
    mean, variance = moments.moments(coefficients, largest, r_max, CHI.astype(dtype))
    # A likelihood narrower than a bin is widened to it, so that it cannot fall between midpoints.
    variance = jnp.maximum(
        variance + stocks.se[:, None] ** 2, (r_max * np.diff(EDGES).astype(dtype) / 2) ** 2
    )
    exponent = -0.5 * (stocks.rate[:, None] - mean) ** 2 / variance
    top = jnp.max(exponent, 1)
    values = jnp.exp(exponent - top[:, None]) * stocks.se[:, None] * lax.rsqrt(variance)
    scale = top - jnp.log(np.sqrt(2 * np.pi) * stocks.se)
    return jnp.where(stocks.present[:, None] > 0, values, 1), jnp.sum(
        scale * stocks.present, dtype=float
    )


def fit(stocks: Stocks, upper: Array, most_years: int | None = None) -> Fit:
    """The posterior, with alpha and beta each uniform from 0 to ``upper``."""
    by_bin, log_scale = likelihoods(stocks, most_years)
    count, dtype = len(by_bin), by_bin.dtype
    padded = jnp.pad(by_bin, ((0, -count % _GROUP), (0, 0)), constant_values=1)

    def evaluate(nodes: list[Array], searching: bool = False) -> tuple[Array, Array, Array]:
        """Float32 serves while ``searching`` for the box, at a third of the cost."""
        kind = jnp.float32 if searching else dtype
        alpha, beta = (x.ravel() for x in shapes(*jnp.meshgrid(*nodes, indexing="ij")))
        masses = bin_masses(alpha.astype(kind), beta.astype(kind))
        each = jnp.maximum(padded.astype(kind) @ masses.T, _FLOOR)
        a, b, c, d = jnp.split(each.astype(jnp.float64), _GROUP)
        logs = jnp.log(each).astype(jnp.float64) if searching else jnp.log(a * b * c * d)
        log_density = jnp.ones(len(logs)) @ logs + jnp.log(alpha * beta / upper**2)
        return log_density.reshape(len(nodes[0]), -1), masses, each

    top = jnp.log(upper).astype(float)
    limits = jnp.array([[-12.0, 12.0], [top - 10, top]])
    box, rested = find_box(lambda nodes: evaluate(nodes, searching=True)[0], limits, _SEARCH_GRID)
    rule = gauss_legendre(box, GRID)
    log_density, masses, each = evaluate(rule.nodes)
    log_evidence = logsumexp(log_density + rule.log_weights)
    weights = jnp.exp(log_density + rule.log_weights - log_evidence)
    weighted = weights.reshape(-1, 1).astype(dtype) * masses
    each_stock = by_bin * ((1 / each[:count]) @ weighted)
    each_stock /= each_stock.sum(1, keepdims=True)
    return Fit(log_evidence + log_scale, rule, weights, weighted.sum(0), each_stock, rested)


def fit_with_priors(
    stocks: Stocks, upper: Array, tables: dict[str, Array], most_years: int | None = None
) -> tuple[Rule, Array, Fit]:
    """``fit`` with ``tau``, ``rho`` or both shared by all stocks and given priors.

    Returns a rule over the priors' quantiles, its posterior weights, and the fit at each node, but
    with ``unknown_stock`` and ``each_stock`` averaged over the nodes.
    """
    names = sorted(tables)

    def fit_at(quantiles: Array) -> Fit:
        scores = jax.scipy.special.ndtri(quantiles).astype(stocks.rate.dtype)
        values = {
            n: jnp.full_like(stocks.tau, from_score(tables[n], s))
            for n, s in zip(names, scores, strict=True)
        }
        return fit(stocks._replace(**values), upper, most_years)

    def points(nodes: list[Array]) -> Array:
        return jnp.stack(jnp.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, len(names))

    def log_evidence(nodes: list[Array]) -> Array:
        values = lax.map(lambda point: fit_at(point).log_evidence, points(nodes))
        return values.reshape([len(axis) for axis in nodes])

    box, rested = find_box(log_evidence, jnp.array([[0.0, 1.0]] * len(names)), _HYPER_SEARCH_GRID)
    rule = gauss_legendre(box, _HYPER_GRID)

    def accumulate(carry: Any, node: tuple[Array, Array]) -> tuple[Any, Fit]:
        so_far, averages = carry
        one = fit_at(node[0])
        total = jnp.logaddexp(so_far, one.log_evidence + node[1])
        old = jnp.exp(so_far - total).astype(stocks.rate.dtype)
        averages = [old * x + (1 - old) * y for x, y in zip(averages, one[3:5], strict=True)]
        return (total, averages), one._replace(unknown_stock=old, each_stock=old)

    zeros = partial(jnp.zeros, dtype=stocks.rate.dtype)
    first = jnp.float64(-jnp.inf), [zeros(len(CHI)), zeros((len(stocks.rate), len(CHI)))]
    (total, averages), fits = lax.scan(
        accumulate, first, (points(rule.nodes), rule.log_weights.ravel())
    )
    weights = jnp.exp(fits.log_evidence.reshape(rule.log_weights.shape) + rule.log_weights - total)
    return (
        rule,
        weights,
        Fit(total, fits.rule, fits.weights, averages[0], averages[1], rested & fits.rested.all()),
    )


def percentiles(masses: Array, levels: Array) -> Array:
    """Quantiles of chi from masses by bin. Against logit(chi), a beta's log tails are straight."""
    tiny = jnp.finfo(masses.dtype).tiny

    def straightened(below: Array, above: Array) -> Array:
        return jnp.sign(below - above) * -jnp.log(2 * jnp.minimum(below, above) + tiny)

    at_edges = straightened(jnp.cumsum(masses)[:-1], jnp.cumsum(masses[::-1])[-2::-1])
    return jax.nn.sigmoid(jnp.interp(straightened(levels, 1 - levels), at_edges, LOGIT_EDGES))
