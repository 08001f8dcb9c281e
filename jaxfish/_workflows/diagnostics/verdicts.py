"""The checks that the refits support. Where they can show nothing, there is no verdict."""

import math
from collections.abc import Collection

import pandas as pd

from jaxfish._io.checklist import Check, Status, untested, warn_if
from jaxfish._io.suspects import listed

LEAST_ESS = 200
_RHO_USUAL = -0.15, 0.20  # Hurtado-Ferro et al. (2015), for longer-lived species
_RHO_TOLERABLE = -0.3, 0.5
_LEAST_PREDICTIONS = 3
_UNRELIABLE = "The refits did not converge."


def refit_check(sizes: list[float]) -> Check:
    if any(math.isnan(size) for size in sizes):  # they are modes
        failed = f"{sizes.count(0)} of {len(sizes)} refits found no mode. Use the method hmc."
        return warn_if("refits", 0 in sizes, failed, f"All {len(sizes)} refits found their modes.")
    if min(sizes) == float("inf"):
        return untested("refits", "SSB is the same in every draw.")
    text = f"In {len(sizes)} refits the least effective sample size of SSB is {min(sizes):,.0f}."
    advice = " Their diagnostics are unreliable: raise diagnostics.stages."
    return warn_if("refits", min(sizes) < LEAST_ESS, text + advice, text)


def retrospective_check(
    gaps: pd.Series, observed: Collection[int], depletion_years: Collection[int], reliable: bool
) -> Check:
    """``gaps`` holds, by its last year, each peel's relative gap in SSB to the full fit."""
    name, ends = "retrospective", gaps.index
    last_observed, last_prior = max(observed, default=-1), max(depletion_years, default=-1)
    if not len(observed):
        return untested(name, "There are no observations to peel.")
    if last_observed <= ends.min():
        return untested(
            name,
            f"The observations end in {last_observed}, so no peel removes one. To test the "
            f"pattern, set diagnostics.peels to at least {ends.max() + 2 - last_observed}.",
        )
    telling = gaps[(ends < last_observed) & (ends >= last_prior)]
    if telling.empty:
        return untested(
            name,
            f"Every peel that removes an observation also drops the prior on depletion in "
            f"{last_prior}, so its gap shows that prior and not a bias.",
        )
    if not reliable:
        return untested(name, _UNRELIABLE)
    rho = telling.mean()
    status: Status = "pass" if _RHO_USUAL[0] <= rho <= _RHO_USUAL[1] else "warn"
    status = status if _RHO_TOLERABLE[0] <= rho <= _RHO_TOLERABLE[1] else "fail"
    text = (
        f"Mohn's rho for SSB is {rho:+.2f}; {_RHO_USUAL[0]:+.2f} to {_RHO_USUAL[1]:+.2f} is usual."
    )
    if len(telling) < len(gaps):
        text += (
            f" That is over the peels to {listed(telling.index)} alone, since the others remove no "
            "observation, or drop a prior on depletion."
        )
    advice = f" Earlier assessments would have {'over' if rho > 0 else 'under'}estimated the stock."
    return Check(name, status, text + advice * (status != "pass"))


def hindcast_check(table: pd.DataFrame, reliable: bool) -> Check:
    scored, unscored = table.dropna(), ", ".join(table["label"][table["mase"].isna()])
    if scored.empty:
        return untested("hindcast", "No index has an observation to predict in the peeled years.")
    if not reliable:
        return untested("hindcast", _UNRELIABLE)
    text = "MASE: " + ", ".join(f"{row.label} {row.mase:.2f}" for row in scored.itertuples()) + "."
    text += f" No prediction in the peeled years for {unscored}." * bool(unscored)
    if (count := scored["predictions"].sum()) < _LEAST_PREDICTIONS:
        return untested(
            "hindcast",
            f"{count} prediction{'s are' if count > 1 else ' is'} too few to show skill: raise "
            f"diagnostics.peels. {text}",
        )
    return warn_if(
        "hindcast",
        (scored["mase"] >= 1).any(),
        f"{text} At 1 or more, the last observation predicts as well as the model.",
        text,
    )
