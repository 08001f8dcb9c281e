"""What either sampler hands on, and the messages for a stock that cannot exist."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxfish._errors import InputError
from jaxfish._inference.priors import Prior
from jaxfish._ssra.problem import Problem


@dataclass(frozen=True)
class Sample:
    """Equally weighted draws. Arrays have shape (chain, draw, ...)."""

    values: np.ndarray  # the parameters' scores, then the innovations
    history: Any  # a History
    ess: Callable[[np.ndarray], np.ndarray]
    r_hat: Callable[[np.ndarray], np.ndarray]
    log_evidence: float
    log_evidence_error: float
    details: dict[str, Any]


def as_chains(pieces: list[list[Any]]) -> Any:
    """Join trees by [draw][island], with particles last, into one of shape (chain, draw, ...)."""
    by_draw = [jax.tree.map(lambda *x: np.concatenate(x, -1), *islands) for islands in pieces]
    return jax.tree.map(lambda *x: np.moveaxis(np.stack(x), -1, 0), *by_draw)


def status_draws(history: Any) -> dict[str, np.ndarray]:
    """The quantities whose precision decides whether a run has converged."""
    draws = {name: history.parameters[name] for name in ("r0", "steepness", "sigma_r")}
    f, ssb = history.fleet_f[:, :, -1].sum(-1), history.ssb[:, :, -1]
    return draws | {
        "depletion": ssb / history.ssb0,
        "ssb_over_ssb_msy": ssb / history.ssb_msy,
        "f": f,
        "f_over_f_msy": f / history.f_msy,
    }


def unfished_biomass(problem: Problem) -> float:
    """The vulnerable biomass of an unfished stock from the top of the R0 prior."""
    biology, sexes = problem.data.biology, problem.model.structure.sexes
    mortality = np.reshape(biology.mortality, (-1, sexes)) * _quantile(problem, "m_multiplier", -3)
    numbers = np.exp(mortality - mortality.cumsum(0)) / sexes
    numbers[-1] /= -np.expm1(-mortality[-1])
    per_recruit = numbers.ravel() @ (biology.weight * np.max(biology.selectivity, 0))
    return _quantile(problem, "r0", 4) * float(per_recruit)


def refuse_hopeless(problem: Problem) -> None:
    """Refuse, before compiling, a catch that no plausible recruitment could supply."""
    catch = np.sum(problem.data.years.catch, 1)
    # A whole stock of cohorts that are all three standard deviations strong, and never fished.
    luck = math.exp(3 * _quantile(problem, "sigma_r", 3))
    peak = max(_quantile(problem, "steepness", 3) * 5, 1) if problem.model.structure.ricker else 1
    steps = np.arange(len(catch))
    hopeless = catch > 3 * peak * luck * unfished_biomass(problem)
    if hopeless.any():
        first_recorded = problem.model.lead_in - 1
        raise impossible(problem, max(steps[hopeless][0], first_recorded), "no stock in the prior")


def impossible(problem: Problem, step: int, who: str, extra: str = "") -> InputError:
    """The error for a run that lost every particle at ``step``, or at the start if that is -1."""
    model, data, name = problem.model, problem.data, problem.inputs.name
    if step < 0:
        key = "model.equilibrium_catch" if model.begins == "catch" else "priors.initial_depletion"
        return InputError(
            f"{name}, key '{key}': {who} has such an equilibrium before {problem.years[0]} with F "
            "at most max_f. Check its value and units, and widen the R0 and steepness priors."
        )
    year, catch = problem.years[step], float(np.sum(data.years.catch[step]))
    biomass, low, high = unfished_biomass(problem), data.years.f_low[step], data.years.f_high[step]
    share = np.sum(data.years.catch, 1).max() / biomass
    causes = []
    if share > 0.5 or (low > 0 and share < 1e-3):
        causes.append(
            "Most likely catch and weight are in different units (tonnes against kg, say): the "
            f"largest catch is {share:.3g} times the unfished vulnerable biomass at the top of the "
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
