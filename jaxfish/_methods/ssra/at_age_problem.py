"""From checked tables to the arrays and structure of a catch-at-age model."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._io.samples import POOLED, counts_of, first_sample, layouts_of, samples_of, widths_of
from jaxfish._methods.ssra.abundances import Abundance, by_age, shares
from jaxfish._methods.ssra.at_age import AtAge, Samples, Source, Structure, theta_name
from jaxfish._methods.ssra.curves import Curve
from jaxfish._methods.ssra.growth import Growing
from jaxfish._methods.ssra.inputs import discards, growth, selectivity
from jaxfish._methods.ssra.inputs.stock import Inputs, fleets_of
from jaxfish._methods.ssra.owners import Owners, owners_of
from jaxfish.dynamics import age_length_key
from jaxfish.inference._priors import Prior

CATCH_CV = 0.05
_THETA = Prior("lognormal", 1.0, 1.813)  # so that theta / (1 + theta) is nearly uniform
_CELLS = 100
_ROOM = 1.3  # for fish that turn out longer than the life history has them


def with_catch_cv(inputs: Inputs) -> Inputs:
    """As a catch-at-age model. The default CV is written out, so that a stored fit keeps it."""
    model = inputs.config.model
    model = model.model_copy(update={"catch_cv": model.catch_cv or CATCH_CV})
    return replace(inputs, config=inputs.config.model_copy(update={"model": model}))


def priors_of(inputs: Inputs) -> dict[str, Prior | float]:
    config, setting = inputs.config, inputs.config.priors.composition_theta
    priors = selectivity.priors_of(config, inputs.name, inputs.tables)
    priors |= discards.priors_of(config, inputs.name, inputs.tables["life_history"])
    priors |= growth.priors_of(config, inputs.name)
    if config.model.composition_likelihood != "multinomial":
        where = f"{inputs.name}, key 'priors.composition_theta'"
        theta = setting.resolve(where, 0.0, math.inf, "(]") if setting else _THETA
        priors |= {theta_name(k): theta for k in range(len(samples_of(inputs.tables)))}
    return priors


def labels_of(inputs: Inputs) -> dict[str, tuple[str, str]]:
    """Each parameter's quantity and label."""
    labels = {
        selectivity.parameter_name(k, name): (f"selectivity_{name}", block.label)
        for k, block in enumerate(selectivity.blocks_of(inputs.config, inputs.tables))
        for name in block.parameters
    }
    labels |= {
        discards.parameter_name(k, name): (f"retention_{name}", fleet)
        for k, fleet in enumerate(inputs.config.retentions())
        for name in discards.PARAMETERS
    }
    for k, (kind, name, _) in enumerate(samples_of(inputs.tables)):
        labels[theta_name(k)] = "composition_theta", f"{name} {kind}s"
    return labels


