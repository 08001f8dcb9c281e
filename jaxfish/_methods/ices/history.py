"""A draw in the terms of ``dynamics``, for the workflows that know no particular model.

Its F is the mean over the ages of ``fbarRange``. Its curve is for forecasts and reference points:
the model's own if that is Ricker's, Beverton and Holt's or a hockey stick, and otherwise a hockey
stick that bends at the least SSB, with autocorrelated deviations.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._methods.ices import design as kinds
from jaxfish._methods.ices import recruitment
from jaxfish._methods.ices.design import ByAge, Design, Fleet
from jaxfish._methods.ices.observing import Observed
from jaxfish._methods.ices.population import Population
from jaxfish._workflows.contract import Surveyed
from jaxfish._workflows.sites import Prediction
from jaxfish.dynamics._history import mean_biology
from jaxfish.dynamics._population import Recruitment, recruits_from

RECENT = 3  # years, whose mean biology and selectivity hold in the future
MAX_F = 3.0
OWN_CURVES = (recruitment.RICKER, recruitment.BEVERTON_HOLT, recruitment.HOCKEY_STICK)
_MOST_AUTOCORRELATION = 0.9
_BARELY = 1.01  # times replacement, as the least slope of a curve
_FARTHEST = 10  # times the largest SSB, by which a curve has to bend
_TRACE = 1e-9


def curve_kind(design: Design) -> Recruitment:
    own: dict[int, Recruitment] = {
        recruitment.RICKER: "ricker",
        recruitment.BEVERTON_HOLT: "beverton_holt",
    }
    return own.get(design.curve, "hockey_stick")


def history_of(own: Population) -> dynamics.History:
    design, biology = own.design, _biology(own)
    recent = np.arange(design.years) >= design.years - RECENT
    future = mean_biology(biology, jnp.asarray(recent / RECENT, own.z.dtype))
    stock, sigma_r = _stock(own, future)
    recruits, caught = jnp.exp(own.log_n[0]), _by_year(design, own.caught)[:, None]
    deviations, rho = jnp.log(recruits / recruits_from(stock, own.parents)), None
    if design.curve not in OWN_CURVES:
        centered = deviations - deviations.mean()
        rho = jnp.clip(
            centered[1:] @ centered[:-1] / (centered @ centered), 0, _MOST_AUTOCORRELATION
        )
    years = dynamics.Year(
        _by_year(design, jnp.exp(own.log_n), _TRACE),
        own.mean_f[:, None],
        _by_year(design, own.z, 1),
        caught,
        jnp.sum(own.caught * own.biology.catch_weight, 0)[:, None],
        recruits,
        own.ssb,
        jnp.ones(design.years, bool),
    )
    entered = np.arange(len(future.weight)).clip(max=design.ages - 2)
    return dynamics.History(
        0,
        stock,
        years,
        deviations,
        sigma_r=sigma_r,
        bias_correction=True,
        autocorrelation=rho,
        biology=biology,
        reference_years=recent,
        max_f=MAX_F,
        survival_sd=jnp.diag(jnp.exp(own[design.n_sd[1:]]))[entered],
    )


def predicted(surveys: list[Observed]) -> dict[str, Prediction]:
    """Of each survey's sum over the ages that it has in a year."""
    return {x.fleet.site: _summed(x) for x in surveys}


def is_abundance(fleet: Fleet) -> bool:
    """Whether it counts or weighs the fish, so that a closed loop can carry it on."""
    return fleet.time is not None and fleet.follows in (
        None,
        kinds.SSB,
        kinds.BIOMASS,
        kinds.NUMBERS,
    )


