"""Whether the particle methods have converged."""

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, convergence_checks, warn_if
from jaxfish._methods.ssra.problem import Problem
from jaxfish._workflows.fit.sample import Sample
from jaxfish.inference._diagnostics import varies
from jaxfish.inference._settings import SETTINGS

STATUS = ("depletion", "ssb_over_ssb_msy", "f", "f_over_f_msy")  # that must be precise in the end
_LEAST_FILTER_ESS = 100  # below this, a mean is not known to a tenth of the posterior SD


def filter_checks(problem: Problem, sample: Sample, summary: pd.DataFrame) -> list[Check]:
    remedy = (
        "The filter has collapsed: its draws descend from "
        f"{sample.details['distinct_parameter_sets']:,} "
        "initial particles. Use --method smc, or many more --particles."
    )
    checks = convergence_checks(_watched(problem, summary), _LEAST_FILTER_ESS, np.inf, remedy)
    # With one ancestor nothing may vary, and then there is no effective size to check.
    return checks or [Check("ess", "fail", remedy, True)]


def smc_checks(
    problem: Problem, sample: Sample, summary: pd.DataFrame, ess: int, max_moves: int
) -> list[Check]:
    remedy = f"The budget of {max_moves:,} moves is spent. Raise --max-moves or --particles."
    checks = convergence_checks(_watched(problem, summary), ess, SETTINGS.most_r_hat, remedy)
    if not sample.details["reached_posterior"]:
        message = "Warm-up did not reach the posterior. Loosen very small SEs, or widen the priors."
        checks.append(Check("warm_up", "fail", message, True))
    if not varies(sample.values).all():  # which leaves no effective size to check
        checks.append(Check("stuck", "fail", f"The particles have not moved. {remedy}", True))
    share = sample.details["prior_share_feasible"]
    text = f"About {share:.2g} of prior draws can supply the catch within the bounds."
    advice = " The result rests on the prior's far tail: check the units, priors and F bounds."
    return [*checks, warn_if("prior_feasibility", share < 1e-7, text + advice, text)]


def _watched(problem: Problem, summary: pd.DataFrame) -> pd.DataFrame:
    """The parameters, and the status in the last year."""
    watched = summary["quantity"].isin([*STATUS, *problem.priors, "index_extra_sd"])
    return summary[watched & (summary["year"].fillna(problem.years[-1]) == problem.years[-1])]
