"""Studies of the delta-GLMM: simulated stratified surveys, and the self-test."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from jaxfish._engine import Engine
from jaxfish._inference.hmc import Effort
from jaxfish._io.config import NonNegative, Number, Positive, Section, Whole, validate
from jaxfish._kernels.delta import Family, Sums, tow_sums
from jaxfish._result import Result
from jaxfish._standardize import model
from jaxfish._standardize.inputs import Inputs, Settings
from jaxfish._standardize.layout import Layout, coefficient_arrays, counted_cells, lay_out, prepare
from jaxfish._standardize.model import Design, Effects, Interaction
from jaxfish._standardize.sampling import fit_species
from jaxfish._studies.experiment import Scores, average, covers, mixed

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
    family: Family = "gamma"
    catch_cv: Positive = 1.3


class Estimator(Section):
    interaction: Interaction = "correlated"
    priors: Literal["default", "paper"] = "default"
    family: Family = "gamma"
    draws: Annotated[Whole, Field(ge=200, le=40_000)] = 1000


class Tows(NamedTuple):
    cell: Array
    vessels: Array
    covariates: Array
    group: Array
    first: Array  # each group's first tow


@dataclass(frozen=True)
class Simulation:
    design: Design
    family: Family  # of the truth
    draws: int
    layout: "_Fixed"
    from_posterior: bool
    cpu_lanes = 1
    cpu_batch = 8

    def __call__(self, key: Array, arrays: Any) -> Scores:
        source, tows, areas = arrays
        keys, shape = jax.random.split(key, 3), self.layout.shape
        if self.from_posterior:
            drawn = jax.random.randint(keys[0], (), 0, len(source.cells))
            truth = jax.tree.map(lambda x: x[drawn], source)
        else:
            truth = _draw_effects(keys[0], source, shape)
        density = _catch(keys[1], truth, tows, self.family)
        unit = density.sum() / jnp.maximum(jnp.sum(density > 0, dtype=density.dtype), 1)
        survey, counts = self._survey(jnp.where(density > 0, density / unit, 0), tows)
        effort = Effort(1, jnp.asarray(0.85, density.dtype))
        effects, divergent = model.fit(
            keys[2], survey, effort, design=self.design, chains=_CHAINS, draws=self.draws // _CHAINS
        )
        draws, index = (
            jnp.log(unit * _index(effects, counts * areas)),
            jnp.log(_index(truth, areas + 0 * counts)),
        )
        years = counts.any(0)
        error = draws.mean((0, 1)) - index
        scores = {
            "log_bias": average(error, years),
            "log_squared_error": average(error**2, years),
            "coverage": average(covers(draws, index), years),
            "se_log": average(draws.std((0, 1)), years),
            "converged": mixed(draws, years) & years.any() & (divergent < 0.05),
        }
        if "correlation" in effects.scalars:
            found, true = effects.scalars["correlation"], truth.scalars["correlation"]
            scores |= {
                "correlation_bias": found.mean() - true,
                "correlation_coverage": covers(found, true),
            }
        return {self.design.interaction: scores}

    def _survey(self, density: Array, tows: Tows) -> tuple[model.Survey, Array]:
        shape, each = self.layout.shape, tow_sums(density)
        by_cell = Sums(*(jax.ops.segment_sum(x, tows.cell, shape[0] * shape[1]) for x in each))
        counts = counted_cells(by_cell.positives.reshape(shape), self.design)
        by_cell = Sums(*(x * counts.ravel() for x in by_cell))
        groups = (
            jax.ops.segment_sum(x * counts.ravel()[tows.cell], tows.group, len(tows.first))
            for x in each
        )
        arrays = coefficient_arrays(
            shape, self.design, by_cell, self.layout.cell_covariates, self.layout.parts
        )
        where = tows.cell[tows.first], tows.vessels[:, tows.first], tows.covariates[tows.first]
        return model.Survey(
            Sums(*groups), *where, by_cell, *(jnp.asarray(x, density.dtype) for x in arrays)
        ), counts  # type: ignore[call-arg,misc]


@dataclass(frozen=True)
class _Fixed:
    """The small arrays of a layout, in a hashable form."""

    shape: tuple[int, int]
    means: tuple[float, ...]
    flags: tuple[bool, ...]

    @property
    def cell_covariates(self) -> np.ndarray:
        return np.reshape(self.means, (self.shape[0] * self.shape[1], len(self.flags) // 2))

    @property
    def parts(self) -> np.ndarray:
        return np.array(self.flags, bool).reshape(2, len(self.flags) // 2)


def build(truth: Truth, estimator: Estimator, _: Any) -> tuple[Simulation, Any]:
    cells = pd.MultiIndex.from_product(
        [range(truth.strata), range(truth.years)], names=["stratum", "year"]
    )
    tows = cells.repeat(truth.tows).to_frame(index=False).assign(area_swept=1.0, row=0)
    strata = pd.DataFrame({"stratum": range(truth.strata), "area": 1.0})
    settings = Settings(species=["all"], **estimator.model_dump(exclude={"draws"}))
    layout = lay_out(Inputs(tows, strata, []), settings)
    fixed, arrays = _arrays(layout)
    numbers = {name: float(value) for name, value in truth if name != "family"}
    return Simulation(layout.design, truth.family, estimator.draws, fixed, False), (
        numbers,
        *arrays,
    )


def self_tests(result: Result, engine: Engine) -> dict[str, tuple[Simulation, Any]]:
    """One for each species. A result keeps no draws by cell, so the fit is repeated to get them."""
    settings, names = (
        validate(result.run["settings"], Settings, "the fit"),
        result.posterior["species"].to_numpy().tolist(),
    )
    layout = lay_out(
        Inputs(result.tables["inputs/tows"], result.tables["inputs/strata"], names), settings
    )
    everyone, tests = [prepare(layout, layout.design, name) for name in names], {}
    fixed, arrays = _arrays(layout)
    experiment = Simulation(layout.design, settings.family, Estimator().draws, fixed, True)
    for fitted in fit_species(engine, layout, layout.design, everyone, settings.ess):
        sample = jax.tree.map(lambda x: np.concatenate(x[:, ::10]), fitted.effects)
        sample.cells[:, 0, ~fitted.species.counts.ravel()] = -50  # never caught there
        tests[fitted.species.name] = experiment, (sample, *arrays)
    return tests


def _arrays(layout: Layout) -> tuple[_Fixed, tuple[Tows, np.ndarray]]:
    fixed = _Fixed(
        layout.shape,
        tuple(layout.cell_covariates.ravel().tolist()),
        tuple(layout.covariate_parts.ravel().tolist()),
    )
    arrays: Any = (
        layout.cell,
        layout.vessels,
        layout.covariates,
        layout.group,
        layout.first_of_group,
    )
    return fixed, (Tows(*arrays), layout.strata["area"].to_numpy()[:, None])


def _draw_effects(key: Array, truth: dict[str, Array], shape: tuple[int, int]) -> Effects:
    noise, rho = (
        jax.random.normal(key, (3, 2, *shape), truth["catch_cv"].dtype),
        truth["correlation"],
    )
    both = jnp.stack([noise[2, 0], rho * noise[2, 0] + jnp.sqrt(1 - rho**2) * noise[2, 1]])
    cells = (
        truth["stratum_sd"] * noise[0, :, :, :1]
        + truth["year_sd"] * noise[1, :, :1]
        + truth["interaction_sd"] * both
    )
    cells = cells.reshape(2, -1).at[0].add(jax.scipy.special.logit(truth["encounter_rate"]))
    return Effects(cells, cells[:, :0], (), {"catch_cv": truth["catch_cv"], "correlation": rho})


def _catch(key: Array, truth: Effects, tows: Tows, family: Family) -> Array:
    logit, log_mean = model.predict(truth, *tows[:3])
    keys, cv = jax.random.split(key, 3), jnp.full_like(logit, truth.scalars["catch_cv"])
    if "extreme_share" in truth.scalars:
        extreme = jax.random.bernoulli(keys[0], truth.scalars["extreme_share"], logit.shape)
        log_mean += extreme * jnp.log(truth.scalars["extreme_ratio"])
        cv = jnp.where(extreme, truth.scalars["extreme_cv"], cv)
    if family == "gamma":
        noise = cv**2 * jax.random.gamma(keys[1], cv**-2, dtype=cv.dtype)
    elif family == "lognormal":
        noise = jax.random.lognormal(
            keys[1], jnp.sqrt(jnp.log1p(cv**2)), dtype=cv.dtype
        ) / jnp.sqrt(1 + cv**2)
    else:
        noise = jax.random.wald(keys[1], cv**2, dtype=cv.dtype) / cv**2
    return jax.random.bernoulli(keys[2], jax.nn.sigmoid(logit)) * jnp.exp(log_mean) * noise


def _index(effects: Effects, areas: Array) -> Array:
    """By year, with covariates at the mean of each cell."""
    density = jax.nn.sigmoid(effects.cells[..., 0, :]) * jnp.exp(effects.cells[..., 1, :])
    if "extreme_share" in effects.scalars:
        density *= (
            1
            + (effects.scalars["extreme_share"] * (effects.scalars["extreme_ratio"] - 1))[..., None]
        )
    return jnp.sum(density.reshape(*density.shape[:-1], *areas.shape) * areas, -2)
