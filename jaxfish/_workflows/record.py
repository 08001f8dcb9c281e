"""The record of a model in its result, from which advice needs neither its code nor its files.

The arrays that differ between draws are the variables ``record_NAME`` of ``posterior.nc``. The rest
are under ``record`` in ``run.json``, with each array's whole shape. An axis along which the biology
does not change is stored once. A biology that still has too many cells by year is stored as its
mean over draws, which each draw scales by its own future biology over the mean of that.
"""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxfish import dynamics
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._workflows import fleet_mix
from jaxfish._workflows.contract import (
    FittedStock,
    Form,
    Programme,
    Source,
    StockModel,
    Surveyed,
    Values,
)
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.sites import Sites, draws_at_once, over_draws, traced
from jaxfish._workflows.state import (
    Recorded,
    State,
    Surveys,
    fleet_shares,
    recorded,
    weight_by_fleet,
)
from jaxfish.dynamics._history import Variability, biology_by_year

KEY, PREFIX = "record", "record_"
UNCONSTRAINED = f"{PREFIX}unconstrained"  # the latent sites, for a self-test
_MOST_CELLS = 2000  # of one draw's array by year
_TINY = 1e-30
_OPTIONS = ("recruit_shares", "curvature")
_BIOLOGY = dynamics.Biology._fields
_COLLAPSED = (*_BIOLOGY, *(f"future_{name}" for name in _BIOLOGY), "counted")
# Under the delta method their logs would be wild where they are nearly zero.
_NEVER_LOGGED = (
    "selectivity",
    "future_selectivity",
    "counted",
    "shares",
    "extra_sd",
    "survival_sd",
)
_SIGNED = ("deviations", "autocorrelation")
_OBSERVATIONS = ["kind", "source", "year", "value", "se"]

Shape = tuple[int, ...]


def with_record(
    engine: Engine, model: StockModel, sample: Sample, result: Result, curve: tuple[int, float, str]
) -> Result:
    """The ``curve`` is the stock's first age, its spawning time and its kind of recruitment."""
    shapes, arrays = _arrays(engine, model, sample, curve[2])
    constant = {
        name: arrays.pop(name)[0].tolist() for name in list(arrays) if len(arrays[name]) == 1
    }
    first = [result.posterior.sizes[axis] for axis in ("chain", "draw")]
    variables = {
        PREFIX + name: (
            ("chain", "draw", *(f"{PREFIX}{name}_{k}" for k in range(1, x.ndim))),
            x.reshape(*first, *x.shape[1:]).astype(np.float32),
        )
        for name, x in arrays.items()
    }
    record = {
        "shapes": shapes,
        "constant": constant,
        "curve": curve,
        "reference_years": model.reference_years,
        "max_f": model.max_f,
        "fixed": model.fixed,
        "index_times": [(x, model.index_times[x]) for x in _indices(model)],
    }
    catch = pd.DataFrame(np.median(arrays["catch"], 0), model.catch.index, model.catch.columns)
    checks = [check for check in result.checks if check.name != "fleet_mix"]
    return Result(
        result.tables
        | {"inputs/catch": catch.reset_index(), "inputs/observations": _observations(model)},
        result.posterior.assign(variables),
        checks + fleet_mix.mix_checks(catch, model.reference_years),
        result.run | {KEY: record, "settings": result.run["settings"] | {"source": model.name}},
    )


