"""``jaxfish.study``."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._io.checklist import Check
from jaxfish._io.config import read_config
from jaxfish._io.examples import shipped
from jaxfish._io.folder import MANIFEST, check_writable
from jaxfish._io.source import is_path, read_bytes
from jaxfish._results.result import Result, make_result
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError, whole_number
from jaxfish._runtime.progress import say
from jaxfish._studies import checkpoints
from jaxfish._studies.checkpoints import Batch
from jaxfish._studies.design import Config, Custom, scenarios_of
from jaxfish._studies.dispatch import Dispatch
from jaxfish._studies.experiment import Scenario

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
    scenarios = scenarios_of(settings, name, folder, custom, engine)
    if settings.self_test:
        read_bytes(folder / settings.self_test / MANIFEST, findings)
    if out is not None and settings.self_test:
        check_writable(Path(out), inputs=findings.checksums)
    store = _Store(None if out is None else Path(out), scenarios, replicates, findings)
    missing = [(scenario, store.missing(scenario)) for scenario in scenarios]
    reused = replicates * len(scenarios) - sum(len(numbers) for _, numbers in missing)
    if reused:
        say(f"Resuming: {reused:,} replicates are already done.", quiet)
    devices = Dispatch(engine, device, scheduler, batch_size).run(missing, replicates, store.add)
    records = pd.concat([store.records(scenario) for scenario in scenarios], ignore_index=True)
    results = _results(records)
    return make_result(
        "study",
        {"results": results, "replicates": records},
        xr.Dataset(),
        _checks(results, store.judged()),
        findings,
        settings=settings.model_dump(exclude_none=True)
        | {"replicates": replicates, "seed": engine.seed},
        scenarios={scenario.name: scenario.fingerprint for scenario in scenarios},
        reused_replicates=reused,
        scheduler=scheduler,
        **engine.record() | devices,
    )


class _Store:
    """Each scenario's finished batches, on disk too if there is a folder."""

    def __init__(
        self, out: Path | None, scenarios: list[Scenario], replicates: int, findings: Findings
    ) -> None:
        self.out, self.replicates = out, replicates
        self.batches: dict[str, list[Batch]] = {s.fingerprint: [] for s in scenarios}
        if out is not None:
            self.batches = {
                k: checkpoints.read_batches(checkpoints.folder_of(out, k)) for k in self.batches
            }
            checkpoints.warn_of_others(out, self.batches, findings)

    def add(self, scenario: Scenario, batch: Batch) -> None:
        if self.out is not None:
            checkpoints.write_batch(checkpoints.folder_of(self.out, scenario.fingerprint), batch)
        self.batches[scenario.fingerprint].append(batch)

    def missing(self, scenario: Scenario) -> np.ndarray:
        return checkpoints.missing(self.batches[scenario.fingerprint], self.replicates)

    def judged(self) -> bool:
        """Whether any estimator says if it converged."""
        names = (name for batches in self.batches.values() for name in batches[0])
        return any(name.endswith("/converged") for name in names)

    def records(self, scenario: Scenario) -> pd.DataFrame:
        """A row for each estimator and replicate, with a column for each metric."""
        batches = self.batches[scenario.fingerprint]
        columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        rows = np.unique(columns.pop("replicate"), return_index=True)[1][: self.replicates]
        by_estimator: dict[str, dict[str, np.ndarray]] = {}
        for name, values in sorted(columns.items()):
            estimator, _, metric = name.rpartition("/")
            by_estimator.setdefault(estimator, {})[metric] = values[rows]
        frames = []
        for estimator, metrics in by_estimator.items():
            converged = (metrics.pop("converged", 1) == 1) & np.isfinite(
                list(metrics.values())
            ).all(0)
            keys = scenario.name, estimator, np.arange(1, len(rows) + 1), converged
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
