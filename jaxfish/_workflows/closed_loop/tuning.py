"""Finding the value of a parameter at which a procedure meets a probability."""

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from jaxfish._io.checklist import Check, rounded, warn_if
from jaxfish._workflows.closed_loop.config import PROBABILITIES, Tune
from jaxfish._workflows.closed_loop.tables import mean_and_error
from jaxfish._workflows.closed_loop.trials import Trials
from jaxfish._workflows.replicates.store import Store

_CLOSE = 0.005  # in probability


def curves(trials: Trials, store: Store, replicates: int) -> dict[str, pd.DataFrame]:
    """By procedure, its probability at each level. One batch holds a future at every level."""
    tunes = {name: own.tune for name, own in trials.plan.procedures.items() if own.tune}
    grids = {name: np.linspace(*tune.range, tune.levels) for name, tune in tunes.items()}
    work = [
        (trials.trial(tune.scenario, name, {tune.parameter: grids[name]}), replicates * tune.levels)
        for name, tune in tunes.items()
    ]
    means = store.run(
        work,
        0,
        lambda futures: {
            metric: [
                mean_and_error(x.astype(float)) for x in futures[metric].reshape(replicates, -1).T
            ]
            for metric in PROBABILITIES
        },
    )
    tables = {}
    for (name, tune), own in zip(tunes.items(), means, strict=True):
        value, error = np.transpose(own[tune.metric])
        keys = {"procedure": name, "parameter": tune.parameter, "level": grids[name]}
        tables[name] = pd.DataFrame(
            keys | {"metric": tune.metric, "value": value, "mc_error": error}
        )
    return tables


def crossings(curve: pd.DataFrame, probability: float) -> np.ndarray:
    roots = PchipInterpolator(curve["level"], curve["value"]).solve(probability, extrapolate=False)
    return np.unique(roots[np.isfinite(roots)].round(12))


def tuned(curve: pd.DataFrame, probability: float) -> float:
    """The lowest level that meets it, or else the nearest that was tried."""
    nearest = curve["level"][(curve["value"] - probability).abs().idxmin()]
    return float(next(iter(crossings(curve, probability)), nearest))


def check(name: str, tune: Tune, curve: pd.DataFrame, reached: float, error: float) -> Check:
    """``reached`` is the probability that the tuned procedure had."""
    label, roots = f"tuning: {name}", crossings(curve, tune.probability)
    text = (
        f"With {tune.parameter} = {rounded(tuned(curve, tune.probability), 4)}, {tune.metric} is "
        f"{reached:.3f} (Monte Carlo error {error:.3f}), for a target of {tune.probability:g}."
    )
    if not len(roots):
        span = f"{curve['value'].min():.3f} to {curve['value'].max():.3f}"
        remedy = f"Over the range it only goes from {span}. Widen tune.range, or change the target."
        return Check(label, "fail", f"{text} {remedy}", True)
    if np.ptp(roots) > np.ptp(tune.range) / (tune.levels - 1):
        others = ", ".join(map(rounded, roots[1:]))
        return Check(
            label, "warn", f"{text} It is also met at {others}. Narrow tune.range to choose."
        )
    missed = abs(reached - tune.probability) > max(_CLOSE, error)
    return warn_if(label, missed, f"{text} Narrow tune.range, or raise tune.levels.", text)
