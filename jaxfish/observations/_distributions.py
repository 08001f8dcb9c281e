"""The formulas of each kind of data, in NumPyro's form."""

import copy
from collections.abc import Mapping
from typing import get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, Normal, constraints

from jaxfish import dynamics
from jaxfish._runtime.errors import choose
from jaxfish.observations import _composition, _delta, _estimates, _index


class Index(Distribution):
    """The years of a relative index: lognormal about an unknown catchability times ``abundance``.

    The catchability has a flat prior on its log, and is integrated out of ``log_prob``. Since that
    leaves no scale, draws and the ``mean`` use ``catchability``. The variance of the log is
    ``se_log**2 + extra_sd**2``.

    A mask with an axis of years, from ``mask`` or NumPyro's handler, leaves those years out
    whatever their values. One that has the shape of the batch leaves out whole indices.
    """

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("abundance", "variance_of_log", "catchability", "_seen")
    _counts: tuple[Array, float] | None = None  # the last year's weights and the time, if known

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
        self._se_log = se_log
        self.catchability, self._seen = catchability, jnp.ones(self.abundance.shape, bool)
        super().__init__(self.abundance.shape[:-1], self.abundance.shape[-1:])

    @classmethod
    def of(
        cls,
        years: dynamics.Year,
        weights: Float[ArrayLike, "*#year #age #sex"],
        se_log: Float[ArrayLike, " #year"],
        extra_sd: ArrayLike = 0.0,
        time: float = 0.5,
    ) -> "Index":
        """Of ``dynamics.abundance(years, weights, time)``, which a closed loop can carry on."""
        index = cls(dynamics.abundance(years, weights, time), se_log, extra_sd)
        by_age = jnp.asarray(weights)
        by_age = by_age[:, None] if by_age.ndim == 1 else by_age
        index._counts = jnp.broadcast_to(by_age, years.numbers.shape)[-1], float(time)
        return index

    @property
    def mean(self) -> Array:
        return self.catchability * self.abundance * jnp.exp(self.variance_of_log / 2)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        log_median = jnp.log(self.catchability * self.abundance)
        return jnp.exp(_estimates.simulate(noise, log_median, 1 / self.variance_of_log))

    def log_prob(self, value: ArrayLike) -> Array:
        observed, abundance, variance = (
            jnp.where(self._seen, x, 1.0) for x in (value, self.abundance, self.variance_of_log)
        )
        logs, seen = jnp.log(observed), self._seen.astype(variance.dtype)
        return _index.log_density(logs - jnp.log(abundance), variance, seen) - logs.sum(-1)

    def mask(self, mask: ArrayLike) -> Distribution:
        if not _is_over_the_event(self, mask):
            return super().mask(mask)  # type: ignore[arg-type]
        masked = copy.copy(self)
        masked._seen = self._seen & jnp.asarray(mask, bool)
        Distribution.__init__(masked, masked._seen.shape[:-1], self.event_shape)
        return masked


class Composition(Distribution):
    """A sample by age or length, in counts or proportions, which are scaled to ``sample_size``.

    ``expected`` is in any unit, such as catch at age. A small constant is added to each share. With
    a ``theta`` it is Dirichlet-multinomial, with concentrations of ``theta * sample_size *
    shares``, and else multinomial. A sample without fish, or of size 0, adds nothing. Where nothing
    is expected, as of a closed fleet, the shares are equal.
    """

    support = constraints.independent(constraints.nonnegative, 1)
    pytree_data_fields = ("shares", "sample_size", "theta")

    def __init__(
        self,
        expected: Float[ArrayLike, "*batch bin"],
        sample_size: Float[ArrayLike, "*#batch"],
        theta: ArrayLike | None = None,
    ) -> None:
        numbers = jnp.asarray(expected)
        closed = numbers.sum(-1, keepdims=True) == 0
        self.shares = _composition.shares_of(jnp.where(closed, 1, numbers))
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

        counts = self._as_counts(jnp.asarray(value, self.shares.dtype))
        kernel = jnp.vectorize(one, signature="(n),(n)->()")(counts, self.shares)
        return kernel + _composition.log_coefficient(counts)

    def _as_counts(self, value: Array) -> Array:
        fish = value.sum(-1, keepdims=True)
        return value * self.sample_size[..., None] / jnp.where(fish > 0, fish, 1)

    def mask(self, mask: ArrayLike) -> Distribution:
        if _is_over_the_event(self, mask):
            raise ValueError(
                "A mask leaves out whole samples, not bins. Add up those bins instead."
            )
        return super().mask(mask)  # type: ignore[arg-type]


class Counts(Composition):
    """For values that add up to their sample sizes already, which saves each gradient the sums."""

    def _as_counts(self, value: Array) -> Array:
        return value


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
        arrays = (jnp.asarray(x, jnp.result_type(float, x)) for x in (logit, log_mean, cv, weight))
        self.logit, self.log_mean, _, self.weight = jnp.broadcast_arrays(*arrays)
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


def _is_over_the_event(distribution: Distribution, mask: ArrayLike) -> bool:
    """NumPyro would take such a mask for more batches, and count the whole once for each."""
    shape, batch = jnp.shape(mask), distribution.batch_shape
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    fits_batch = len(shape) <= len(batch) and all(own in (1, other) for own, other in pairs)
    return shape[-1:] == distribution.event_shape and not fits_batch


def gradients(biomass: Float[ArrayLike, " year"], se: Float[ArrayLike, " #year-1"]) -> Normal:
    """Estimates of each later year's ``biomass`` over that of the year before."""
    return Normal(_estimates.predicted_gradients(jnp.asarray(biomass)), se)


def mortality(z: Float[ArrayLike, "year age sex"], se: Float[ArrayLike, " #year"]) -> Normal:
    """Yearly estimates of total mortality, as the mean of ``z`` over the ages given."""
    return Normal(jnp.asarray(z).mean((-2, -1)), se)
