"""The checks of a stock's fit that do not depend on how it was sampled."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfish._io.checklist import Check, untested, warn_if
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.fit.sample import Sample
from jaxfish.inference._runs import least_p_value, runs_test

_LEVEL = 0.05
_EDGE, _PILED = 0.05, 0.2  # a warning if this share of the prior holds that share of the posterior


def bound_checks(model: StockModel, sample: Sample) -> list[Check]:
    """A posterior piled on a bound was cut off by it. Zero, a natural limit, does not count."""
    piles, natural, ricker = [], [], model.ricker
    for label, scores in model.scores(sample).items():
        prior, levels = model.priors[label], ndtr(scores)
        shares = np.mean(levels < _EDGE), np.mean(levels > 1 - _EDGE)
        for bound, level, share in zip(prior.support, (_EDGE, 1 - _EDGE), shares, strict=True):
            # A large theta is a weight of 1, which no wider prior could raise.
            saturated = label.startswith("composition_theta") and prior.at_score(ndtri(level)) > 10
            at_limit = label == "steepness" and (bound <= 0.2 or (bound >= 1 and not ricker))
            if share > _PILED and at_limit:
                natural.append(
                    f"steepness is piled against {bound:g}, beyond which it has no meaning "
                    f"({share:.0%} of draws in the outer {_EDGE:.0%} of the prior). The data do "
                    "not bound it, so Fmsy is unreliable: use a prior from similar stocks, or an "
                    "SPR proxy."
                )
            elif share > _PILED and bound != 0 and not saturated:
                edge, middle = prior.at_score(ndtri([level, 0.5]))
                near = abs(bound - edge) < abs(edge - middle) / 2
                where = f"against its bound of {bound:g}" if near else "in its prior's far tail"
                piles.append(
                    f"{label} is piled {where} ({share:.0%} of draws in the outer {_EDGE:.0%} of "
                    "the prior)"
                )
    capped = np.mean(sample.status.f_msy >= model.max_f * (1 - 1e-6))
    text = f"In {capped:.0%} of draws the yield still rises at max_f, so Fmsy is that limit."
    wider = [f"{'; '.join(piles)}. The prior shapes the result: try a wider one."] * bool(piles)
    piled = " ".join(wider + natural)
    checks = [warn_if("prior_bounds", piled, piled, "No posterior is piled on a prior's bound.")]
    return checks * bool(model.priors) + [Check("f_msy_bound", "warn", text)] * bool(capped > _EDGE)


def scale_check(summary: pd.DataFrame) -> Check:
    """A catch in too large a unit is easily supplied, and the stock then looks safe."""
    peak = summary["median"][summary["quantity"] == "f_over_f_msy"].max()
    if not np.isfinite(peak):
        return untested("catch_scale", "F/Fmsy is undefined.")
    text = f"At its peak, the median F is {peak:.2g} times Fmsy."
    advice = " The catch hardly touches this stock: check its unit, and the R0 prior."
    return warn_if("catch_scale", peak < 0.05, text + advice, text)


def runs_table(fitted: pd.DataFrame) -> pd.DataFrame:
    groups = fitted.groupby(["data", "label"], sort=False)["residual"]
    rows = [(*keys, len(x), *runs_test(x.to_numpy()), np.sqrt(np.mean(x**2))) for keys, x in groups]
    return pd.DataFrame(
        rows, columns=["data", "label", "observations", "runs", "p_value", "rms_residual"]
    )


def residual_checks(runs: pd.DataFrame) -> list[Check]:
    runs = runs.assign(label=runs["label"].where(runs["label"] != "", runs["data"]))
    return [_runs_check(runs), _size_check(runs)]


def _runs_check(runs: pd.DataFrame) -> Check:
    streaky = ", ".join(runs["label"][runs["p_value"] < _LEVEL])
    short = runs["label"][runs["observations"].map(least_p_value) >= _LEVEL]
    too_few = f"Too few observations to show runs: {', '.join(short)}."
    if len(short) == len(runs) and not streaky:
        return untested("residual_runs", too_few)
    return warn_if(
        "residual_runs",
        streaky,
        f"The residuals of {streaky} come in runs (p < {_LEVEL:g}): the model misses a trend.",
        "No residuals come in runs." + f" {too_few}" * (len(short) > 0),
    )


def _size_check(runs: pd.DataFrame) -> Check:
    is_index = runs["data"] == "index"
    if (is_index & (runs["observations"] == 1)).all():
        return untested("residual_size", "Catchability fits an index of one year exactly.")
    wide = runs["rms_residual"] > 2
    remedy = "Estimate an extra SD, or raise" if (wide & is_index).any() else "Raise"
    return warn_if(
        "residual_size",
        wide.any(),
        f"The residuals of {', '.join(runs['label'][wide])} are over twice their SEs, so the "
        f"intervals are too narrow. {remedy} the SEs.",
        f"Residuals are in line with their SEs{', with any extra SD' * bool(is_index.any())}.",
    )
