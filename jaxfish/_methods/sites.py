"""What the NumPyro models share: a config's priors as distributions, and named quantities."""

import math
import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from jaxfish._runtime.errors import Findings
from jaxfish.inference._priors import Prior, from_score, log_density


def parameter(name: str, prior: Prior | float) -> Array:
    """A sampled site, or a deterministic one if the parameter is fixed."""
    if isinstance(prior, Prior):
        return numpyro.sample(name, distribution(prior))
    return numpyro.deterministic(name, jnp.asarray(prior))


def record(quantities: Mapping[str, ArrayLike]) -> None:
    for name, value in quantities.items():
        numpyro.deterministic(name, value)


def pass_on(findings: Findings) -> None:
    """Stop for the readers' problems, and raise their warnings at the user's call."""
    findings.stop_if_any()
    findings.settle()
    for message in findings.warnings:
        warnings.warn(message, stacklevel=3)


def distribution(prior: Prior) -> dist.Distribution:
    low, high = prior.support
    match prior.family:
        case "uniform":
            return dist.Uniform(low, high)
        case "loguniform":
            return dist.LogUniform(low, high)
    return _Truncated(prior)


def stretched(base: dist.Distribution, low: float, high: float) -> dist.Distribution:
    """From the unit interval to another."""
    stretch = transforms.AffineTransform(low, high - low, domain=constraints.unit_interval)
    return dist.TransformedDistribution(base, stretch)


class Flat(dist.Uniform):
    """Uniform on a wide interval about zero, near which a sampler starts."""

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return _Range(self.low, self.high, 4 / (self.high - self.low))


class _Truncated(dist.Distribution):
    """A ``Prior`` as a distribution. NumPyro itself truncates only symmetric families."""

    pytree_aux_fields = ("prior",)

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        low, high = self.prior.support
        if math.isfinite(high):
            return constraints.interval(low, high)
        return _Above(low, float(self.prior.at_score(0.0)) - low)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return from_score(jnp.asarray(self.prior.table()), jax.random.normal(key, sample_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        density, outside = log_density(
            self.prior.family, self.prior.constants(), jnp.asarray(value)
        )
        return jnp.where(outside > 0, -jnp.inf, density)


# NumPyro starts a chain near zero on an unconstrained scale. These put that at a sensible value: by
# default, an R0 would start at about one fish.
class _Above(constraints.greater_than):
    def __init__(self, low: float, typical: float = 1.0) -> None:
        super().__init__(low)
        self.typical = typical

    def tree_flatten(self) -> tuple[tuple[float, ...], tuple[tuple[str, ...], dict[str, float]]]:
        return (self.lower_bound, self.typical), (("lower_bound", "typical"), {})


class _Range(constraints.interval):
    def __init__(self, low: float, high: float, slope: float) -> None:
        super().__init__(low, high)
        self.slope = slope

    def tree_flatten(self) -> tuple[tuple[float, ...], tuple[tuple[str, ...], dict[str, float]]]:
        return (self.lower_bound, self.upper_bound, self.slope), (
            ("lower_bound", "upper_bound", "slope"),
            {},
        )


@dist.biject_to.register(_Above)
def _to_above(limits: _Above) -> transforms.Transform:
    scale = transforms.AffineTransform(
        limits.lower_bound, limits.typical, domain=constraints.positive
    )
    return transforms.ComposeTransform([transforms.ExpTransform(), scale])


@dist.biject_to.register(_Range)
def _to_range(limits: _Range) -> transforms.Transform:
    usual = dist.biject_to(constraints.interval(limits.lower_bound, limits.upper_bound))
    return transforms.ComposeTransform([transforms.AffineTransform(0.0, limits.slope), usual])