class StoredStock(FittedStock):
    name = "the stored fit"

    def __init__(self, result: Result) -> None:
        self._result, self._record = result, result.run[KEY]
        record, observations = self._record, result.tables["inputs/observations"]
        self.catch = result.tables["inputs/catch"].set_index("year")
        self.reference_years, self.max_f = tuple(record["reference_years"]), record["max_f"]
        self.catch_unit, self.fixed = result.run["settings"].get("catch_unit"), record["fixed"]
        self.data = {name: np.array(x, float) for name, x in record["constant"].items()}
        self._varying = sorted(record["shapes"].keys() - self.data.keys())
        self.sources = [
            Source(str(kind), str(name), table, (str(name),))
            for (kind, name), table in observations.groupby(["kind", "source"], sort=False)
        ]
        self._offered = [None, *self.catch, "recruits", "spawners", "all"]  # as in ``_counted``
        self._abundances = {
            x: len(self._offered) + k for k, (x, _) in enumerate(record["index_times"])
        }
        years = {name: self._stored_shape(name)[0] for name in _BIOLOGY if name in record["shapes"]}
        unchanging = {
            "selectivity": years.pop("selectivity") == 1 and self.catch.shape[1] == 1,
            "biology": max(years.values()) == 1,
            "recruitment": not result.posterior["sigma_r"].any(),
        }
        self.constant = frozenset(name for name, holds in unchanging.items() if holds)

    @property
    def forecast_form(self) -> "Stored":
        shapes = tuple((name, tuple(x)) for name, x in sorted(self._record["shapes"].items()))
        stored = tuple((name, self._stored_shape(name)) for name in self._varying)
        return Stored(shapes, stored, tuple(self._record["curve"]), len(self._abundances))

    @property
    def programme(self) -> Programme:
        times = [0.5] * (1 + self.catch.shape[1]) + [0.0, self._record["curve"][1], 0.5]
        times += [time for _, time in self._record["index_times"]]
        names, abundances = tuple(self._abundances), tuple(self._abundances.values())
        return Programme(tuple(self.catch), names, abundances, tuple(times))

    def stored_values(self, result: Result) -> Values:
        parts = (result.posterior[PREFIX + name].to_numpy() for name in self._varying)
        return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in parts]).T

    def identity(self) -> tuple[Any, ...]:
        tables = self._result.tables
        return self._record, [tables[f"inputs/{x}"].to_csv() for x in ("catch", "observations")]

    def with_indices(self, tables: Mapping[str, tuple[str | None, pd.DataFrame]]) -> "StoredStock":
        stock = copy(self)
        stock.sources = self.sources + [Source("index", k, x, (k,)) for k, (_, x) in tables.items()]
        new = {name: self._offered.index(selectivity) for name, (selectivity, _) in tables.items()}
        stock._abundances = self._abundances | new
        return stock

    def _stored_shape(self, name: str) -> Shape:
        own = self.data.get(name)
        return own.shape if own is not None else self._result.posterior[PREFIX + name].shape[2:]


@dataclass(frozen=True)
class Stored:
    """A ``contract.ForecastForm``, whose values are the stored arrays themselves."""

    shapes: tuple[tuple[str, Shape], ...]
    stored: tuple[tuple[str, Shape], ...]  # of those that differ between draws
    curve: tuple[int, float, Any]  # the first age, the spawning time and the kind of recruitment
    indices: int

    def recorded(self, data: PyTree, values: Float[Array, "row draw"]) -> Recorded:
        parts = jnp.split(values, np.cumsum([math.prod(shape) for _, shape in self.stored])[:-1])
        own = {name: x[..., None] for name, x in data.items()}
        own |= {
            k: x.reshape(*shape, x.shape[1])
            for (k, shape), x in zip(self.stored, parts, strict=True)
        }
        x = {k: jnp.broadcast_to(own[k], (*shape, own[k].shape[-1])) for k, shape in self.shapes}
        future = dynamics.Biology._make(x.get(f"future_{name}") for name in _BIOLOGY)
        for name in (k for k in _BIOLOGY if f"mean_{k}" in own):
            usual = own[f"mean_{name}"]
            x[name] *= jnp.where(usual > 0, x[f"future_{name}"] / (usual + _TINY), 1)
        options: PyTree = {name: x.get(name) for name in _OPTIONS}
        state = State(
            dynamics.Stock(future, x["r0"], x["steepness"], x["ssb0"], *self.curve, **options),
            Variability._make(map(x.get, Variability._fields)),
            dynamics.Population(x["survivors"], tuple(x.get("past_ssb", ()))),
            x["deviations"][-1] if "autocorrelation" in x else None,
        )
        extra_sd = (*x.get("extra_sd", ()), *[jnp.zeros_like(x["r0"])] * self.indices)
        by_year = (x[name] for name in ("ssb", "f", "catch", "deviations"))
        surveys = Surveys(x["counted"], x["abundances"], extra_sd[: self.indices])
        biology = dynamics.Biology._make(map(x.get, _BIOLOGY))
        return Recorded._make([state, biology, *by_year, surveys, x.get("shares")])


