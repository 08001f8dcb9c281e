"""The fit to the age and length compositions, as tables and checks."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from jaxfish._io.checklist import Check, untested, warn_if
from jaxfish._io.samples import first_sample, layouts_of
from jaxfish._io.summary import bands
from jaxfish._workflows.contract import Source, StockModel
from jaxfish._workflows.sites import Prediction
from jaxfish.observations import _composition as composition

_LEVEL = 0.001  # of each test of a source
_WIDE_RESIDUALS, _WIDE_MEANS = 1.25, 1.5  # root mean squares, where 1 is expected
_LEAST_RESIDUALS = 10
_LEAST_EFFECTIVE, _LEAST_STATED = 3.0, 15.0  # a sample of the one size that is worth only the other


def tables(
    model: StockModel, predicted: Mapping[str, Prediction], seed: int
) -> dict[str, pd.DataFrame]:
    rng, parts = np.random.default_rng(seed), []
    for source in (x for x in model.sources if x.is_composition):
        parts.append(_of_source(source, [predicted[site] for site in source.sites], rng))
        for table in parts[-1]:
            table.insert(0, "source", source.name)
            table.insert(0, "kind", source.kind)
    names = "fitted_compositions", "composition_means", "composition_weights"
    by_table = zip(names, zip(*parts, strict=True), strict=False)
    return {name: pd.concat(frames, ignore_index=True) for name, frames in by_table}


def checks(tables: dict[str, pd.DataFrame]) -> list[Check]:
    """A source is flagged where its misfit is both large and beyond chance."""
    if (table := tables.get("composition_weights")) is None:
        return []
    if (table["residuals"] < _LEAST_RESIDUALS).all():
        return [untested("composition_fit", "There are too few samples to judge.")]
    faults = []
    for row in table.itertuples():
        if row.mean_effective_size < _LEAST_EFFECTIVE and row.mean_sample_size > _LEAST_STATED:
            faults.append(f"{row.source} {row.kind}s, which are given almost no weight")
        for count, rms, limit, what in (
            (row.residuals, row.rms_residual, _WIDE_RESIDUALS, "residuals are"),
            (row.samples, row.rms_mean_residual, _WIDE_MEANS, "yearly means are off by"),
        ):
            if rms > limit and chdtrc(count, count * rms**2) < _LEVEL:
                faults.append(
                    f"{row.source} {row.kind}s, whose {what} {rms:.1f} times what their weight "
                    "allows"
                )
    return [
        warn_if(
            "composition_fit",
            faults,
            f"The fit is poor to {'; and to '.join(faults)}. Look at their residuals for a change "
            "of selectivity that needs a block or a dome, or lower their sample sizes.",
            "Residuals and yearly means of the compositions are in line with their weights.",
        )
    ]


def _of_source(
    source: Source, predicted: list[Prediction], rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Its rows of each table, from what is predicted in each of its layouts."""
    own, thetas = source.table.rename(columns={source.kind: "bin"}), predicted[0].theta
    theta, parts = None if thetas is None else float(np.median(thetas)), []
    for (label, rows), expected in zip(layouts_of(own).items(), predicted, strict=True):
        shares = np.asarray(expected.mean, float)[:, rows["row"].unique()]
        pair = _of_layout(rows, shares, theta, rng)
        parts.append([x.assign(layout=label) if "layout" in own else x for x in pair])
    cells, means = (pd.concat(x, ignore_index=True) for x in zip(*parts, strict=True))
    size, told = means.pop("sample_size").to_numpy(), cells["residual"].dropna()
    weights = bands(np.ones(2) if thetas is None else np.asarray(thetas / (1 + thetas)))
    whole = {
        "samples": len(size),
        "mean_sample_size": size.mean(),
        "mean_effective_size": composition.effective_size(size, theta).mean(),
        "weight": weights.pop("median"),
        **weights,
        "residuals": len(told),
        "rms_residual": np.sqrt(np.mean(told**2)),
        "rms_mean_residual": np.sqrt(np.mean(means["residual"] ** 2)),
    }
    return [cells.astype({"bin": float}), means, pd.DataFrame(whole)]


def _of_layout(
    own: pd.DataFrame,
    draws: Float[np.ndarray, "draw sample bin"],
    theta: float | None,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Its cells, and its samples' means."""
    observed, fitted = own["value"].to_numpy().reshape(draws.shape[1:]), np.median(draws, 0)
    fitted /= fitted.sum(1, keepdims=True)
    size = own["sample_size"].to_numpy()[:: draws.shape[2]]
    residuals = composition.one_step_residuals(rng, observed * size[:, None], fitted, theta)
    cells = own.filter(["year", "sex", "bin", "sample_size"]).assign(
        observed=observed.ravel(), fitted=fitted.ravel(), residual=residuals.ravel()
    )

    # A length bin stands for its middle, and the last is taken to be as wide as the one before.
    bins, place = np.unique(first_sample(own)["bin"], return_inverse=True)
    widths = np.diff(bins, append=2 * bins[-1] - bins[-2:][0])
    x = (bins + widths / 2 * (bins.dtype.kind == "f"))[place]
    se = np.sqrt((fitted @ x**2 - (fitted @ x) ** 2) / composition.effective_size(size, theta))
    expected = bands(draws @ x / draws.sum(-1))
    means = {
        "year": own["year"].unique(),
        "sample_size": size,
        "observed": observed @ x,
        "se": se,
        "fitted": expected.pop("median"),
        **expected,
    }
    means["residual"] = (means["observed"] - means["fitted"]) / se
    return cells, pd.DataFrame(means)
