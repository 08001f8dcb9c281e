"""What an assessment document tabulates, worked out from the draws' values and not stored."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, PyTree

from jaxfish import dynamics
from jaxfish._io.summary import BANDS, posterior_of, sorted_bands
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._workflows.contract import Form, StockModel, Values
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.sites import Prediction, draws_at_once, over_draws, predictions, traced
from jaxfish._workflows.state import catch_in_weight, weight_by_fleet
from jaxfish.dynamics._history import biology_by_year

_ONE_IN, _FEW = 8, 256  # the draws whose compositions and details are kept, and those of a mode
_MOST_CELLS = 2**27  # of the draws of numbers at age, beyond which they are thinned


class Derived(NamedTuple):
    """With draws first. Series are by recorded year."""

    series: dict[str, Float[Array, "draw year *fleet"]]
    at_age: dict[str, Float[Array, "draw year age sex"]]
    predicted: dict[str, Prediction]  # by site
    details: Mapping[str, Array]


def of_draws(data: PyTree, values: Float[Array, "draw row"], *, form: Form) -> Derived:
    def one(values: Array) -> Derived:
        draw, sites = traced(form.at_values, data, values)
        tabulated = _series(draw.history), _at_age(draw.history)
        series, at_age = jax.tree.map(lambda x: x[draw.history._spin_up :], tabulated)
        predicted = draw.predicted() if draw.predicted else predictions(sites)
        return Derived(series, at_age, predicted, draw.details)

    return over_draws(one, values, form.is_large)


compile_quickly(of_draws, seldom_run=True)


def call_for(engine: Engine, model: StockModel) -> partial[Any]:
    """The one that ``derive`` makes, for ``Engine.prepare``."""
    shape = len(model.value_names), draws_at_once(model.form.is_large)
    blank: PyTree = model.padded(np.zeros(shape))
    data, values = engine.cast(blank)
    return partial(of_draws, data, values.T, form=model.form)


def derive(engine: Engine, model: StockModel, values: Values, thin: bool = True) -> Derived:
    """Unless it may ``thin`` them, it keeps every draw of everything."""
    count, years, size = values.shape[1], len(model.years), draws_at_once(model.form.is_large)
    data, padded = engine.cast(model.padded(values))
    step = -(-count * years * len(model.classes) // _MOST_CELLS) if thin else 1

    def run(first: int) -> Derived:
        some = padded.T[first : first + size]
        whole = np.resize(some, (size, some.shape[1]))
        piece = engine.call(of_draws, data, whole, form=model.form)

        series, at_age, predicted, details = jax.tree.map(lambda x: x[: len(some)], piece)
        series, at_age = jax.tree.map(lambda x: x[:, :years], (series, at_age))
        if step > 1:  # a copy lets go of the rest
            at_age = jax.tree.map(lambda x: x[::step].copy(), at_age)
        own = Derived(series, at_age, predicted, details)
        return _each(lambda x: x, lambda x: x[: size // _ONE_IN].copy(), own) if thin else own

    return jax.tree.map(lambda *x: np.concatenate(x), *engine.map(run, range(0, count, size)))


def of_sample(engine: Engine, model: StockModel, sample: Sample) -> Derived:
    if not sample.linearized:
        return derive(engine, model, sample.values.reshape(-1, sample.values.shape[2]).T)
    near = derive(engine, model, sample.linearized.values.T, thin=False)
    draws = _each(sample.linearized.draws, partial(sample.linearized.draws, most=_FEW), near)
    draws.series["spr"] = np.minimum(draws.series["spr"], 1)  # type: ignore[assignment]
    return draws


def _each(usual: Callable[[Any], Any], bulky: Callable[[Any], Any], own: Derived) -> Derived:
    """One function of the compositions and the details, and another of the other arrays."""
    predicted = {
        name: Prediction(
            (bulky if x.variance is None else usual)(x.mean), *jax.tree.map(usual, x[1:])
        )
        for name, x in own.predicted.items()
    }
    return Derived._make(
        [*jax.tree.map(usual, own[:2]), predicted, jax.tree.map(bulky, own.details)]
    )


def yearly_draws(model: StockModel, derived: Derived, shape: tuple[int, ...]) -> xr.Dataset:
    """The series, with first axes of this ``shape``."""
    variables: dict[str, tuple[Any, ...]] = {}
    names = ["total_biomass", "spr", "dynamic_ssb0", "vulnerable_biomass"]
    for name in names + ["fleet_catch"] * ("catch" in model.shows):
        draws = np.moveaxis(np.asarray(derived.series[name]), 1, -1)
        variables[name] = (
            draws.reshape(shape + draws.shape[1:]),
            *("fleet", "year")[1 - draws.ndim :],
        )
    return posterior_of(variables, year=model.years, fleet=list(model.catch))


def at_age_table(engine: Engine, model: StockModel, derived: Derived) -> pd.DataFrame:
    cells = pd.DataFrame({"year": model.years}).merge(model.classes, how="cross")

    def rows(name: str) -> pd.DataFrame:
        draws = np.asarray(derived.at_age[name])
        bands = zip(BANDS, sorted_bands(draws.reshape(len(draws), -1).T.copy()), strict=True)
        table = pd.DataFrame({"quantity": name, **cells, **dict(bands)})
        return table.dropna(subset="age").astype({"age": int}).sort_values(["year", "sex", "age"])

    return pd.concat(engine.map(rows, ["numbers", "f"]), ignore_index=True)


def _series(history: dynamics.History) -> dict[str, Array]:
    years, stock, biology = history.years, history.stock, biology_by_year(history, every_year=True)

    def spr(biology: dynamics.Biology, f: Array) -> Array:
        return dynamics.equilibrium(replace(stock, biology=biology), f).spr

    # Without fishing, SPR changes by year only if the life history does.
    changing = biology_by_year(history)
    count = max(len(changing.natural_mortality), len(changing.spawning_output))
    unfished = jax.vmap(spr)(*jax.tree.map(lambda x: x[:count], (biology, 0 * years.f)))

    vulnerable = jax.vmap(partial(dynamics.abundance, years), 1, 1)
    return {
        "total_biomass": dynamics.abundance(years, biology.weight, 0.0),
        "spr": jax.vmap(spr)(biology, years.f) / unfished,
        "dynamic_ssb0": _never_fished(history).ssb,
        "vulnerable_biomass": vulnerable(biology.selectivity * weight_by_fleet(biology)),
        "fleet_catch": catch_in_weight(history),
    }


def _at_age(history: dynamics.History) -> dict[str, Array]:
    """In float32, since these are many and only their quantiles are kept."""
    f = jnp.einsum(
        "yk,ykas->yas", history.years.f, biology_by_year(history, every_year=True).selectivity
    )
    return {"numbers": history.years.numbers.astype(jnp.float32), "f": f.astype(jnp.float32)}


def _never_fished(history: dynamics.History) -> dynamics.Year:
    """With the same deviations, from an unfished start whatever the model's own was."""
    first = dynamics.equilibrium(history.stock).population
    if (initial := history._initial_deviations) is not None:
        first = first._replace(survivors=first.survivors * jnp.exp(initial)[:, None])
    closed = 0 * history.years.f
    return dynamics.project(
        history.stock, first, history.deviations, f=closed, biology=history.biology
    )[1]
