"""A model at one set of values: the tables ``parameters`` and ``likelihood``."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxfish._io.reader import read_table
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish._workflows.contract import Form, StockModel
from jaxfish._workflows.fit.sample import Sample, Status, status_of
from jaxfish._workflows.fit.settings import AT_A_POINT
from jaxfish._workflows.sites import log_terms, over_draws, traced

_CANDIDATES = 256  # of a sampler's draws, of which the most probable is the estimate
_NAMED = 5


def terms_at(data: PyTree, values: Float[Array, "draw row"], *, form: Form) -> dict[str, Array]:
    return over_draws(
        lambda x: log_terms(traced(form.at_values, data, x)[1]), values, form.is_large
    )


def status_at(data: PyTree, values: Float[Array, " row"], *, form: Form) -> Status:
    return status_of(traced(form.at_values, data, values)[0])


compile_quickly(terms_at, status_at, seldom_run=True)


def call_for(engine: Engine, model: StockModel, method: str, data: PyTree = None) -> partial[Any]:
    """The one that ``tables`` or ``terms_of`` makes, for ``Engine.prepare``."""
    blank: PyTree = np.zeros((1 if method in AT_A_POINT else _CANDIDATES, len(model.value_names)))
    return _call(engine, model, blank, data)


def terms_of(
    engine: Engine, model: StockModel, values: Float[np.ndarray, "draw row"], data: PyTree = None
) -> dict[str, np.ndarray]:
    """Each site's log density, given the model's own data unless there are others."""
    call = _call(engine, model, values, data)
    return dict(engine.call(call.func, *call.args, **call.keywords))


def _call(engine: Engine, model: StockModel, values: PyTree, data: PyTree = None) -> partial[Any]:
    own, rows = model.padded(values.T)
    arrays: PyTree = engine.cast((data or own, rows.T))
    return partial(terms_at, *arrays, form=model.form)


def components(model: StockModel, terms: Mapping[str, Any]) -> dict[str, Any]:
    """From the log density by site to that by source, followed by each other site's."""
    by_source = {x.label: sum(terms[site] for site in x.sites) for x in model.sources}
    taken = {site for source in model.sources for site in source.sites}
    return by_source | {name: x for name, x in terms.items() if name not in taken}


def tables(engine: Engine, model: StockModel, sample: Sample) -> dict[str, pd.DataFrame]:
    """At the mode, or else at the most probable of some draws."""
    values = sample.values.reshape(-1, sample.values.shape[2])
    some = values[np.linspace(0, len(values) - 1, _CANDIDATES).astype(int)]
    table, best = likelihood(engine, model, values[:1] if sample.is_one_point else some)
    if marginal := sample.details.get("log_marginal"):
        added = -marginal - table["value"].iloc[-1]
        table.loc[len(table) - 1] = "integration", added
        table.loc[len(table)] = "total", -marginal
    natural = model.natural(engine, best.astype(float))
    parameters = pd.DataFrame({"parameter": model.value_names, "value": natural})
    return {"likelihood": table, "parameters": parameters}


def likelihood(
    engine: Engine, model: StockModel, values: Float[np.ndarray, "draw row"]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The negative log densities of the most probable of some draws, and that draw."""
    terms = terms_of(engine, model, values)
    best = int(np.argmax(np.nan_to_num(sum(terms.values()), nan=-np.inf)))
    named = {site: name for site in terms if (name := model.component_of(site))}
    parts: dict[str, float] = defaultdict(float)
    for name, x in (terms if named else components(model, terms)).items():
        parts[named.get(name, name)] -= float(x[best])
    rows = [*parts.items(), ("total", sum(parts.values()))]
    return pd.DataFrame(rows, columns=["component", "value"]), values[best]


def read_values(engine: Engine, model: StockModel, source: Any, findings: Findings) -> np.ndarray:
    """From a table or a dict with every one of the model's parameters, on its own scale."""
    if isinstance(source, Mapping):
        source = pd.DataFrame({"parameter": list(source), "value": list(source.values())})
    table = read_table(source, "parameters", ("parameter", "value"), findings)
    table.require("parameter", "value")
    names = table.labels("parameter")
    numbers = table.numbers("value", codes=False)
    known = model.value_names
    table.refuse_repeats("parameter", names)
    table.refuse(
        ~np.isin(names, known),
        "parameter",
        lambda row: f"is not one that this model estimates. {suggestion(names[row], known)}",
    )
    if missing := [name for name in known if name not in set(names)]:
        more = f" and {len(missing) - _NAMED} more" * (len(missing) > _NAMED)
        findings.problem(
            f"{table.name}: no value for {', '.join(missing[:_NAMED])}{more}. The parameters.csv "
            "of a fit of this model has every name."
        )
    findings.stop_if_any()
    values = model.natural(engine, pd.Series(numbers, names)[known].to_numpy(), inverse=True)
    outside = np.array(known)[~np.isfinite(values)]
    table.refuse(np.isin(names, outside), "value", "is on or beyond a bound. Move it inside.")
    findings.stop_if_any()
    return values


def evaluated(engine: Engine, model: StockModel, values: np.ndarray) -> Sample:
    """Two like draws, which is the least that has quantiles."""
    data, rows = model.padded(values[:, None])
    status = engine.call(status_at, *engine.cast((data, rows[:, 0])), form=model.form)
    status = status._replace(past=jax.tree.map(lambda x: x[: len(model.years)], status.past))
    if not status.past.possible.all():
        raise InputError(
            f"{model.name}: at these parameters the stock is outside the model's limits, "
            "as when it cannot supply a catch. Check them, or fit the model instead."
        )
    return Sample(*jax.tree.map(lambda x: np.stack([x, x])[None], (engine.cast(values), status)))
