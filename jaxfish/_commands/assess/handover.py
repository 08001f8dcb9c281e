"""What one stage hands the next of an index: its median, and its errors in and between years."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxfish._methods.ssra.inputs.parameters import OWN_SE, is_shared_error, shared_error_names
from jaxfish._results.result import Result

MOST_SHARED = 3
# An error counts if it raises the variance of a contrast between years by so much more than chance.
_LEAST_INFLATION = 1.3
_LEAST_OWN = 0.01  # of a year's variance
_ROUNDS = 8


class Handed(NamedTuple):
    """The log index has independent errors, plus a standard normal times each ``shared`` column."""

    value: Float[Array, " year"]
    se_log: Float[Array, " year"]
    shared: Float[Array, "year factor"]  # a column is zero if it is not needed


def handed(draws: Any) -> Handed:
    """From NumPy's or JAX's draws of an index, by draw and year."""
    xp = draws.__array_namespace__()
    limits = xp.finfo(draws.dtype)
    logs = xp.log(xp.clip(draws, limits.tiny, limits.max))  # flat priors can give wild tails
    errors = logs - logs.mean(0)
    covariance = errors.T @ errors / (len(errors) - 1)
    by_chance = (1 + (logs.shape[1] / len(logs)) ** 0.5) ** 2  # the Marchenko-Pastur edge
    own, shared = _factored(covariance, _LEAST_INFLATION * by_chance)
    own = xp.where(xp.any(shared != 0), own, xp.diagonal(covariance))
    return Handed(xp.median(draws, 0), xp.sqrt(own), shared)


def index_rows(stage: Result, idle: bool = False) -> pd.DataFrame:
    """A stage's index for the next one. Each column of loadings belongs to one index.

    With ``idle``, even those of zeros stay, so that the SSRA's program is the same every year.
    """
    frames, columns, draws = [], [], stage.posterior["index"]
    for name, rows in stage.tables["index"].groupby("index", sort=False):
        own = (draws.sel(species=name) if "species" in draws.dims else draws).sel(year=[*rows.year])
        # In one layout, so that a stage that is read back hands on the very same numbers.
        errors = handed(np.ascontiguousarray(own.to_numpy().reshape(-1, len(rows)), float))
        frames.append(rows[["year", "index", "value", "se_log"]].assign(value=errors.value))
        if errors.shared.any():
            frames[-1][OWN_SE] = errors.se_log
        columns += [pd.Series(x, rows.index) for x in errors.shared.T if idle or x.any()]
    shared = dict(zip(shared_error_names(len(columns)), columns, strict=True))
    return pd.concat(frames).assign(**shared)


def sharing(rows: pd.DataFrame) -> list[str]:
    """The indices whose years share an error."""
    loaded = rows[list(filter(is_shared_error, rows))].abs().sum(axis=1) > 0
    return rows["index"][loaded].unique().tolist()


def _factored(covariance: Any, least: float) -> tuple[Any, Any]:
    """Factor analysis by maximum likelihood, which leaves out a level common to all years.

    Catchability takes up that level. Returns each year's own variance, and the loadings.
    """
    xp, years = covariance.__array_namespace__(), len(covariance)
    same = xp.eye(years, dtype=covariance.dtype)
    centered = (same - 1 / years) @ covariance @ (same - 1 / years)
    own = first = xp.diagonal(centered) * years / max(years - 1, 1) + 1e-12
    for _ in range(_ROUNDS):
        sd = xp.sqrt(own)
        contrasts = same - xp.outer(1 / sd, 1 / sd) / xp.sum(1 / own)
        whitened = contrasts @ (centered / xp.outer(sd, sd)) @ contrasts
        sizes, shapes = (x[..., ::-1][..., :MOST_SHARED] for x in xp.linalg.eigh(whitened))
        loadings = shapes * xp.sqrt(xp.where(sizes > least, sizes - 1, 0))
        left = xp.diagonal(whitened) - xp.sum(loadings**2, 1)
        own = xp.maximum(own * left / (xp.diagonal(contrasts) + 1e-12), _LEAST_OWN * first)
    loadings = xp.pad(sd[:, None] * loadings, ((0, 0), (0, MOST_SHARED - len(sizes))))
    return own, loadings * xp.where(loadings[-1] < 0, -1, 1)  # whichever sign eigh chose
