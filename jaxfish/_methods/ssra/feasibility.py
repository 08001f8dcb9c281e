"""Refusing a stock that cannot supply its catch, with the likely cause."""

import math

import numpy as np

from jaxfish._methods.ssra.problem import Problem
from jaxfish._runtime.errors import InputError
from jaxfish.inference._priors import Prior


def _largest_stock(problem: Problem) -> np.ndarray:
    """Unfished biomass by age and sex, from the top of the R0 prior."""
    biology = problem.data.biology
    mortality = np.asarray(biology.natural_mortality) * _quantile(problem, "m_multiplier", -3)
    numbers = (
        _quantile(problem, "r0", 4) * np.exp(mortality - mortality.cumsum(0)) / mortality.shape[1]
    )
    numbers[-1] /= -np.expm1(-mortality[-1])
    return numbers * np.asarray(biology.weight)


def _catch_in_biomass(problem: Problem) -> np.ndarray:
    """By year. Where a fleet counts its fish otherwise, about the least that it can have taken."""
    catch, at_age = np.asarray(problem.data.years.catch), problem.data.at_age
    if at_age is None:
        return catch.sum(1)
    counted, weight = np.where(at_age.in_numbers, 1, at_age.fleet_weight), np.asarray(at_age.weight)
    ratio = np.where(weight[:, None] > 0, weight[:, None] / np.maximum(counted, 1e-300), np.inf)
    return catch @ np.minimum(ratio.min((0, 2, 3)), 1)


def refuse_hopeless(problem: Problem) -> None:
    """Refuse, before compiling, catches that no plausible recruitment could supply.

    Over any span of years the catch is at most the stock at its start, plus each later cohort at
    its heaviest. Both are taken to be far luckier than any posterior would make them.
    """
    biomass, sigma = _largest_stock(problem), _quantile(problem, "sigma_r", 3)
    headroom = 3 * (
        5 * _quantile(problem, "steepness", 3) if problem.model.recruitment == "ricker" else 1
    )
    taken = np.r_[0, np.cumsum(_catch_in_biomass(problem))]
    span = np.maximum(np.subtract.outer(*[np.arange(len(taken))] * 2), 1)
    luck = np.exp(sigma**2 / 2 + 3 * sigma / (1 if problem.model.autocorrelated else np.sqrt(span)))
    supply = math.exp(3 * sigma) * biomass.sum() + headroom * luck * span * biomass.max(0).sum()
    hopeless = np.any(np.subtract.outer(taken, taken) > supply, 1)[1:]
    if hopeless.any():
        step = max(int(np.argmax(hopeless)), problem.model.lead_in - 1)
        raise impossible(problem, step, "no stock in the prior")


def impossible(problem: Problem, step: int, who: str, extra: str = "") -> InputError:
    """The error for a run that lost every particle at ``step``, or at the start if that is -1."""
    data, name = problem.data, problem.inputs.name
    if step < 0:
        (key,) = problem.inputs.config.starts()
        return InputError(
            f"{name}, key '{key}': {who} has such an equilibrium before {problem.years[0]} with F "
            "at most max_f. Check its value and units, and widen the R0 and steepness priors."
        )
    year, catch = problem.years[step], float(np.sum(data.years.catch[step]))
    biomass = _largest_stock(problem).sum()
    low = data.years.f_low[step]
    high = data.years.f_high[step]
    share = _catch_in_biomass(problem).max() / biomass
    causes = []
    if share > 0.3 or (low > 0 and share < 1e-3):
        causes.append(
            "Most likely catch and weight are in different units (tonnes against kg, say): the "
            f"largest catch is {share:.3g} times the unfished biomass at the top of the "
            "R0 prior. Give both in one unit, and R0 in fish."
        )
    if np.any(data.years.depletion_seen[step]):
        causes.append(f"The prior on depletion in {year} may not fit the catches: widen it.")
    if low > 0 or high < data.max_f:
        causes.append(f"The F bounds of {year} may be too narrow: widen model.f_bounds.")
    causes.append(
        f"The R0 prior may be too low{' or too high' if low > 0 else ''}: widen priors.r0, "
        "and check the units of catch and weight."
    )
    return InputError(
        f"{name}: {who} can supply the catch of {year} ({catch:.4g}) with F from {low:g} to "
        f"{high:g}. {' '.join(causes)}{extra}"
    )


def _quantile(problem: Problem, name: str, score: float) -> float:
    prior = problem.priors[name]
    return float(prior.at_score(score)) if isinstance(prior, Prior) else prior
