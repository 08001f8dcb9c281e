"""``jaxfish.advise``."""

import os
from dataclasses import replace
from typing import Any

from jaxfish._commands.sources import fitted_stock
from jaxfish._results.result import Result, load
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.advice import checks
from jaxfish._workflows.advice.api import settings_for, with_advice


def advise(
    fit: Result | str | os.PathLike[str],
    *,
    reset: bool = False,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
    **settings: Any,
) -> Result:
    """Add catch advice and projections to a finished fit, without refitting it.

    Args:
        fit: A result of ``fit``, ``ssra`` or ``assess``, or its folder.
        reset: Whether to start from the default settings, and not from those of earlier advice.
        **settings: The keys of an assessment's ``[advice]`` section.

    Raises:
        InputError: If the result holds no stock, or a setting is wrong.
    """
    result = fit if isinstance(fit, Result) else load(fit)
    chosen, carried = settings_for(result, settings, reset)
    advised = with_advice(
        fitted_stock(result), result, chosen, Engine(seed, precision, device, quiet)
    )
    return replace(advised, checks=advised.checks + checks.carried_over_checks(carried))
