"""A stock in five sentences: status, trend, advice, how sure, and what to distrust."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._io.record import Record
from jaxfish._io.summary import latest
from jaxfish._results.report.rounding import (
    MEDIAN_ERROR,
    forecast_amount,
    interval,
    percent,
    to_error,
)
from jaxfish._results.report.vocabulary import basis_in_words, catch_unit

_TREND_YEARS = 5
_CLEAR = 0.8  # the probability from which a change is called one
_MOST_CAUTIONS = 3
_ADVICE = ["quantity", "basis", "year", "value", "lower", "upper", "mc_error"]
_MOVES = ("selectivity_years", "biology_years", "recruitment_years", "fleet_shares")
# The gravest first.
_CAUTIONS = {
    "catch_scale": "the catch may be in the wrong unit",
    "prior_feasibility": "hardly any stock in the priors can supply the catch",
    "prior_sensitivity": "the answer depends on the priors",
    "variances": "a variance runs to zero",
    "below_b_lim": "the stock may fall below Blim",
    "reference_points": "the reference points are not agreed ones",
    "one_step_ahead": "the residuals are not independent",
    "agreement": "the runs disagree",
    "leave_one_out": "the answer depends on single sources of data",
    "retrospective": "each new year of data revises the estimates the same way",
    "approximate": "the intervals are approximate",
    "residual_size": "the model misses the data by more than their errors",
    "composition_fit": "the model fits some ages or lengths poorly",
    "residual_runs": "the model misses a trend in the data",
    "prior_bounds": "an estimate is held back by a bound of its prior",
    "input": "the inputs were read with doubts",
    "fleet_mix": "the future mix of fleets is uncertain",
    "fixed_catch": "the fixed catches exceed the advice",
    "interim_catch": "the stock may not supply the catch before the advice",
    "rebuilding": "the rebuilding plan is out of reach, or needless",
    "projected_catch": "the stock may not supply the higher catches year after year",
    "hindcast": "the model predicts an index no better than its last value does",
}


def of_stock(result: Record) -> list[str]:
    return [_status(result), _trend(result), advised(result), _sure(result), distrust(result)]


def of_comparison(result: Record) -> list[str]:
    rows = result.summary[result.summary["quantity"] == "depletion"]
    low, high = (rows.loc[k] for k in (rows["value"].idxmin(), rows["value"].idxmax()))
    sentences = [
        f"Over {len(rows)} runs the spawning stock ends between {low['value']:.0%} of its unfished "
        f"level, in '{low['run']}', and {high['value']:.0%}, in '{high['run']}'."
    ]
    if f"{low['value']:.0%}" == f"{high['value']:.0%}":
        sentences = [
            f"In all {len(rows)} runs the spawning stock ends at {low['value']:.0%} of unfished."
        ]
    if weights := (settings := result.run["settings"]).get("weights"):
        shares = [f"{w:.0%} from '{x}'" for x, w in zip(settings["runs"], weights, strict=True)]
        sentences += [f"The pooled draws are {_listed(shares)}.", advised(result), _sure(result)]
    return [*sentences, distrust(result)]


def advice_rows(result: Record) -> pd.DataFrame:
    """By quantity, of the first year and on the basis that was chosen."""
    table = result.tables["advice"].reindex(columns=_ADVICE)
    return (
        table[table["basis"] == basis_of(result)].drop_duplicates("quantity").set_index("quantity")
    )


def last_estimates(result: Record) -> pd.DataFrame:
    """The summary's rows without a year or of the last, with a ``value`` and its ``mc_error``."""
    rows = result.summary[~result.summary["quantity"].str.startswith("forecast_")]
    rows = rows[rows["year"].isna() | (rows["year"] == rows["year"].max())]
    draws = result.posterior.sizes.get("draw", np.nan)  # a mode's are independent
    error = MEDIAN_ERROR * rows["sd"] / rows["ess"].fillna(draws) ** 0.5
    error = error.mask(rows["quantity"] == "log_evidence", rows["sd"])
    return rows.assign(value=rows["median"].fillna(rows["mean"]), mc_error=error)


def moves_targets(settings: Mapping[str, Any]) -> bool:
    """Whether these settings of the advice give other reference points than the fit's own."""
    return any(settings.get(key) for key in _MOVES)


def basis_of(result: Record) -> str:
    return str(result.run["advice"]["settings"].get("basis", "msy"))


def advised(result: Record) -> str:
    unit = catch_unit(result)
    if "catch_options" in result.tables:
        own = result.tables["catch_options"].iloc[0]
        return (
            f"By the MSY approach the catch of {own['year']} is {forecast_amount(own['catch'])} "
            f"{unit}, at an F of {own['f']:.3f}, and the chance of SSB below Blim a year later is "
            f"{percent(own['p_below_b_lim'])}."
        )
    if "advice" not in result.tables and "ices" in result.run:
        return "No advice has been made yet."
    if "advice" not in result.tables:
        amount = _value(last_estimates(result).set_index("quantity").loc["msy"])
        return f"It could sustain about {amount} {unit} a year, but no advice has been made yet."
    rows = advice_rows(result)
    ofl, abc, rule = (_value(rows.loc[name]) for name in ("ofl", "abc", "control_rule_catch"))
    more = f", and the control rule cuts it to {rule} {unit}" * (rule != abc)
    if rows["value"].get("catch_rebuild", np.inf) < rows["value"]["abc"]:
        own = rows.loc["catch_rebuild"]
        more += f"; to be rebuilt in {own['year']}, it can yield only {_value(own)} {unit} a year"
    start = "For"
    if interim := result.run["advice"]["settings"].get("interim_catch"):
        start = f"With the catch already set up to {max(interim)}, for"
    return (
        f"{start} {rows['year']['ofl']} the acceptable catch is {abc} {unit}, under an overfishing "
        f"limit of {ofl} {unit}{more}."
    )


