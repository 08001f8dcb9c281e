"""Age and length compositions: Dirichlet-multinomial in its linear form, or multinomial.

Counts are the sample size times the observed shares, and need not be whole. A ``theta`` of None
stands for the multinomial.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import betaln, ndtri, xlogy

from jaxfish._cpu.gamma import log_rising
from jaxfish._cpu.rows import total

SMALL = 1e-4  # added to each expected share, so that a stray fish is never impossible

Samples = Float[Array, "*sample bin"]


def shares_of(numbers: Samples) -> Samples:
    return (numbers / numbers.sum(-1, keepdims=True) + SMALL) / (1 + numbers.shape[-1] * SMALL)


def layouts(widths: Sequence[int]) -> list[slice]:
    """The bins of each of a source's layouts, which lie side by side."""
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]


def sample_sizes(
    counts: Float[Array | np.ndarray, "*sample bin"], widths: Sequence[int]
) -> Float[Array, "*sample layout"]:
    """From NumPy's arrays or JAX's."""
    return counts.__array_namespace__().stack([counts[..., x].sum(-1) for x in layouts(widths)], -1)


def simulate_source(
    key: PRNGKeyArray,
    expected: Samples,
    sizes: Float[Array, "*sample layout"],
    widths: Sequence[int],
    theta: Array | None,
) -> Samples:
    """Counts in every layout, from the numbers that are expected in each bin."""
    keys = [key, *(jax.random.fold_in(key, k) for k in range(1, len(widths)))]
    counts = [
        simulate(keys[k], shares_of(expected[..., bins]), sizes[..., k], theta)
        for k, bins in enumerate(layouts(widths))
    ]
    return jnp.concatenate(counts, -1)


def concentrations(shares: Samples, size: Float[Array, "*sample"], theta: Array) -> Samples:
    return theta * jnp.where(size > 0, size, 1)[..., None] * shares


def log_kernel(
    counts: Sequence[Samples], shares: Sequence[Samples], thetas: Sequence[Array | None]
) -> Float[Array, ""]:
    """The log density of some sources, without ``log_coefficient``. No counts add nothing."""
    dirichlet = [theta for theta in thetas if theta is not None]
    if not dirichlet:
        return total(jnp.sum(n * jnp.log(p)) for n, p in zip(counts, shares, strict=True))
    sizes = [n.sum(-1) for n in counts]
    cells = list(map(concentrations, shares, sizes, dirichlet))
    wholes = [
        concentrations(jnp.ones_like(n[..., None]), n, x)
        for n, x in zip(sizes, dirichlet, strict=True)
    ]
    # In one array, the long formula is compiled once.
    alpha, n = (
        jnp.concatenate([x.ravel() for x in parts])
        for parts in ([*cells, *wholes], [*counts, *sizes])
    )
    in_cells = np.arange(len(n)) < sum(x.size for x in cells)
    return log_rising(alpha, n) @ np.where(in_cells, 1, -1).astype(alpha.dtype)


def log_coefficient(counts: Samples) -> Float[Array, "*sample"]:
    return gammaln(counts.sum(-1) + 1) - gammaln(counts + 1).sum(-1)


def effective_size(size: np.ndarray, theta: np.ndarray | float | None) -> np.ndarray:
    """That of a multinomial sample whose shares vary as much."""
    return size if theta is None else (1 + theta * size) / (1 + theta)


def simulate(
    key: PRNGKeyArray, shares: Samples, size: Float[Array, "*sample"], theta: Array | None
) -> Samples:
    """Whole counts. A size that is not whole is rounded up."""
    first, second = jax.random.split(key)
    size = jnp.ceil(size - 1e-3)
    if theta is not None:
        shares = jax.random.dirichlet(
            first, concentrations(shares, size, theta), dtype=shares.dtype
        )
    return jax.random.multinomial(second, size, shares, dtype=shares.dtype)


def one_step_residuals(
    rng: np.random.Generator,
    counts: Float[np.ndarray, "sample bin"],
    shares: Float[np.ndarray, "sample bin"],
    theta: float | None,
) -> Float[np.ndarray, "sample bin"]:
    """Randomized quantile residuals of each bin, given those before it.

    They are standard normal if the model is right. Counts are rounded at random, keeping their sum.
    A bin has none once every fish is accounted for, as the last always has.
    """
    size = np.ceil(counts.sum(1, keepdims=True) - 1e-3)
    reached = counts.cumsum(1) / counts.sum(1, keepdims=True) * size
    whole = np.diff(np.floor(reached.round(6) + rng.random(size.shape)), prepend=0)
    left = size - whole.cumsum(1) + whole
    rest = np.maximum(shares[:, ::-1].cumsum(1)[:, ::-1] - shares, 1e-300)
    up_to, at = _chances(whole, left, shares, rest, None if theta is None else theta * size)
    level = up_to - rng.random(whole.shape) * at
    told = (left > 0) & (np.arange(counts.shape[1]) < counts.shape[1] - 1)
    return np.where(told, ndtri(level.clip(1e-12, 1 - 1e-12)), np.nan)


def _chances(
    counts: np.ndarray,
    left: np.ndarray,
    own: np.ndarray,
    rest: np.ndarray,
    scale: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Of at most and of just so many, under a binomial, or with a ``scale`` a beta-binomial.

    ``scipy.stats`` has these, but importing it takes a tenth of a quick fit's whole command.
    """
    lengths = counts.astype(int).ravel() + 1
    ends = lengths.cumsum()
    k = np.arange(ends[-1]) - (ends - lengths).repeat(lengths)
    n, a, b, c = (
        np.broadcast_to(x, counts.shape).repeat(lengths)
        for x in (left, own, rest, 1 if scale is None else scale)
    )
    logs = -np.log1p(n) - betaln(k + 1, n - k + 1)
    if scale is None:
        logs += xlogy(k, a / (a + b)) + xlogy(n - k, b / (a + b))
    else:
        logs += betaln(k + c * a, n - k + c * b) - betaln(c * a, c * b)
    each = np.exp(logs)
    up_to = np.add.reduceat(each, ends - lengths)
    return up_to.reshape(counts.shape), each[ends - 1].reshape(counts.shape)