def surveyed(surveys: list[Observed]) -> dict[str, Surveyed]:
    """Each with the catchabilities of the last year that it has."""

    def of(own: Observed) -> Surveyed:
        stock, fleet = own.stock, own.fleet
        assert fleet.time is not None
        alive, weight = jnp.exp(stock.log_n - fleet.time * stock.z), stock.biology.weight
        whole = {kinds.SSB: weight * stock.biology.maturity, kinds.BIOMASS: weight}
        counted = whole.get(fleet.follows, 1 + 0 * weight)  # type: ignore[arg-type]
        if fleet.follows is None:
            (first, end), ages = fleet.ages, np.arange(len(weight))
            ages = ages.clip(max=end - 1) if fleet.plus_group else ages
            members = 1.0 * (ages == np.arange(first, end)[:, None])
            rates = jnp.exp(own.predicted[:, -1]) / (members @ alive[:, fleet.years[1] - 1])
            counted *= (rates @ members)[:, None]
        variance = _summed(own).variance
        assert variance is not None
        last = _by_year(stock.design, counted)[-1]
        return Surveyed(last, jnp.sum(counted * alive, 0), jnp.sqrt(variance.mean()))

    return {x.fleet.site: of(x) for x in surveys if is_abundance(x.fleet)}


def _summed(own: Observed) -> Prediction:
    seen = jnp.where(own.cells.seen.any(0), own.cells.seen, 1)
    parts = seen * jnp.exp(own.predicted)
    spreads = parts / parts.sum(0) * jnp.exp(own.log_sd)
    return Prediction(parts.sum(0), jnp.sum(spreads * (own.correlation @ spreads), 0))


def _by_year(design: Design, x: ByAge, beyond: float = 0) -> Float[Array, "year age sex"]:
    """Without a plus group, there is one more age, in which a fish counts for nothing."""
    return jnp.pad(x.T, ((0, 0), (0, int(not design.plus_group))), constant_values=beyond)[
        ..., None
    ]


def _biology(own: Population) -> dynamics.Biology:
    design, stated = own.design, own.biology
    output = (
        stated.maturity * stated.weight * (design.first_age + np.arange(design.ages) > 0)[:, None]
    )
    output *= jnp.exp((design.spawning_time - stated.m_before) * stated.mortality)
    life = (_by_year(design, *x) for x in ((stated.mortality, 1), (stated.weight,), (output,)))
    fleet = (_by_year(design, x)[:, None] for x in (own.f / own.mean_f, stated.catch_weight))
    return dynamics.Biology(*life, *fleet)


def _stock(own: Population, future: dynamics.Biology) -> tuple[dynamics.Stock, Array]:
    """With the SD of log recruits. The curve is of their mean, where SAM's is of their median."""
    design, parameters = own.design, own[own.design.curve_indices]
    unit = dynamics.unfished_stock(
        future, 1.0, 1.0, first_age=design.first_age, spawning_time=design.spawning_time
    )
    per_recruit, sd = unit.ssb0, jnp.exp(own[design.n_sd[:1]][0])
    if design.curve not in OWN_CURVES:
        parameters, sd = (
            jnp.stack([own.log_n[0].mean(), jnp.log(own.ssb.min())]),
            own.log_n[0].std(),
        )
    first, second = jax.tree.map(jnp.exp, (parameters[0] + sd**2 / 2, parameters[1]))
    if curve_kind(design) == "hockey_stick":  # the data cannot place a bend beyond them
        first *= jnp.minimum(own.ssb.max() / second, 1)
        second = jnp.clip(second, own.ssb.min(), own.ssb.max())
    else:
        second = jnp.maximum(second, 1 / (_FARTHEST * own.ssb.max()))
    slope = jnp.maximum(first * per_recruit, _BARELY)
    if design.curve == recruitment.RICKER:
        ssb0, steepness = jnp.log(slope) / second, 0.2 * slope**0.8
    elif design.curve == recruitment.BEVERTON_HOLT:
        ssb0, steepness = (slope - 1) / second, slope / (4 + slope)
    else:
        ssb0 = jnp.maximum(first * per_recruit, _BARELY * second)
        steepness = 0.2 * ssb0 / second
    curve = {"r0": ssb0 / per_recruit, "ssb0": ssb0, "steepness": steepness}
    return replace(unit, recruitment=curve_kind(design), **curve), sd  # type: ignore[arg-type]