def distrust(result: Record) -> str:
    if not result.converged:
        return "Distrust all of it: a fit did not converge."
    raised = [check for check in result.checks if check.status != "pass"]
    if not raised:
        return "No check raised a doubt, but the intervals take the model and its biology as right."
    tested = {check.name for check in raised if not check.message.startswith("No verdict")}
    names = [name for name in _CAUTIONS if name in tested][:_MOST_CAUTIONS]
    if not names:
        return f"Before you rely on it, read the checklist, which has {_warnings(len(raised))}."
    rest = sum(check.name not in names for check in raised)
    more = f"; the checklist has {_warnings(rest, 'more ')}" * bool(rest)
    return f"Take care, because {_listed([_CAUTIONS[name] for name in names])}{more}."


def _status(result: Record) -> str:
    last, target, pressure = latest(result.summary), "SSBmsy", "Fmsy"
    probabilities = last["mean"]
    if "advice" in result.tables:
        settings, basis = result.run["advice"]["settings"], basis_of(result)
        if basis != "msy":
            target = f"{basis.removeprefix('spr_')}% of unfished"
            pressure = f"that of {basis_in_words(basis)}"
        if (share := settings["overfished_threshold"]) != 1:
            target = f"{share:.0%} of {target}" if basis == "msy" else f"{share:g} times {target}"
        if moves_targets(settings):
            pressure += ", both on the terms of the advice"
        probabilities = advice_rows(result)["value"]
    depletion = last.loc["depletion"]
    starts = {
        "mode": "Approximately, from the posterior's mode: in",
        "laplace": "Approximately: in",
    }
    start = starts.get(result.run["settings"].get("method"), "In")
    if ices := result.run.get("ices"):
        own, ages = last_estimates(result).set_index("quantity"), ices["mean_f_ages"]
        return (
            f"In {depletion['year']} SSB was {_value(own.loc['ssb'])} {catch_unit(result)}, and "
            f"the mean F of ages {ages[0]} to {ages[1]} was {_value(own.loc['f'])}."
        )
    return (
        f"{start} {depletion['year']} the spawning stock was at {depletion['median']:.0%} of its "
        f"unfished level; the chance that it was overfished (below {target}) is "
        f"{percent(probabilities['p_overfished'])}, and of overfishing (F above {pressure}) "
        f"{percent(probabilities['p_overfishing'])}."
    )


def _trend(result: Record) -> str:
    recent = result.posterior.isel(year=slice(-_TREND_YEARS - 1, None))

    def change(name: str) -> str:
        before, now = np.moveaxis(recent[name].to_numpy()[..., [0, -1]].astype(float), -1, 0)
        if not (before > 0).all():
            return "has begun" if now.any() else "has been nil"
        ratio, rose = np.median(now / before), np.mean(now > before)
        if 1 - _CLEAR < rose < _CLEAR or abs(ratio - 1) < 0.02:
            return "has shown no clear change"
        return f"has {'risen' if ratio > 1 else 'fallen'} by about {abs(ratio - 1):.0%}"

    since = int(recent["year"][0])
    return f"Since {since} the stock {change('ssb')}, and fishing mortality {change('f')}."


def _sure(result: Record) -> str:
    if result.run["settings"].get("method") == "evaluate":
        return "These are the model's values at the given parameters, and have no uncertainty."
    parts, risk = [], ""
    if "ices" in result.run:
        own = last_estimates(result).set_index("quantity")[["value", "lower", "upper", "mc_error"]]
        ssb, f = (interval(*own.loc[x]) for x in ("ssb", "f"))
        return f"With 95% probability that SSB was {ssb}, and that F {f}."
    if "summary" in result.tables:
        own = latest(result.summary).loc["depletion"]
        parts.append(f"the stock was at {own['lower']:.0%} to {own['upper']:.0%} of unfished")
    if "advice" in result.tables:
        ofl, settings = advice_rows(result).loc["ofl"], result.run["advice"]["settings"]
        if ends := interval(*ofl[["value", "lower", "upper", "mc_error"]]):
            parts.append(f"the limit is {ends} {catch_unit(result)}")
        risk = f"; the acceptable catch is set for a {settings['p_star']:.0%} risk of overfishing"
        if least := settings.get("least_sigma"):
            risk += f", with the SD of the log limit taken as at least {least:g}"
    return f"With 95% probability {_listed(parts or ['the limit is as stated'])}{risk}."


def _value(row: pd.Series) -> str:
    return to_error(row["value"], row["mc_error"])


def _warnings(count: int, more: str = "") -> str:
    return f"{count} {more}warning{'s' * (count > 1)}"


def _listed(parts: Sequence[str]) -> str:
    return ", and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