def of_draws(
    data: PyTree, values: Float[Array, "draw row"], stated: PyTree, *, form: Form
) -> dict[str, Array]:
    """``stated`` has each index's name, with its rows and their SEs."""
    return over_draws(partial(_of_draw, form, stated, data), values, form.is_large)


compile_quickly(of_draws, seldom_run=True)


def call_for(engine: Engine, model: StockModel) -> partial[Any]:
    """The one that ``with_record`` makes of a fit, for ``Engine.prepare``."""
    tables = {x.name: x.table for x in model.sources if x.kind == "index"}
    stated = {k: (tables[k]["row"].to_numpy(), tables[k]["se"].to_numpy()) for k in _indices(model)}
    blank: PyTree = np.zeros((draws_at_once(model.form.is_large), len(model.value_names)))
    return partial(of_draws, *engine.cast((model.data, blank, stated)), form=model.form)


def _indices(model: StockModel) -> list[str]:
    return sorted(
        x.name for x in model.sources if x.kind == "index" and x.name in model.index_times
    )


def _arrays(
    engine: Engine, model: StockModel, sample: Sample, curve: str
) -> tuple[dict[str, Shape], dict[str, np.ndarray]]:
    """Each array's whole shape, and its draws, of which there is one if all agree."""
    near = sample.linearized
    values = near.values if near else sample.values.reshape(-1, sample.values.shape[2])
    data, blank, stated = call_for(engine, model).args
    size = len(blank) if len(values) > 2 else len(values)

    def run(some: np.ndarray) -> dict[str, np.ndarray]:
        whole = np.resize(some, (size, values.shape[1]))
        return dict(engine.call(of_draws, data, whole, stated, form=model.form))

    first = run(values)
    if means := _means(first):  # of draws from all chains, and not of the first alone
        means = _means(run(values[np.linspace(0, len(values) - 1, size).astype(int)]))

    def compact(piece: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            k: _collapsed(x, 1) if k in _COLLAPSED else x
            for k, x in piece.items()
            if k not in means
        }

    rest = engine.map(lambda k: compact(run(values[k:])), range(size, len(values), size))
    arrays = jax.tree.map(
        lambda *x: np.concatenate(np.broadcast_arrays(*x))[: len(values)], compact(first), *rest
    )
    arrays = {k: _collapsed(x, 0) if k in _COLLAPSED else x for k, x in arrays.items()}
    for name in (k for k, x in arrays.items() if near and len(x) > 1):
        assert near
        draws = near.draws(arrays[name], name not in (*_NEVER_LOGGED, *_SIGNED))
        arrays[name] = np.maximum(draws, 0) if name in _NEVER_LOGGED else draws
    if near and curve == "beverton_holt":
        arrays["steepness"] = arrays["steepness"].clip(
            0.2 + 1e-6, None if "curvature" in arrays else 1
        )
    elif near and curve == "hockey_stick":
        arrays["steepness"] = arrays["steepness"].clip(0.2)
    if near and "autocorrelation" in arrays:
        arrays["autocorrelation"] = arrays["autocorrelation"].clip(-0.99, 0.99)
    return {name: x.shape[1:] for name, x in (first | means).items()}, arrays | means


