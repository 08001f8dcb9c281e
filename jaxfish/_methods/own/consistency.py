"""Whether a user's ``History`` describes the stock that the model projected.

A forecast believes the record. One that leaves out a change in M would give wrong advice from a fit
that looks right.
"""

import numbers
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish import dynamics
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.dynamics._history import biology_by_year
from jaxfish.dynamics._population import recruitment_lag, recruits_from

_CLOSE = 1e-4
_ERRORS = 4.0  # Monte Carlo ones, by which the priors' mean deviation may miss
_BIOLOGY = "Give History the stock and the biology that were given to project."
_GAPS = {
    "gap in z": f"its mortality and selectivity do not give the Z of its years. {_BIOLOGY}",
    "gap in ssb": f"its spawning output does not give the SSB of its years. {_BIOLOGY}",
    "gap in recruits": "its curve and deviations do not give the recruits of its years. Give "
    "History the stock and the deviations that were given to project.",
}


def check_shapes(history: dynamics.History) -> None:
    if not isinstance(history.first_year, numbers.Integral):
        raise InputError(f"History's first_year is {history.first_year!r}. Give a whole number.")
    if not isinstance(history.stock, dynamics.Stock):
        raise InputError("History's stock is not a Stock. Give that of unfished_stock.")
    if not isinstance(history.years, dynamics.Year) or history.years.ssb.ndim != 1:
        raise InputError("History's years are not those of project, which returns them second.")
    count, fleets = history.years.f.shape
    if count <= max(recruitment_lag(history.stock), 1):
        raise InputError(f"it has only {count} years. Start it earlier, with no catch if need be.")
    for name in ("deviations", "reference_years"):
        if (own := getattr(history, name)) is not None and jnp.shape(own) != (count,):
            raise InputError(
                f"History's {name} have shape {jnp.shape(own)}. Give one a year: {count}."
            )
    for name in ("sigma_r", "bias_correction", "autocorrelation", "max_f"):
        if (own := getattr(history, name)) is not None and jnp.ndim(own):
            raise InputError(f"History's {name} has shape {jnp.shape(own)}. Give one number.")
    ages, sd = len(history.stock.biology.weight), history.survival_sd
    if sd is not None and jnp.shape(sd)[:-1] != (ages,):
        raise InputError(f"History's survival_sd has shape {jnp.shape(sd)}. Give ({ages}, shocks).")
    names = history.fleets
    if (names or fleets > 1) and (isinstance(names, str) or len(set(names) - {"year"}) != fleets):
        raise InputError(f"History's fleets are {names!r}. Give a name to each of the {fleets}.")


def gaps(history: dynamics.History) -> dict[str, Array]:
    """The largest relative differences between the years and what the rest of it implies."""
    years, stock, biology = history.years, history.stock, biology_by_year(history, every_year=True)
    z = biology.natural_mortality + jnp.einsum("yk,ykas->yas", years.f, biology.selectivity)
    ssb = dynamics.abundance(years, biology.spawning_output, stock.spawning_time)
    lag = recruitment_lag(stock)
    curve = recruits_from(stock, years.ssb[: len(ssb) - lag])
    pairs = (
        (z, years.z),
        (ssb, years.ssb),
        (curve * jnp.exp(history.deviations[lag:]), years.recruits[lag:]),
    )
    return {name: jnp.abs(x / y - 1).max() for name, (x, y) in zip(_GAPS, pairs, strict=True)}


def check(
    stock: Mapping[str, np.ndarray], sound: np.ndarray, name: str, findings: Findings
) -> None:
    """From the priors' draws of the ``stock``, of which the ``sound`` ones have a density."""
    for key, fault in _GAPS.items():
        if np.nanmax(stock[key][sound], initial=0) > _CLOSE:
            raise InputError(f"{name}: in the History that it returns, {fault}")
    years = np.flatnonzero(stock["reference_years"][0] > 0)
    if not len(years) or np.ptp(years) >= len(years):
        raise InputError(f"{name}: History's reference_years must be true in one run of years.")
    if stock["catch"].shape[2] > 1 and not stock["catch"][sound][:, years].any():
        raise InputError(
            f"{name}: its reference years have no catch, and so no mix of fleets. Give History "
            "other reference_years."
        )
    corrected, sigma_r = bool(stock["bias_correction"][0]), stock["sigma_r"]
    later = stock["deviations"][:, stock["deviations"].shape[1] // 2 :].mean(1)

    def fits(correction: bool) -> bool:
        errors = (later + correction * sigma_r**2 / 2) / np.maximum(sigma_r, 1e-9)
        return bool(abs(errors.mean()) <= _ERRORS * errors.std() / len(errors) ** 0.5)

    if fits(not corrected) and not fits(corrected):
        mean = "zero" if corrected else "-sigma_r**2 / 2"
        findings.warn(
            f"{name}: its deviations have a prior mean of {mean}, but History has bias_correction="
            f"{corrected}. So future recruits are too {'few' if corrected else 'many'}."
        )
