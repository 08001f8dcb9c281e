"""The formulas of each kind of data, in NumPyro's form."""

from collections.abc import Mapping
from typing import get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, Normal, constraints

from jaxfish._runtime.errors import choose
from jaxfish.observations import _composition, _delta, _estimates, _index


class Index(Distribution):
    """The years of a relative index: lognormal about an unknown catchability times ``abundance``.

    The catchability has a flat prior on its log, and is integrated out of ``log_prob``. Since that
    leaves no scale, draws and the ``mean`` use ``catchability``. The variance of the log is
    ``se_log**2 + extra_sd**2``.
    """

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("abundance", "variance_of_log", "catchability")

    def __init__(
        self,
        abundance: Float[ArrayLike, "*batch year"],
        se_log: Float[ArrayLike, "*#batch #year"],
        extra_sd: ArrayLike = 0.0,
        catchability: ArrayLike = 1.0,
    ) -> None:
        variance = jnp.square(jnp.asarray(se_log)) + jnp.square(extra_sd)
        self.abundance, self.variance_of_log = jnp.broadcast_arrays(
            jnp.asarray(abundance), variance
        )
        self.catchability = catchability
        super().__init__(self.abundance.shape[:-1], self.abundance.shape[-1:])

    @property
    def mean(self) -> Array:
        return self.catchability * self.abundance * jnp.exp(self.variance_of_log / 2)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        log_median = jnp.log(self.catchability * self.abundance)
        return jnp.exp(_estimates.simulate(noise, log_median, 1 / self.variance_of_log))

    def log_prob(self, value: ArrayLike) -> Array:
        logs = jnp.log(jnp.asarray(value))
        residuals = logs - jnp.log(self.abundance)
        return _index.log_density(residuals, self.variance_of_log) - logs.sum(-1)


class Composition(Distribution):
    """A sample's counts by age or length: ``sample_size`` times its shares, and maybe not whole.

    ``expected`` is in any unit, such as catch at age. A small constant is added to each share. With
    a ``theta`` it is Dirichlet-multinomial, with concentrations of ``theta * sample_size *
    shares``, and else multinomial.
    """

    support = constraints.independent(constraints.nonnegative, 1)
    pytree_data_fields = ("shares", "sample_size", "theta")

    def __init__(
        self,
        expected: Float[ArrayLike, "*batch bin"],
        sample_size: Float[ArrayLike, "*#batch"],
        theta: ArrayLike | None = None,
    ) -> None:
        self.shares = _composition.shares_of(jnp.asarray(expected))
        self.sample_size = jnp.broadcast_to(sample_size, self.shares.shape[:-1]).astype(
            self.shares.dtype
        )
        self.theta = None if theta is None else jnp.asarray(theta, self.shares.dtype)
        super().__init__(self.shares.shape[:-1], self.shares.shape[-1:])

    @property
    def mean(self) -> Array:
        return self.sample_size[..., None] * self.shares

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shares = jnp.broadcast_to(self.shares, self.shape(sample_shape))
        return _composition.simulate(
            key, shares, jnp.broadcast_to(self.sample_size, shares.shape[:-1]), self.theta
        )

    def log_prob(self, value: ArrayLike) -> Array:
        def one(counts: Array, shares: Array) -> Array:
            return _composition.log_kernel([counts], [shares], [self.theta])

        counts = jnp.asarray(value, self.shares.dtype)
        return jnp.vectorize(one, signature="(n),(n)->()")(
            counts, self.shares
        ) + _composition.log_coefficient(counts)


class Delta(Distribution):
    """A tow's catch: zero, or with log odds ``logit`` a positive amount of mean ``exp(log_mean)``.

    That amount has a CV of ``cv``, and its ``family`` may also be "lognormal" or
    "inverse_gaussian". Its log density counts ``weight`` times, as if the CV were over the root of
    that. ``extreme`` adds a component of extraordinary catches: give their ``extreme_share``, the
    ``extreme_ratio`` of their mean, and their ``extreme_cv``.
    """

    support = constraints.nonnegative
    pytree_data_fields = ("logit", "log_mean", "scalars", "weight")
    pytree_aux_fields = ("family",)

    def __init__(
        self,
        logit: ArrayLike,
        log_mean: ArrayLike,
        cv: ArrayLike,
        family: _delta.Family = "gamma",
        *,
        weight: ArrayLike = 1.0,
        extreme: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        choose("family", family, get_args(_delta.Family))
        given = (jnp.asarray(x, jnp.result_type(float, x)) for x in (logit, log_mean, cv, weight))
        self.logit, self.log_mean, _, self.weight = jnp.broadcast_arrays(*given)
        self.family = family
        self.scalars = {
            k: jnp.asarray(x) * 1.0 for k, x in {"catch_cv": cv, **(extreme or {})}.items()
        }
        super().__init__(self.logit.shape)

    @property
    def mean(self) -> Array:
        return _delta.expected([self.logit, self.log_mean], self.scalars)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        predictors = [
            jnp.broadcast_to(x, self.shape(sample_shape)) for x in (self.logit, self.log_mean)
        ]
        return _delta.simulate(key, predictors, self.scalars, self.family, self.weight)

    def log_prob(self, value: ArrayLike) -> Array:
        sums = _delta.tow_sums(jnp.asarray(value, self.logit.dtype))
        return _delta.log_likelihood(
            sums, [self.logit, self.log_mean], self.scalars, self.family, self.weight
        )


def gradients(biomass: Float[ArrayLike, " year"], se: Float[ArrayLike, " #year-1"]) -> Normal:
    """Estimates of each later year's ``biomass`` over that of the year before."""
    return Normal(_estimates.predicted_gradients(jnp.asarray(biomass)), se)


def mortality(z: Float[ArrayLike, "year age sex"], se: Float[ArrayLike, " #year"]) -> Normal:
    """Yearly estimates of total mortality, as the mean of ``z`` over the ages given."""
    return Normal(jnp.asarray(z).mean((-2, -1)), se)
