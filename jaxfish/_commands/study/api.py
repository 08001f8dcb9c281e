"""``jaxfish.study``."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._commands.study.design import Config, Custom, scenarios_of
from jaxfish._io.checklist import Check
from jaxfish._io.config import read_config
from jaxfish._io.examples import shipped
from jaxfish._io.folder import MANIFEST, check_writable
from jaxfish._io.source import is_path, read_bytes
from jaxfish._results.result import Result, make_result
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError, whole_number
from jaxfish._workflows.replicates.checkpoints import Batch
from jaxfish._workflows.replicates.dispatch import Dispatch
from jaxfish._workflows.replicates.experiment import Scenario
from jaxfish._workflows.replicates.store import Store

_KEYS = ["scenario", "estimator", "replicate", "converged"]


def study(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    replicates: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    batch_size: int | None = None,
    simulator: Callable[..., Any] | None = None,
    estimators: Mapping[str, Callable[..., Any]] | None = None,
    score: Callable[..., Any] | None = None,
    model: Callable[[], Any] | str | None = None,
    seed: int | None = None,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Simulate data from a known truth, fit it, and score the estimators.

    Args:
        config: A TOML file, the name of a shipped study, or a dict of the same form.
        replicates: For each scenario, in place of the config's number.
        out: Where to keep finished batches, so that the study can resume or grow.
        scheduler: The address of a Dask scheduler to run on.
        batch_size: The replicates in one batch. It does not affect the results.
        simulator: Your own JAX function ``(key, truth settings) -> (truth, data)``.
        estimators: By name, your own ``(key, data, estimator settings) -> estimate``.
        score: Your own ``(estimate, truth) -> {metric: number}``. It may add a flag "converged".
        model: For the self-test of a model of your own, that model again, as ``fit`` takes it.
        seed: In place of the config's.

    Raises:
        InputError: If the config is wrong.
    """
    findings = Findings()
    if is_path(config) and not Path(config).exists():  # type: ignore[arg-type]
        own = shipped("studies") / f"{str(config).removesuffix('.toml')}.toml"
        config = own if own.exists() else config
    settings, name, folder = read_config(config, Config, findings)
    replicates = settings.replicates if replicates is None else replicates
    whole_number("replicates", replicates, 1, _limits.REPLICATES)
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1, _limits.REPLICATES)
    custom = Custom(simulator, estimators, score) if simulator and estimators and score else None
    if custom is None and (simulator or estimators or score):
        raise InputError("Give simulator, estimators and score together.")
    engine = Engine(
        settings.seed if seed is None else seed, precision, "cpu" if scheduler else device, quiet
    )
    scenarios = scenarios_of(settings, name, folder, custom, engine, model)
    if settings.self_test:
        read_bytes(folder / settings.self_test / MANIFEST, findings)
    if out is not None and settings.self_test:
        check_writable(Path(out), inputs=findings.checksums)
    store = Store(
        Dispatch(engine, device, scheduler, batch_size), None if out is None else Path(out)
    )
    batches = store.run(
        [(scenario, replicates) for scenario in scenarios], replicates, lambda batch: batch
    )
    store.warn_of_others(findings)
    records = pd.concat(map(_records, scenarios, batches), ignore_index=True)
    judged = any(name.endswith("/converged") for batch in batches for name in batch)
    results = _results(records)
    return make_result(
        "study",
        {"results": results, "replicates": records},
        xr.Dataset(),
        _checks(results, judged),
        findings,
        settings=settings.model_dump(exclude_none=True)
        | {"replicates": replicates, "seed": engine.seed},
        scenarios={scenario.name: scenario.fingerprint for scenario in scenarios},
        reused_replicates=store.reused,
        scheduler=scheduler,
        **engine.record() | store.devices,
    )


def _records(scenario: Scenario, batch: Batch) -> pd.DataFrame:
    """A row for each estimator and replicate, with a column for each metric."""
    by_estimator: dict[str, dict[str, np.ndarray]] = {}
    for name in sorted(batch.keys() - {"replicate"}):
        estimator, _, metric = name.rpartition("/")
        by_estimator.setdefault(estimator, {})[metric] = batch[name]
    frames = []
    for estimator, metrics in by_estimator.items():
        converged = (metrics.pop("converged", 1) == 1) & np.isfinite(list(metrics.values())).all(0)
        keys = scenario.name, estimator, batch["replicate"].astype(int), converged
        frames.append(pd.DataFrame(dict(zip(_KEYS, keys, strict=True)) | metrics))
    return pd.concat(frames, ignore_index=True)


def _results(records: pd.DataFrame) -> pd.DataFrame:
    """Means over every replicate that has a value, converged or not, and the count of failures."""
    rows = []
    for keys, group in records.groupby(_KEYS[:2], sort=False):
        for metric in group.columns.drop(_KEYS):
            values = group[metric][np.isfinite(group[metric])]
            value, error = values.mean(), values.sem()
            if "squared_error" in metric:
                metric, value = metric.replace("squared_error", "rmse"), np.sqrt(value)
                error = error / (2 * value) if value else error
            if len(values):
                rows.append((*keys, metric, value, error, len(values)))
        rows.append(
            (*keys, "not_converged", float((~group["converged"]).sum()), np.nan, len(group))
        )
    return pd.DataFrame(rows, columns=[*_KEYS[:2], "metric", "value", "mc_error", "replicates"])


def _checks(results: pd.DataFrame, judged: bool) -> list[Check]:
    failures = results[(results["metric"] == "not_converged") & (results["value"] > 0)]
    checks = [
        Check(
            f"{row.scenario}: {row.estimator}",
            "fail" if row.value > row.replicates / 2 else "warn",
            f"{row.value:.0f} of {row.replicates} replicates did not converge. They are marked in "
            "replicates.csv, and count wherever they have a value. Give the estimator more "
            "draws, stages or particles.",
            True,
        )
        for row in failures.itertuples()
    ]
    fine = (
        "Every replicate converged." if judged else "Every score is finite. None tests convergence."
    )
    return checks or [Check("replicates", "pass", fine, True)]
