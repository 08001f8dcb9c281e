"""The record that a stock model returns."""

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfish.dynamics._population import Biology, Scalar, Stock, Year


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """What a stock model returns: its years, and what a forecast needs.

    ``jaxfish.fit`` takes any NumPyro function that returns one.

    Attributes:
        first_year: The calendar year of the first of ``years``.
        stock: The one that was given to ``project``. It sets the recruitment curve and depletion.
        years: As ``project`` returns them. A draw that has not ``solved`` every year is ruled out.
        deviations: Each year's log recruits over those of the curve.
        sigma_r: The SD of future deviations.
        bias_correction: Whether their mean is ``-sigma_r**2 / 2``, and not zero.
        autocorrelation: Of future deviations, from one year to the next.
        biology: The one that was given to ``project``, if it changes by year.
        reference_years: True in the years whose mean biology, selectivity and mix of fleets hold
            for reference points and forecasts. By default that is the last year alone.
        fleets: Their names. One fleet needs none.
        max_f: The highest F of a reference point or a forecast.
        survival_sd: The process error of future years, by age and shock. The log of each age's
            survivors changes by its row times a standard normal for each shock.
    """

    first_year: int = field(metadata={"static": True})
    stock: Stock
    years: Year
    deviations: Float[Array, " year"]
    _: KW_ONLY
    sigma_r: ArrayLike
    bias_correction: ArrayLike
    autocorrelation: ArrayLike | None = None
    biology: Biology | None = None
    reference_years: Bool[ArrayLike, " year"] | None = None
    fleets: tuple[str, ...] = field(default=(), metadata={"static": True})
    max_f: ArrayLike = 3.0
    survival_sd: Float[ArrayLike, "age shock"] | None = None
    # So many years are run before ``first_year``, and are not reported.
    _spin_up: int = field(default=0, metadata={"static": True})
    # The row of the last real year, if idle ones follow it to keep a program's shapes.
    _last_row: Int[ArrayLike, ""] | None = None
    # The log of the survivors before the first year over those of an equilibrium, by age.
    _initial_deviations: Float[Array, " age"] | None = None
    # What holds in a forecast, if that is not the mean of the reference years.
    _future: Biology | None = None
    _future_shares: Float[Array, " fleet"] | None = None  # of F


class Variability(NamedTuple):
    """How recruits vary about their curve, and survivors about theirs."""

    sigma_r: Scalar
    bias_correction: Scalar  # 0 or 1
    autocorrelation: Scalar | None = None
    survival_sd: Float[Array, "age shock *#draws"] | None = None

    def moments(self, previous: Scalar | None = None) -> tuple[Scalar, Scalar]:
        """The mean and SD of a year's deviation, given the one before."""
        mean, sd = -0.5 * self.bias_correction * self.sigma_r**2, self.sigma_r
        if (rho := self.autocorrelation) is None or previous is None:
            return mean, sd
        return mean + rho * (previous - mean), sd * jnp.sqrt(1 - rho**2)


def biology_by_year(history: History, every_year: bool = False) -> Biology:
    """Each array has a first axis of years. Unless ``every_year``, it is 1 if nothing changes."""
    least = len(history.years.ssb) if every_year else 1

    def complete(own: ArrayLike | None, usual: Array | None) -> Array | None:
        if usual is None:
            return None
        array = usual if own is None else jnp.asarray(own, usual.dtype)
        return jnp.broadcast_to(array, jnp.broadcast_shapes(array.shape, (least, *usual.shape)))

    usual = history.stock.biology
    return Biology._make(map(complete, history.biology or [None] * len(usual), usual))


def mean_biology(biology: Biology, shares: Float[Array, " year"]) -> Biology:
    """Over the years, each with its share."""
    return jax.tree.map(lambda x: x[0] if len(x) == 1 else jnp.tensordot(shares, x, 1), biology)


def reference_shares(history: History) -> Float[Array, " year"]:
    """Each year's share in what holds for the future."""
    count, chosen = len(history.years.ssb), history.reference_years
    flags = jnp.arange(count) == count - 1 if chosen is None else chosen
    shares = jnp.asarray(flags, history.years.ssb.dtype)
    return shares / shares.sum()
