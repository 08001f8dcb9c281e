"""``jaxfish.mse``."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._commands.mse_plan import read_plan
from jaxfish._io.folder import check_writable
from jaxfish._io.source import is_path
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._results.result import Result, make_result
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError, whole_number
from jaxfish._workflows.closed_loop import tables, tuning
from jaxfish._workflows.closed_loop.checks import checks
from jaxfish._workflows.closed_loop.plan import Plan
from jaxfish._workflows.closed_loop.trials import Trials, deciders
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.fit.api import fit as fit_model
from jaxfish._workflows.replicates.dispatch import Dispatch
from jaxfish._workflows.replicates.store import Store


def mse(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    replicates: int | None = None,
    rules: Mapping[str, Callable[..., Any]] | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Test management procedures on a stock's simulated futures, in a closed loop.

    Args:
        config: A TOML file, or a dict of the same form whose ``fit`` may be a ``Result``.
        replicates: How many futures, in place of the config's number.
        rules: By name, your own JAX functions ``(seen, **parameters) -> catch``. One that no
            procedure of the config names as its ``rule`` is run as a procedure of its own.
        out: Where to keep finished batches, so that the evaluation can resume or grow.
        scheduler: The address of a Dask scheduler to run on.
        batch_size: The futures in one batch. It does not affect the results.
        seed: In place of the config's.

    Raises:
        InputError: If the config or a rule is wrong, or the fit has not converged.
    """
    findings = Findings()
    plan = read_plan(config, rules or {}, findings)
    replicates = plan.config.replicates if replicates is None else replicates
    whole_number("replicates", replicates, 2, _limits.FUTURES)
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1, _limits.FUTURES)
    folder = None if out is None else Path(out)
    if folder:
        check_writable(folder, ["performance.csv", "trajectories.csv"], findings.checksums)
    seed = plan.config.seed if seed is None else seed
    engine = Engine(seed, precision, "cpu" if scheduler else device, quiet)
    deciding = deciders(plan, engine, findings)
    fit = _operating_fit(plan, engine)
    trials = Trials(plan, fit, deciding, engine)
    store = Store(Dispatch(engine, device, scheduler, batch_size), folder, "futures")
    results, tuned = _run(trials, store, replicates)
    if len(trials.programme.fleets) > 1 and "performance_by_fleet" not in results:
        findings.warn(
            f"There are no results by fleet, since batches in {folder} are of an earlier release. "
            "For those, choose another --out."
        )
    store.warn_of_others(findings)
    verdicts = checks(plan, fit, results["performance"], replicates)
    scores = results["performance"].set_index(["scenario", "procedure", "metric"])
    for name, procedure in plan.procedures.items():
        if tune := procedure.tune:
            curve = results["tuning"][results["tuning"]["procedure"] == name]
            verdicts.append(
                tuning.check(name, tune, curve, *scores.loc[tune.scenario, name, tune.metric])
            )
    return make_result(
        "mse",
        results | {"history": _history(fit, trials.catch), "monitoring": _monitoring(trials)},
        xr.Dataset(),
        verdicts,
        findings,
        settings=_settings(plan, tuned) | {"replicates": replicates, "seed": seed},
        tuned=tuned,
        reused_replicates=store.reused,
        scheduler=scheduler,
        **engine.record() | store.devices,
    )


def _operating_fit(plan: Plan, engine: Engine) -> Result:
    if isinstance(plan.fit, Result):
        return plan.fit
    assert isinstance(plan.model, StockModel)
    fit = fit_model(plan.model, plan.fit, engine, Findings(), "ssra")
    if not fit.converged:
        raise InputError(
            f"{plan.name}, key 'stock': the sampler did not converge on these priors. Run jaxfish "
            "ssra on the stock's config, follow its checklist, and give that folder as fit."
        )
    # Without data, the priors are bound to set the answer.
    fit.checks[:] = [check for check in fit.checks if check.name != "prior_sensitivity"]
    return fit


def _run(
    trials: Trials, store: Store, replicates: int
) -> tuple[dict[str, pd.DataFrame], dict[str, dict[str, float]]]:
    """The tables of all trials, and by procedure the value that was tuned."""
    plan, curves = trials.plan, tuning.curves(trials, store, replicates)
    tuned = {
        name: {own.tune.parameter: tuning.tuned(curves[name], own.tune.probability)}
        for name, own in plan.procedures.items()
        if own.tune
    }
    pairs = list(product(plan.scenarios, plan.procedures))
    work = [(trials.trial(*pair, tuned.get(pair[1], {})), replicates) for pair in pairs]
    by_trial = store.run(
        work, tables.KEPT, partial(tables.of_trial, plan.years, trials.programme.fleets)
    )
    results = {
        name: pd.concat(
            [own[name] for own in by_trial], keys=pairs, names=["scenario", "procedure"]
        )
        .reset_index([0, 1])
        .reset_index(drop=True)
        for name in by_trial[0]
        if all(name in own for own in by_trial)
    }
    return results | (
        {"tuning": pd.concat(curves.values(), ignore_index=True)} if curves else {}
    ), tuned


def _history(fit: Result, catch: pd.Series) -> pd.DataFrame:
    """The recorded years, in the form of the trajectories."""
    rows = fit.summary[fit.summary["quantity"].isin(set(tables.QUANTITIES) - {"catch"})]
    bands = dict.fromkeys(("median", "lower", "upper"), catch.to_numpy())
    taken = pd.DataFrame({"quantity": "catch", "year": catch.index, **bands})
    return pd.concat([rows[taken.columns], taken], ignore_index=True).astype({"year": int})


def _monitoring(trials: Trials) -> pd.DataFrame:
    rows = []
    for one in trials.plan.monitoring.series:
        row = {"data": one.data, "name": one.name, "last_year": one.last_year, "every": one.every}
        row["sample_size" if one.data.endswith("compositions") else "se"] = one.precision
        if one.data == "indices":
            row["data"] = "new index" if one.new else one.data
            index_fit = trials.operating_model.index_fits[one.name]._asdict()
            row |= {
                name: float(np.median(index_fit[name])) for name in ("extra_sd", "autocorrelation")
            }
        rows.append(row)
    columns = [
        "data",
        "name",
        "last_year",
        "every",
        "se",
        "extra_sd",
        "autocorrelation",
        "sample_size",
    ]
    return pd.DataFrame(rows, columns=columns)


def _settings(plan: Plan, tuned: dict[str, dict[str, float]]) -> dict[str, Any]:
    config, stock = plan.config, plan.model
    settings = config.model_dump(exclude={"fit", "stock"}, exclude_none=True)
    if config.fit is None:
        assert isinstance(stock, SSRA)
        settings["stock"] = stock.problem.inputs.config.model_dump(exclude_none=True)
    else:
        settings["fit"] = config.fit if is_path(config.fit) else "<result>"
    settings["scenarios"] = {k: x.model_dump(exclude_none=True) for k, x in plan.scenarios.items()}
    for name, procedure in plan.procedures.items():
        own = settings["procedures"][name] = procedure.model_dump(exclude_none=True)
        own.get("parameters", own).update(tuned.get(name, {}))
    return settings | {"catch_unit": stock.catch_unit}
