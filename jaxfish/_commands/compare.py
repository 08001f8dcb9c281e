"""``jaxfish.compare``."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._commands.sources import fitted_stock
from jaxfish._io.checklist import Check, warn_if
from jaxfish._io.folder import MANIFEST
from jaxfish._io.source import is_path, read_bytes
from jaxfish._results.result import Result, load, make_result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows import comparison
from jaxfish._workflows.advice import api as advice
from jaxfish._workflows.advice.checks import carried_over_checks
from jaxfish._workflows.advice.forecast import Member
from jaxfish._workflows.advice.settings import Settings
from jaxfish._workflows.advice.tables import advice_for
from jaxfish._workflows.comparison import POOLED

_Fit = Result | str | os.PathLike[str]
_MOST_RUNS = 64


def compare(
    fits: Sequence[_Fit] | Mapping[str, _Fit],
    *,
    weights: Sequence[float] | None = None,
    reset: bool = False,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
    **settings: Any,
) -> Result:
    """Set finished fits side by side, each with advice on the same terms, and pool them.

    Args:
        fits: Results of ``fit``, ``ssra`` or ``assess``, or their folders. A dict gives them names.
        weights: One for each fit. With them the draws are pooled into one set of advice.
        reset: Whether to start from the default settings, and not from the first fit's advice.
        **settings: The keys of an assessment's ``[advice]`` section.

    Raises:
        InputError: If a result holds no stock, or the fits cannot be pooled.
    """
    findings = Findings()
    runs = _named(fits, findings)
    shares = None if weights is None else _shares(weights, len(runs))
    members = {name: _member(name, fit) for name, fit in runs.items()}
    chosen, carried = advice.settings_for(next(iter(runs.values())), settings, reset)
    _check_alike(members, shares, findings)
    for name, one in members.items():
        advice.check(one.model, chosen, f"advice for {name}, key '", findings)
    findings.stop_if_any()
    engine = Engine(seed, precision, device, quiet)
    tables = comparison.tables_of(
        {k: advice.with_advice(x.model, x.fit, chosen, engine) for k, x in members.items()}
    )
    checks = [*comparison.checks(tables["comparison"], True), _queried(runs)]
    unit = next(filter(None, (x.run["settings"].get("catch_unit") for x in runs.values())), None)
    run: dict[str, Any] = {
        "settings": {"runs": list(runs), "weights": shares, "catch_unit": unit},
        "advice": {"settings": chosen.model_dump(mode="json", exclude_none=True)},
    }
    if shares:
        pool = [x._replace(weight=w) for x, w in zip(members.values(), shares, strict=True) if w]
        checks += _pool(pool, chosen, engine, tables, run)
    checks += carried_over_checks(carried)
    return make_result("compare", tables, xr.Dataset(), checks, findings, **run, **engine.record())


def _pool(
    members: list[Member],
    settings: Settings,
    engine: Engine,
    tables: dict[str, pd.DataFrame],
    run: dict[str, Any],
) -> list[Check]:
    """Adds to the ``tables`` and the ``run``."""
    pooled = advice_for(members, settings, engine)
    run["advice"] = advice.record(pooled, settings, engine)
    tables |= pooled.tables
    rows = comparison.advised_rows(Result(tables, run=run)).assign(run=POOLED, converged=True)
    tables["comparison"] = pd.concat([tables["comparison"], rows], ignore_index=True)
    return pooled.checks


def _named(fits: Sequence[_Fit] | Mapping[str, _Fit], findings: Findings) -> dict[str, Result]:
    """A folder goes by its name, or by its path if another has that name."""
    if is_path(fits) or isinstance(fits, Result) or not 2 <= len(fits) <= _MOST_RUNS:
        raise InputError(f"Give from 2 to {_MOST_RUNS} fits to compare.")
    if not isinstance(fits, Mapping):
        paths = [Path(f"run {k}" if isinstance(x, Result) else x) for k, x in enumerate(fits, 1)]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("A folder is given twice. Give each once.")
        names = [path.resolve().name for path in paths]
        names = names if len(set(names)) == len(names) else [path.as_posix() for path in paths]
        fits = dict(zip(names, fits, strict=True))
    runs = {}
    for name, fit in fits.items():
        runs[f"{name} (one run)" if name == POOLED else name] = (
            fit if isinstance(fit, Result) else load(fit)
        )
        if not isinstance(fit, Result):
            read_bytes(Path(fit) / MANIFEST, findings)
    return runs


def _member(name: str, fit: Result) -> Member:
    try:
        return Member(fitted_stock(fit), fit)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _shares(weights: Sequence[float], count: int) -> list[float]:
    try:
        shares = np.array(weights, float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != (count,) or not (
        np.isfinite(shares).all() and shares.min() >= 0 < shares.sum()
    ):
        raise InputError(f"weights: give {count} numbers, none below zero and not all zero.")
    return (shares / shares.sum()).tolist()


def _check_alike(
    members: Mapping[str, Member], shares: list[float] | None, findings: Findings
) -> None:
    """What is only a warning in a comparison would make nonsense of a pool."""
    facts: dict[str, Mapping[str, object]] = {
        "end in different years": {k: int(x.model.years[-1]) for k, x in members.items()},
        "have different units of catch": {
            k: unit for k, x in members.items() if (unit := x.model.catch_unit)
        },
    }
    for what, by_run in facts.items():
        if len(set(by_run.values())) > 1:
            text = f"The fits {what} ({'; '.join(f'{k}: {x}' for k, x in by_run.items())})"
            if shares:
                findings.problem(f"{text}, so they cannot be pooled. Leave the weights out.")
            findings.warn(f"{text}, so their advice cannot be compared directly.")
    for (name, one), share in zip(members.items(), shares or (), strict=False):
        if share and not one.fit.converged:
            findings.problem(f"{name} has not converged. Fit it again, or give it a weight of 0.")
    if shares and len({tuple(one.model.catch) for one in members.values()}) > 1:
        findings.note("The fits have different fleets, so the pooled advice is not given by fleet.")


def _queried(runs: Mapping[str, Result]) -> Check:
    counts = {k: sum(check.status != "pass" for check in x.checks) for k, x in runs.items()}
    listed = ", ".join(f"{name} ({count})" for name, count in counts.items() if count)
    problem = f"These runs have warnings of their own, in their reports: {listed}."
    return warn_if("own_checks", listed, problem, "No run has a warning of its own.")
