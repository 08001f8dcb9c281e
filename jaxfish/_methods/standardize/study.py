"""Studies of the delta-GLMM: simulated stratified surveys, and the self-test."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree
from pydantic import Field

from jaxfish._io.config import Growing, NonNegative, Number, Positive, Section, Whole, validate
from jaxfish._methods.standardize import chains
from jaxfish._methods.standardize import posterior as model
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.survey import (
    Counts,
    Design,
    Dispersion,
    Effects,
    Family,
    Interaction,
    Survey,
)
from jaxfish._methods.standardize.inputs.tows import Inputs
from jaxfish._methods.standardize.layout import (
    Layout,
    coefficient_arrays,
    count_cells,
    counted_cells,
    lay_out,
    prepare,
)
from jaxfish._methods.standardize.sampling import fit_species
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.replicates.experiment import Scores, average, covers, mixed
from jaxfish.inference._hmc import Effort
from jaxfish.observations import _delta as delta
from jaxfish.observations._delta import Sums, tow_sums

Size = Annotated[Whole, Field(ge=2, le=100)]
_CHAINS = 4


class Truth(Section):
    """The SDs apply to both parts: logits of encounter, and logs of positive catch."""

    strata: Size = 8
    years: Size = 8
    tows: Annotated[Whole, Field(ge=1, le=1000)] = 30  # in each stratum and year
    encounter_rate: Annotated[Positive, Field(lt=1)] = 0.5
    stratum_sd: NonNegative = 0.8
    year_sd: NonNegative = 0.3
    interaction_sd: NonNegative = 0.4
    correlation: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    family: delta.Family = "gamma"
    catch_cv: Positive = 1.3


class Estimator(Growing):
    interaction: Interaction = "correlated"
    priors: Literal["default", "paper"] = "default"
    family: delta.Family = "gamma"
    dispersion: Dispersion | None = None  # constant
    draws: Annotated[Whole, Field(ge=200, le=40_000)] = 1000


class Tows(NamedTuple):
    cell: Array
    levels: Array
    covariates: Array
    group: Array
    first: Array  # each group's first tow
    effort: Array | None = None  # for counts: the catch that a density of 1 would give
    weights: Array | None = None  # by cell: the truth's CV is catch_cv over their root


@dataclass(frozen=True)
class Simulation:
    design: Design
    family: Family  # of the truth
    draws: int
    layout: "_Fixed"
    from_posterior: bool
    cpu_lanes = 1
    cpu_batch = 8

    def __call__(self, key: Array, arrays: PyTree) -> Scores:
        source, tows, areas = arrays
        keys = jax.random.split(key, 3)
        if self.from_posterior:
            drawn = jax.random.randint(keys[0], (), 0, len(source.cells))
            truth = jax.tree.map(lambda x: x[drawn], source)
        else:
            truth = draw_effects(keys[0], source, self.layout.shape)
        effects, draws, years, converged = self.surveyed(keys[1:], truth, tows, areas)
        index = jnp.log(index_of(truth, jnp.broadcast_to(areas, self.layout.shape)))
        error = draws.mean((0, 1)) - index
        scores = {
            "log_bias": average(error, years),
            "log_squared_error": average(error**2, years),
            "coverage": average(covers(draws, index), years),
            "se_log": average(draws.std((0, 1)), years),
            "converged": converged,
        }
        if "correlation" in effects.scalars:
            fitted, true = effects.scalars["correlation"], truth.scalars["correlation"]
            scores |= {
                "correlation_bias": fitted.mean() - true,
                "correlation_coverage": covers(fitted, true),
            }
        return {self.design.interaction: scores}

    def surveyed(
        self, keys: Array, truth: Effects, tows: Tows, areas: Array
    ) -> tuple[Effects, Array, Array, Array]:
        """The fit to simulated tows: effects, log indices, the years with one, and convergence."""
        weights = None if tows.weights is None else tows.weights[tows.cell]
        predictors = model.predict(truth, *tows[:3])
        density = delta.simulate(
            keys[0], predictors, truth.scalars, self.family, weights, tows.effort
        )
        unit = density.sum() / jnp.maximum(jnp.sum(density > 0, dtype=density.dtype), 1)
        survey, counts = self._survey(density, unit, tows)
        effort = Effort(1, jnp.asarray(0.85, density.dtype))
        effects, divergent, _ = chains.fit(
            keys[1], survey, effort, design=self.design, chains=_CHAINS, draws=self.draws // _CHAINS
        )
        draws, years = jnp.log(unit * index_of(effects, counts * areas)), counts.any(0)
        return effects, draws, years, mixed(draws, years) & years.any() & (divergent < 0.05)

    def _survey(self, density: Array, unit: Array, tows: Tows) -> tuple[Survey, Array]:
        shape, each = self.layout.shape, tow_sums(jnp.where(density > 0, density / unit, 0))

        def by_cell(x: Array) -> Array:
            return jax.ops.segment_sum(x, tows.cell, shape[0] * shape[1]).reshape(shape)

        counts = counted_cells(by_cell(each.positives), self.design)
        each = Sums(*(x * counts.ravel()[tows.cell] for x in each))
        cell_sums, tally = Sums(*(by_cell(x).ravel() for x in each)), None
        if tows.effort is not None:
            count, effort = jnp.round(density * tows.effort), unit * tows.effort
            totals = count_cells(*(by_cell(each.tows * x) for x in (1, count, effort)))
            tally = Counts(count, jnp.log(effort), count, each.tows, totals)
        arrays = coefficient_arrays(
            self.design, cell_sums, self.layout.cell_covariates, self.layout.parts
        )
        fields = (
            Sums(*(jax.ops.segment_sum(x, tows.group, len(tows.first)) for x in each)),
            *(tows.cell[tows.first], tows.levels[:, tows.first], tows.covariates[tows.first]),
            cell_sums,
            *(jnp.asarray(x, density.dtype) for x in arrays),
        )
        return Survey(*fields, tally), counts  # type: ignore[arg-type,call-arg]


@dataclass(frozen=True)
class _Fixed:
    """The small arrays of a layout, in a hashable form."""

    shape: tuple[int, int]
    means: tuple[float, ...]
    flags: tuple[tuple[bool, ...], ...]

    @property
    def cell_covariates(self) -> np.ndarray:
        return np.reshape(self.means, (self.shape[0] * self.shape[1], len(self.flags[0])))

    @property
    def parts(self) -> np.ndarray:
        return np.array(self.flags, bool)


def build(truth: Truth, estimator: Estimator, _: Path) -> tuple[Simulation, PyTree]:
    cells = pd.MultiIndex.from_product(
        [range(truth.strata), range(truth.years)], names=["stratum", "year"]
    )
    tows = cells.repeat(truth.tows).to_frame(index=False).assign(area_swept=1.0, row=0)
    strata = pd.DataFrame({"stratum": range(truth.strata), "area": 1.0})
    keys = {"species": "all", "dispersion": "constant"} | estimator.model_dump(exclude={"draws"})
    settings = validate(keys, Settings, "estimator")
    layout = lay_out(Inputs(tows, strata, []), settings)
    fixed, arrays = arrays_of(layout)
    numbers = {name: float(value) for name, value in truth if name != "family"}
    return Simulation(layout.design, truth.family, estimator.draws, fixed, False), (
        numbers,
        *arrays,
    )


def self_tests(result: Result, engine: Engine) -> dict[str, tuple[Simulation, PyTree]]:
    """One for each species. A result keeps no draws by cell, so the fit is repeated to get them."""
    settings = validate({"dispersion": "constant"} | result.run["settings"], Settings, "the fit")
    names = result.posterior["species"].to_numpy().tolist()
    layout = lay_out(
        Inputs(result.tables["inputs/tows"], result.tables["inputs/strata"], names), settings
    )
    everyone, tests = [prepare(layout, layout.design, name) for name in names], {}
    fixed, (tows, areas) = arrays_of(layout)
    experiment = Simulation(layout.design, settings.family, Estimator().draws, fixed, True)
    for fitted in fit_species(engine, layout, layout.design, everyone, settings.ess):
        sample = jax.tree.map(lambda x: np.concatenate(x[:, ::10]), fitted.effects)
        sample.cells[:, 0, ~fitted.species.counts.ravel()] = -50  # never caught there
        weights: Any = fitted.weights
        effort: Any = layout.effort(fitted.species.unit)
        own = tows._replace(
            effort=effort if layout.design.counted else None,
            weights=weights if settings.dispersion == "stratum" else None,
        )
        tests[fitted.species.name] = experiment, (sample, own, areas)
    return tests


def arrays_of(layout: Layout) -> tuple[_Fixed, tuple[Tows, np.ndarray]]:
    fixed = _Fixed(
        layout.shape,
        tuple(layout.cell_covariates.ravel().tolist()),
        tuple(map(tuple, layout.covariate_parts.tolist())),
    )
    arrays: Any = (
        layout.cell,
        layout.levels,
        layout.covariates,
        layout.group,
        layout.first_of_group,
    )
    return fixed, (Tows(*arrays), layout.strata["area"].to_numpy()[:, None])


def draw_effects(key: Array, truth: dict[str, Array], shape: tuple[int, int]) -> Effects:
    noise = jax.random.normal(key, (3, 2, *shape), truth["catch_cv"].dtype)
    rho = truth["correlation"]
    both = jnp.stack([noise[2, 0], rho * noise[2, 0] + jnp.sqrt(1 - rho**2) * noise[2, 1]])
    cells = (
        truth["stratum_sd"] * noise[0, :, :, :1]
        + truth["year_sd"] * noise[1, :, :1]
        + truth["interaction_sd"] * both
    )
    cells = cells.reshape(2, -1).at[0].add(jax.scipy.special.logit(truth["encounter_rate"]))
    return Effects(cells, cells[:, :0], (), {"catch_cv": truth["catch_cv"], "correlation": rho})


def index_of(effects: Effects, areas: Array) -> Array:
    """By year, with covariates at the mean of each cell."""
    scalars = {name: x[..., None] for name, x in effects.scalars.items()}
    density = delta.expected(list(jnp.moveaxis(effects.cells, -2, 0)), scalars)
    return jnp.sum(density.reshape(*density.shape[:-1], *areas.shape) * areas, -2)