def build(
    inputs: Inputs,
    years: np.ndarray,
    catch: np.ndarray,
    abundances: list[Abundance],
    fixed_recruits: bool,
) -> tuple[Structure, AtAge]:
    """``abundances`` are the fishery's, and then each index's."""
    config, life, fleets = inputs.config, inputs.tables["life_history"], fleets_of(inputs.config)
    blocks = selectivity.blocks_of(config, inputs.tables)
    owners, grows = owners_of(inputs, years, blocks, abundances), growth.names_of(config)
    with_cells = owners.by_length.any() or (grows and config.data.length_compositions)
    lengths, edges = _cells(inputs, bool(grows)) if with_cells else (None, None)
    sources, samples = [], []
    for kind, name, own in samples_of(inputs.tables):
        owner, time, fleet = _sampled(inputs, owners, abundances, name)
        by_cell = kind == "length" and bool(
            grows or owners.shares[:, owner, owners.by_length].any()
        )
        sampled = _span(np.isin(years, own["year"]))
        sources.append(Source(owner, time, sampled, by_cell, widths_of(own), fleet))
        samples.append(_samples(inputs, kind, own, lengths if by_cell else None))

    yearly = partial(_yearly, inputs, years)
    changes = np.r_[True, np.diff(owners.shares, axis=0).any((1, 2))] | (
        "life_history_by_year" in inputs.tables
    )
    ones, (first, last) = np.ones_like(yearly("weight")), inputs.reference_years
    cvs = [fleet.catch_cv or config.model.catch_cv or CATCH_CV for fleet in fleets.values()]
    arrays: dict[str, Any] = {
        "known_curves": owners.known,
        "curve_of": owners.shares[changes],
        "ages": by_age(life, "age")[:, 0],
        "lengths": lengths,
        "length_key": None if edges is None else _at_length(life, edges),
        **{name: yearly(name) for name in ("natural_mortality", "weight", "spawning_output")},
        "fleet_weight": np.stack([yearly(x.weight or "weight") for x in fleets.values()], 1),
        "in_numbers": np.array([[[x.units == "numbers"]] for x in fleets.values()], float),
        "counts_for": np.stack([yearly(x.weight) if x.weight else ones for x in abundances], 1),
        "catch_sd": np.sqrt(np.log1p(np.square(cvs))),
        "reference_years": shares(1.0 * ((years >= first) & (years <= last))),
        "samples": tuple(samples),
        **_discards(inputs, years),
        **({"growing": _growing(inputs, abundances), "edges": edges} if grows else {}),
    }
    deviates = config.model.initial_deviations
    if deviates is None:
        deviates = config.has_compositions and bool(set(config.starts()) - {"model.ramp_from"})
    structure = Structure(
        curves=tuple(Curve(x.setting.shape, x.setting.by, x.steps) for x in blocks),
        sources=tuple(sources),
        periods=tuple(np.flatnonzero(changes).tolist()),
        fished=tuple(_span(x > 0) for x in catch.T),
        dirichlet=config.model.composition_likelihood != "multinomial",
        initial_deviations=(life["age"].nunique() - 1) * (deviates and not fixed_recruits),
        fixed_recruits=fixed_recruits,
        retaining=owners.retaining,
        growth=grows,
    )
    return structure, AtAge(**arrays)


def _yearly(inputs: Inputs, years: np.ndarray, column: str) -> np.ndarray:
    """By year, age and sex. The first axis has length 1 if the life history never changes."""
    life = inputs.tables["life_history"]
    if (table := inputs.tables.get("life_history_by_year")) is None:
        return by_age(life, column)[None]
    values = table[column].to_numpy(float).reshape(-1, *by_age(life, column).shape)
    return values[np.maximum(years - table["year"].min(), 0)]


def _span(flags: np.ndarray) -> tuple[int, int]:
    rows = np.flatnonzero(flags)
    return (int(rows[0]), int(rows[-1]) + 1) if len(rows) else (0, 0)


def _sampled(
    inputs: Inputs, owners: Owners, abundances: list[Abundance], name: str
) -> tuple[int, float | None, int | None]:
    """A source's owner, and either the time of its survey or its fleet."""
    fleets = list(fleets_of(inputs.config))
    name, part = inputs.config.parts_of_catches().get(name, (name, "landed"))
    if name in fleets:
        fleet = fleets.index(name)
        return (
            next((x.owner_of(part) for x in owners.retaining if x.fleet == fleet), fleet),
            None,
            fleet,
        )
    # An index that an earlier stage has yet to supply stands in as the fishery.
    which = 1 + inputs.index_names.index(name) if name in inputs.index_names else 0
    return len(fleets) + which, abundances[which].time, None


