"""The rows of ``summary.csv``, from named draws."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

Diagnostic = Callable[[np.ndarray], np.ndarray]

BANDS = {"median": 0.5, "lower": 0.025, "upper": 0.975}
COLUMNS = ("quantity", "label", "year", "mean", "sd", "median", "lower", "upper", "ess", "r_hat")

# xarray imports Dask, if it is there, on first use. Here that is not timed as part of a fit.
xr.Dataset({"x": ("x_axis", np.zeros(1))}, {"x_axis": [0]})["x"].to_numpy()


def posterior_of(variables: dict[str, tuple[Any, ...]], **coordinates: object) -> xr.Dataset:
    """Each variable is its draws of shape (chain, draw, ...), then the names of the other axes."""
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims), x) for name, (x, *dims) in variables.items()}
    )
    coordinates |= {axis: np.arange(dataset.sizes[axis]) for axis in ("chain", "draw")}
    return dataset.assign_coords(
        {k: np.array(v) for k, v in coordinates.items() if k in dataset.dims}
    )


def summarize(
    posterior: xr.Dataset, names: Iterable[str], ess: Diagnostic, r_hat: Diagnostic
) -> pd.DataFrame:
    """A row for each element of each named variable. An axis is a year or else a label."""
    frames = []
    for name in names:
        variable = posterior[name]
        draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
        axes = [str(axis) for axis in variable.dims[2:]]
        grid = np.meshgrid(*(variable[axis].to_numpy() for axis in axes), indexing="ij")
        keys = {
            "year" if "year" in a else "label": x.ravel() for a, x in zip(axes, grid, strict=True)
        }
        with np.errstate(invalid="ignore", over="ignore"):
            columns = describe(draws) | {"ess": ess(draws), "r_hat": r_hat(draws)}
        frames.append(pd.DataFrame({"quantity": name, **keys, **columns}))
    return tidy(frames)


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The mean, SD, median and central 95% interval, over the first two axes."""
    flat = np.sort(np.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1).astype(float, order="C"))
    lower, median, upper = np.quantile(flat, [0.025, 0.5, 0.975], axis=-1)
    constant = flat[..., 0] == flat[..., -1]
    mean = np.where(constant, median, flat.mean(-1))
    sd = np.where(constant, 0, flat.std(-1, ddof=1))
    return {"mean": mean, "sd": sd, "median": median, "lower": lower, "upper": upper}


def bands(draws: Float[np.ndarray, "draw *cell"]) -> dict[str, Float[np.ndarray, " cell"]]:
    """The columns of the median and the central 95% interval."""
    described = describe(draws.reshape(1, len(draws), -1))
    return {key: described[key] for key in BANDS}


def sorted_bands(x: Float[np.ndarray, "row draw"]) -> Float[np.ndarray, "band row"]:
    """As ``np.quantile``, whose partition is several times slower than a sort. It sorts ``x``."""
    x.sort()
    low, part = np.divmod(np.array(list(BANDS.values())) * (x.shape[1] - 1), 1)
    below, above = x[:, low.astype(int)], x[:, low.astype(int) + 1]
    return (below + part * (above - below)).T


def tidy(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Stack summary rows, with every column present and of its proper type."""
    table = pd.concat(frames, ignore_index=True).reindex(columns=COLUMNS)
    table["label"] = table["label"].astype(object).fillna("")
    types = dict.fromkeys(COLUMNS, "float64") | {"quantity": "str", "label": "str", "year": "Int64"}
    return table.astype(types)


def latest(summary: pd.DataFrame) -> pd.DataFrame:
    """The last row of each quantity, by its name. For a series, that is its last year."""
    return summary.groupby("quantity").tail(1).set_index("quantity")


def probability_rows(summary: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Rows that summarize yes-or-no draws keep only their mean, which is the probability."""
    summary.loc[summary["quantity"].isin(names), ["sd", "median", "lower", "upper"]] = np.nan
    return summary


def index_table(years: Any, names: Any, draws: np.ndarray, value: np.ndarray) -> pd.DataFrame:
    """A valid indices table, from draws of shape (chain, draw, year)."""
    flat = draws.reshape(-1, draws.shape[-1]).astype(float)
    spread = {"cv": flat.std(0, ddof=1) / flat.mean(0), "se_log": np.log(flat).std(0, ddof=1)}
    return pd.DataFrame({"year": years, "index": names, "value": value, **spread})
