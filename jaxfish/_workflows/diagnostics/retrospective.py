"""The tables of the peels: how their estimates differ, and how well they predict the next year."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxfish._io.summary import bands
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Source, StockModel
from jaxfish._workflows.diagnostics.refits import Refit
from jaxfish._workflows.fit.derived import derive
from jaxfish._workflows.fit.outputs import fitted_values
from jaxfish._workflows.sites import Prediction

_QUANTITIES = ("ssb", "f", "depletion", "recruits")
_BAND = ["median", "lower", "upper"]
HINDCAST_DRAWS = 512


def trajectories(fit: Result, peels: Mapping[int, Refit], years: np.ndarray) -> pd.DataFrame:
    whole = summarized(fit, _QUANTITIES).assign(peel=0, last_year=years[-1])
    frames = [whole[["peel", "last_year", "quantity", "year", *_BAND]]]
    for end, peel in peels.items():
        for quantity in _QUANTITIES:
            draws = np.asarray(peel.yearly[quantity]).reshape(-1, len(years))[:, years <= end]
            keys = {"peel": years[-1] - end, "last_year": end, "quantity": quantity}
            frames.append(pd.DataFrame(keys | {"year": years[years <= end]} | bands(draws)))
    return pd.concat(frames, ignore_index=True)


def summarized(fit: Result, quantities: tuple[str, ...]) -> pd.DataFrame:
    """The whole fit's rows. Its summary rests on every draw, and not only on those kept."""
    rows = (fit.summary[fit.summary["quantity"] == name] for name in quantities)
    return pd.concat(rows)[["quantity", "year", *_BAND]].astype({"year": int})


def mohns_rho(retrospective: pd.DataFrame) -> pd.DataFrame:
    """The mean over peels of the relative gap to the full fit, in each peel's last year."""
    rho = gaps(retrospective).groupby("quantity", sort=False).agg(["mean", "count"])
    return rho.set_axis(["mohns_rho", "peels"], axis=1).reset_index()


def gaps(retrospective: pd.DataFrame) -> pd.Series:
    """By quantity and last year."""
    peeled = retrospective["peel"] > 0
    tips = retrospective[peeled & (retrospective["year"] == retrospective["last_year"])]
    both = tips.merge(retrospective[~peeled], on=["quantity", "year"], suffixes=("", "_full"))
    both = both.set_index(["quantity", "last_year"])
    return both["median"] / both["median_full"] - 1


def mase(hindcast: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The mean absolute error of the logs, over that of carrying the last observation forward."""
    rows = []
    for name in dict.fromkeys([*names, *hindcast["label"]]):
        own = hindcast[hindcast["label"] == name]
        errors = [
            np.abs(np.log((own[c] / own["observed"]).astype(float))).mean()
            for c in ("predicted", "naive")
        ]
        rows.append((name, errors[0] / errors[1] if errors[1] > 0 else np.nan, len(own)))
    return pd.DataFrame(rows, columns=["label", "mase", "predictions"]).astype(
        {"mase": float, "predictions": int}
    )


def hindcast(engine: Engine, model: StockModel, peels: Mapping[int, Refit]) -> pd.DataFrame:
    """Each peel's prediction of the next year's observations, given that year's catch."""
    sources = [source for source in model.sources if source.kind in ("index", "gradient")]

    def of_peel(end: int) -> list[tuple[object, ...]]:
        values = peels[end].values
        some = values[:, np.linspace(0, values.shape[1] - 1, HINDCAST_DRAWS).astype(int)]
        predicted = derive(engine, model, model.with_next_catch(engine, some, end)).predicted
        return [row for x in sources for row in _next_year(x, predicted[x.sites[0]], end)]

    rows = [row for own in engine.map(of_peel, list(peels) if sources else []) for row in own]
    table = pd.DataFrame(rows, columns=["label", "year", "observed", "predicted", "naive"])
    types = {"year": int} | dict.fromkeys(table.columns[2:], float)
    return table.astype(types).sort_values(["label", "year"], ignore_index=True)


def _next_year(source: Source, predicted: Prediction, end: int) -> list[tuple[object, ...]]:
    """An index needs an earlier year, to set its catchability. A gradient is known a year late."""
    is_index, observed = source.kind == "index", source.table["value"].to_numpy()
    years = source.table["year"].to_numpy() + (not is_index)
    known, next_year = years <= end, np.flatnonzero(years == end + 1)
    if not len(next_year) or (is_index and not known.any()):
        return []
    draws = fitted_values(source, predicted, known)[:, next_year[0]]
    label, naive = (source.name, observed[known][-1]) if is_index else (source.label, 1.0)
    return [(label, end + 1, observed[next_year[0]], np.median(draws), naive)]
