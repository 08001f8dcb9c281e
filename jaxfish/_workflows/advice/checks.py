"""The checklist of the advice."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfish._io.checklist import Check, rounded, warn_if
from jaxfish._workflows.advice.projection import Future
from jaxfish._workflows.advice.settings import Settings
from jaxfish._workflows.advice.targets import Targets

# Those that earlier advice may have left.
NAMES = (
    "projected_catch",
    "spr_proxies",
    "carried_over",
    "interim_catch",
    "fixed_catch",
    "discards",
    "rebuilding",
    "idle_advice",
    "forecast_file",
    "reference_points",
    "below_b_lim",
)
_RARE = 0.05  # of the draws
_COMMON_COLLAPSE = 0.1
_MOST_SPREAD = 1.5  # the factor by which an acceptable catch may differ from the first run's
_MOST_GAP = 0.05  # between the overfishing limit and that of a model's own forecast


def catch_check(projections: pd.DataFrame) -> Check:
    worst = projections.loc[projections["p_catch_not_taken"].idxmax()]
    catch = f"a catch of {rounded(worst['level'], 4)}"
    return warn_if(
        "projected_catch",
        worst["p_catch_not_taken"] > _RARE,
        f"In {worst['year']}, {worst['p_catch_not_taken']:.0%} of draws cannot supply "
        f"{catch if 'catch' in worst['scenario'] else 'the catch of a rule'}. "
        "They are fished at max_f, and counted.",
        f"At least {1 - _RARE:.0%} of draws can supply every projected catch.",
    )


def proxy_checks(sprs: Sequence[float], targets: Targets) -> list[Check]:
    if not sprs:
        return []
    names = [f"{100 * spr:g}%" for spr in sprs]
    beyond = [name for name, ok in zip(names, targets.attainable[1:], strict=True) if not ok.all()]
    shares = dict(zip(names, (targets.equilibrium_ssb[1:] <= 0).mean(-1), strict=True))
    fatal = " and ".join(
        f"in {share:.0%} of draws at an SPR of {name}"
        for name, share in shares.items()
        if share >= _COMMON_COLLAPSE
    )
    problems = []
    if fatal:
        problems.append(
            f"A proxy's F wipes out the stock {fatal}: at so low a steepness, recruits cannot "
            "replace their parents. Do not take its limits for safe. Use the basis msy, or a "
            "higher spr."
        )
    if beyond:
        problems.append(
            f"An SPR of {', '.join(beyond)} needs F above max_f, which is used instead."
        )
    fine = (
        "Every SPR proxy is reached below max_f, and the stock persists under them in "
        f"{int(100 * (1 - max(shares.values())))}% of draws."
    )
    return [warn_if("spr_proxies", problems, " ".join(problems), fine)]


def interim_checks(years: Sequence[Future], last_year: int) -> list[Check]:
    if not years:
        return []
    short = {last_year + k: float(1 - one.solved.mean()) for k, one in enumerate(years, 1)}
    worst = max(short, key=short.__getitem__)
    return [
        warn_if(
            "interim_catch",
            short[worst] > _RARE,
            f"{short[worst]:.0%} of draws cannot supply the catch of {worst}, and are fished at "
            "max_f. Check its unit. If it was taken, add it to the catches and fit again.",
            f"At least {1 - _RARE:.0%} of draws can supply the catches before the advice.",
        )
    ]


def fleet_checks(
    settings: Settings, fleets: Sequence[str], advice: pd.DataFrame, by_fleet: pd.DataFrame
) -> list[Check]:
    verdicts = []
    if discards := settings.discards(fleets):
        text = f"The catch of these fleets is not landed: {', '.join(discards)}."
        verdicts.append(Check("discards", "pass", text))
    if settings.fixed_catch and fleets:
        keys = ["quantity", "basis", "year"]
        both = advice.merge(by_fleet.groupby(keys, as_index=False)["weight"].sum(), on=keys)
        over = both[(both["weight"] > 1.001 * both["value"]) & (both["basis"] == settings.basis)]
        verdicts.append(
            warn_if(
                "fixed_catch",
                len(over),
                f"In {over['year'].min()} the fixed catches alone are more than is advised, so the "
                "other fleets get nothing and the advice is still exceeded.",
                "The fixed catches fit within the advice.",
            )
        )
    return verdicts


def agreement_checks(comparison: pd.DataFrame) -> list[Check]:
    """Of the runs that converged, as far as the table has their advice."""
    sound = comparison[comparison["converged"]].pivot_table("value", "run", "quantity", sort=False)
    if len(sound) < 2:
        return []
    low, high = sound["depletion"].agg(["min", "max"])
    text = f"Over the runs, the last depletion goes from {rounded(low, 2)} to {rounded(high, 2)}"
    overfished = (
        sound["p_overfished"] > 0.5 if "p_overfished" in sound else sound["ssb_over_ssb_msy"] < 1
    )
    disagree = overfished.nunique() > 1
    if "abc" in sound and (abc := sound["abc"].dropna()).size:
        text += f", and the acceptable catch from {rounded(abc.min())} to {rounded(abc.max())}"
        disagree |= not abc.between(abc.iloc[0] / _MOST_SPREAD, abc.iloc[0] * _MOST_SPREAD).all()
    problem = f"{text}. They disagree on status or advice, which no one run's intervals show."
    return [warn_if("agreement", disagree, problem, f"{text}.")]


def idle_checks(keys: Sequence[str]) -> list[Check]:
    message = f"These settings of the advice have nothing to act on: {', '.join(keys)}."
    return [Check("idle_advice", "warn", message)] if keys else []


def carried_over_checks(carried: Mapping[str, Any]) -> list[Check]:
    def shown(value: object) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(map(flag, value, value.values())) + "}"
        if isinstance(value, list):
            return ", ".join(map(shown, value)) or "none"
        return value if isinstance(value, str) else f"{value:g}"

    def flag(key: str, value: object) -> str:
        return f"{key} = {shown(value)}"

    message = (
        f"These settings are carried over from the earlier advice: "
        f"{'; '.join(flag(*item) for item in carried.items())}. Give one again to change it, or "
        "use --reset for the defaults."
    )
    return [Check("carried_over", "warn", message)] if carried else []


def forecast_checks(summary: pd.DataFrame, advice: pd.DataFrame, settings: Settings) -> list[Check]:
    """For a model that has a forecast of its own, in the first year of the advice."""
    limit = advice[(advice["quantity"] == "ofl") & (advice["basis"] == settings.basis)].iloc[0]
    own = summary[(summary["quantity"] == "forecast_ofl") & (summary["year"] == limit["year"])]
    if own.empty:
        return []
    stated = own["median"].iloc[0]
    text = (
        f"The overfishing limit of {limit['year']} is {rounded(limit['value'], 4)} here, and "
        f"{rounded(stated, 4)} by the rules of forecast.ss."
    )
    cause = (
        "The advice has its own basis and interim catches, takes its reference points from the "
        "forecast's biology, and moves bycatch with the other fleets. Check which you need."
    )
    apart = abs(limit["value"] - stated) > _MOST_GAP * stated
    return [warn_if("forecast_file", apart, f"{text} {cause}", text)]