def _growing(inputs: Inputs, abundances: list[Abundance]) -> Growing:
    life, table = inputs.config.life_history, inputs.tables["life_history"]
    assert life
    males = [life.male] if life.male else []
    curves = [life.growth, *(x.growth or life.growth for x in males)]
    weights = [life.length_weight, *(x.length_weight or life.length_weight for x in males)]
    by_length, kinds = life.maturity.by == "length", (None, "weight", "spawning_output")
    may_spawn = (by_age(table, "age") > 0) & (np.arange(len(curves)) == 0)
    arrays = (
        np.transpose([(x.l_inf, x.k, x.t0, life.length_cv or 0) for x in curves]),
        np.transpose([(x.a, x.b) for x in weights]),
        np.array([life.maturity.at_50, life.maturity.at_95]) if by_length else None,
        1.0 * may_spawn if by_length else by_age(table, "maturity"),
        np.eye(3)[[kinds.index(x.weight) for x in abundances]],
    )
    return Growing._make(arrays)


def _discards(inputs: Inputs, years: np.ndarray) -> dict[str, np.ndarray]:
    if (table := inputs.tables.get("discards")) is None:
        return {}
    fleets = pd.Index(list(inputs.config.retentions()))
    logs, precision = np.zeros((2, len(years), len(fleets)))
    cells = table["year"] - years[0], fleets.get_indexer(table["fleet"])
    logs[cells], precision[cells] = np.log(table["value"]), table["se_log"] ** -2.0
    return {"log_discards": logs, "discard_precision": precision}


def _cells(inputs: Inputs, grows: bool) -> tuple[np.ndarray, np.ndarray]:
    """The middles and lower edges of fine cells of length, none of which straddles a bin's edge."""
    life, table = inputs.tables["life_history"], inputs.tables.get("length_compositions")
    reach = life["length"].to_numpy() + np.outer([-4, 4], life["length_sd"])
    edges = np.linspace(reach.min(), reach.max() * (_ROOM if grows else 1), _CELLS + 1)
    edges = np.union1d(edges, [] if table is None else table["length"])
    return edges + np.diff(edges, append=2 * edges[-1] - edges[-2]) / 2, edges


def _at_length(life: pd.DataFrame, edges: np.ndarray) -> np.ndarray:
    return np.asarray(age_length_key(edges, by_age(life, "length"), by_age(life, "length_sd")))


def _samples(inputs: Inputs, kind: str, own: pd.DataFrame, lengths: np.ndarray | None) -> Samples:
    life, readings, cell_bins = inputs.tables["life_history"], [], []
    sexes = life["sex"].unique()
    for rows in layouts_of(own).values():
        one = first_sample(rows)
        edges, place = np.unique(one[kind], return_inverse=True)
        of_sex = np.ones((len(sexes), len(one)))
        if "sex" in one:
            of_sex *= [one["sex"].astype(str).isin([str(sex), POOLED]) for sex in sexes]
        reading = _at_length(life, edges) if kind == "length" else _as_read(inputs, one, edges)
        readings.append(reading[..., place] * of_sex)
        if lengths is not None:
            inside = _in_bins(edges, lengths)[:, place]
            cell_bins.append(inside * of_sex[:, None] if "sex" in one else inside)
    counts = counts_of(own, np.arange(own["year"].min(), own["year"].max() + 1))
    parts = (np.concatenate(x, -1) if x else None for x in (readings, cell_bins))
    return Samples._make([counts, *parts])


def _as_read(inputs: Inputs, sample: pd.DataFrame, edges: np.ndarray) -> np.ndarray:
    """The probability that a fish of each age and sex is read into each of a sample's bins."""
    reading = _in_bins(edges, by_age(inputs.tables["life_history"], "age"))
    if (error := inputs.tables.get("ageing_error")) is None:
        return reading
    if "ageing_error" in error:
        error = error[error["ageing_error"].astype(str) == str(sample["ageing_error"].iloc[0])]
    return np.tensordot(error["probability"].to_numpy().reshape(len(reading), -1), reading, 1)


def _in_bins(edges: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.eye(len(edges))[np.maximum(np.searchsorted(edges, x, "right") - 1, 0)]