def _means(piece: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of the arrays by year that would be too large, and of their futures."""
    large = [k for k in _BIOLOGY if k in piece and _collapsed(piece[k], 0)[1:2].size > _MOST_CELLS]
    named = {k: k for k in large} | {f"mean_{k}": f"future_{k}" for k in large}
    return {name: piece[k].mean(0, keepdims=True) for name, k in named.items()}


def _of_draw(form: Form, stated: PyTree, data: PyTree, values: Array) -> dict[str, Array]:
    draw, sites = traced(form.at_values, data, values)
    past = recorded(draw.history)
    stock, variability, population, _ = past.state
    assert past.biology
    surveyed = draw.surveyed() if draw.surveyed else _surveyed(sites, stated)
    arrays = {
        **{name: getattr(stock, name) for name in ("r0", "steepness", "ssb0", *_OPTIONS)},
        **{name: getattr(past, name) for name in ("ssb", "f", "catch", "deviations", "shares")},
        **{f"future_{name}": x for name, x in stock.biology._asdict().items()},
        **past.biology._asdict(),
        **variability._asdict(),
        "survivors": population.survivors,
        "past_ssb": jnp.array(population.past_ssb),
        **_surveys(draw.history, stock.biology, [surveyed[name] for name in stated]),
    }
    return {name: x for name, x in arrays.items() if x is not None and x.size}


def _surveyed(sites: Sites, stated: PyTree) -> dict[str, Surveyed]:
    def of(index: Any, rows: Array, se: Array) -> Surveyed:
        extra = jnp.mean(index.variance_of_log[rows] - se**2)
        return Surveyed(index._counts[0], index.abundance, jnp.sqrt(jnp.maximum(extra, 0)))

    return {name: of(sites[name]["fn"], *x) for name, x in stated.items()}


def _surveys(
    history: dynamics.History, future: dynamics.Biology, own: list[Surveyed]
) -> dict[str, Array]:
    """The abundances that a new index may follow, and then those of the model's own indices."""
    years, first = history.years, history._spin_up
    shares = fleet_shares(jnp.ones_like(years.ssb), years.catch)
    ahead = _counted(jax.tree.map(lambda x: x[None], future), shares, history.stock.spawning_time)
    by_year = _counted(biology_by_year(history), shares, history.stock.spawning_time)
    abundances = [dynamics.abundance(years, *pair)[first:] for pair in by_year]
    return {
        "counted": jnp.stack([weights[0] for weights, _ in ahead] + [x.counted for x in own]),
        "abundances": jnp.stack(abundances + [x.abundance for x in own], 1),
        "extra_sd": jnp.array([x.extra_sd for x in own]),
    }


def _counted(
    biology: dynamics.Biology, shares: Float[Array, " fleet"], spawning_time: float
) -> list[tuple[Float[Array, "#year age sex"], float]]:
    """The weights and the time of the fishery, each fleet, the recruits, the spawners and all."""
    fishery = jnp.einsum("k,ykas->yas", shares, biology.selectivity) * biology.weight
    by_fleet = jnp.unstack(biology.selectivity * weight_by_fleet(biology), axis=1)
    recruits = jnp.zeros_like(biology.weight).at[:, 0].set(1)
    others = [(recruits, 0.0), (biology.spawning_output, spawning_time), (biology.weight, 0.5)]
    return [(x, 0.5) for x in (fishery, *by_fleet)] + others


def _collapsed(x: np.ndarray, first_axis: int) -> np.ndarray:
    for axis in range(first_axis, x.ndim):
        if np.allclose(x, first := x.take([0], axis), rtol=1e-14, atol=0):
            x = first
    return x


def _observations(model: StockModel) -> pd.DataFrame:
    """A row for each observation. A composition has only its year."""
    frames = [pd.DataFrame(columns=_OBSERVATIONS)] * (not model.sources)
    for source in model.sources:
        table = source.table.drop_duplicates("row").assign(kind=source.kind, source=source.name)
        frames.append(table.drop(columns="value") if source.is_composition else table)
    table = pd.concat(frames, ignore_index=True).reindex(columns=_OBSERVATIONS)
    return table.astype({"kind": str, "source": str, "year": "Int64", "value": float, "se": float})
