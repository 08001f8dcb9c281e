"""The checklist of the advice."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfish._assessment.projection import Targets
from jaxfish._io.checklist import Check, rounded, warn_if

# Those that earlier advice may have left.
NAMES = ("projected_catch", "spr_proxies", "carried_over")
_RARE = 0.05  # of the draws
_COMMON_COLLAPSE = 0.1


def catch_check(projections: pd.DataFrame) -> Check:
    worst = projections.loc[projections["p_catch_not_taken"].idxmax()]
    catch = f"a catch of {rounded(worst['level'], 4)}"
    return warn_if(
        "projected_catch",
        worst["p_catch_not_taken"] > _RARE,
        f"In {worst['year']}, {worst['p_catch_not_taken']:.0%} of draws cannot supply "
        f"{catch if worst['scenario'] == 'constant_catch' else 'the catch of the control rule'}. "
        "They are fished at max_f, and counted.",
        f"At least {1 - _RARE:.0%} of draws can supply every projected catch.",
    )


def proxy_checks(sprs: Sequence[float], targets: Targets) -> list[Check]:
    if not sprs:
        return []
    names = [f"{100 * spr:g}%" for spr in sprs]
    beyond = [name for name, ok in zip(names, targets.attainable[1:], strict=True) if not ok.all()]
    shares = dict(zip(names, targets.collapses[1:].mean(-1), strict=True))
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


def carried_over_checks(carried: Mapping[str, Any]) -> list[Check]:
    def flag(key: str, value: object) -> str:
        values = value if isinstance(value, list) else [value]
        return f"{key} = {', '.join(f'{x:g}' for x in values) or 'none'}"

    message = (
        f"These settings are carried over from the earlier advice: "
        f"{'; '.join(flag(*item) for item in carried.items())}. Give one again to change it, or "
        "use --reset for the defaults."
    )
    return [Check("carried_over", "warn", message)] if carried else []
