"""The operating models of Conn (2010): an abundance series, and noisy indices of it."""

from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from pydantic import BeforeValidator, Field, model_validator

from jaxfish._io.config import NonNegative, Positive, Section, Whole, as_pair
from jaxfish._workflows.replicates.experiment import between, whole_between
from jaxfish.dynamics import Biology, equilibrium, project, unfished_stock

_AGES = np.arange(1.0, 11.0)
_M, _R0, _STEEPNESS = 0.2, 10_000.0, 0.75


Count = Annotated[Whole, Field(ge=2, le=100)]
Counts = Annotated[tuple[Count, Count], BeforeValidator(as_pair)]
Spreads = Annotated[tuple[NonNegative, NonNegative], BeforeValidator(as_pair)]
Errors = Annotated[tuple[Positive, Positive], BeforeValidator(as_pair)]


class Truth(Section):
    """A pair is a range, drawn from uniformly in each replicate."""

    dynamics: Literal["random_walk", "spatial", "age_structured"] = "random_walk"
    years: Counts = (20, 20)
    indices: Counts = (5, 5)
    sampling_error: Errors = (0.2, 0.2)
    process_error: Spreads = (0.0, 0.0)
    errors_are: Literal["cv", "se_log"] = "cv"
    errors_by_index: bool = False
    index_years: Counts | None = None  # the length of every index but the first
    walk_sd: NonNegative = 15.0
    spatial_sd: Spreads = (0.0, 0.3)
    sigma_r: NonNegative = 0.3
    last_f_over_m: NonNegative = 1.0

    @model_validator(mode="after")
    def _check(self) -> "Truth":
        for name, value in self:
            if isinstance(value, tuple) and value[0] > value[1]:
                raise ValueError(f"the range of {name} is reversed. Put the lower end first")
        if self.dynamics == "spatial" and not self.indices[0] == self.indices[1] <= 6:
            raise ValueError(
                "spatial dynamics keep 10% of the stock in each area: fix indices at 6 or fewer"
            )
        return self

    def arrays(self) -> dict[str, np.ndarray]:
        values = dict(self) | {"index_years": self.index_years or (self.years[1],) * 2}
        values["errors_are"] = self.errors_are == "cv"
        return {k: np.array(v, float) for k, v in values.items() if k != "dynamics"}


class Simulated(NamedTuple):
    abundance: Array  # year
    value: Array  # index, year
    se_log: Array
    seen: Array
    process_sd: Array  # index
    of_recruits: Array  # index


def simulate(
    key: Array, truth: dict[str, Array], dynamics: str, shape: tuple[int, int]
) -> Simulated:
    """``shape`` is the most indices and years. Smaller replicates are padded."""
    (indices, years), dtype = shape, truth["years"].dtype
    keys = jax.random.split(key, 5)
    sizes = jax.random.uniform(keys[0], (2,), dtype)
    u = jax.random.uniform(keys[1], (4, indices, 1), dtype)
    length = whole_between(sizes[0], truth["years"])
    count = whole_between(sizes[1], truth["indices"])
    shared = jnp.where(truth["errors_by_index"] > 0, u[:2], u[:2, :1])
    errors = jnp.stack(
        [between(shared[0], truth["sampling_error"]), between(shared[1], truth["process_error"])]
    )
    se_log, process_sd = jnp.where(truth["errors_are"] > 0, jnp.sqrt(jnp.log1p(errors**2)), errors)
    position, year = np.arange(indices)[:, None], np.arange(years)
    span = jnp.where(
        position == 0, length, jnp.minimum(whole_between(u[2], truth["index_years"]), length)
    )
    start = jnp.floor(u[3] * (length - span + 1))
    seen = (count > position) & (year >= start) & (year < start + span)
    of_recruits = jnp.zeros(indices, bool)
    if dynamics == "age_structured":
        abundance, available, of_recruits = _age_structured(keys[2], truth, shape, length)
    else:
        steps = truth["walk_sd"] * jax.random.normal(keys[2], (years,), dtype)
        _, abundance = lax.scan(
            lambda n, step: (jnp.maximum(20, n + step), n), dtype.type(100), steps
        )
        available = abundance * (_shares(keys[3], truth, shape) if dynamics == "spatial" else 1)
    value = available * jnp.exp(
        jnp.hypot(se_log, process_sd) * jax.random.normal(keys[4], shape, dtype)
    )
    return Simulated(
        abundance, value, jnp.broadcast_to(se_log, shape), seen, process_sd[:, 0], of_recruits
    )


def _shares(key: Array, truth: dict[str, Array], shape: tuple[int, int]) -> Array:
    """By area and year: a random walk in multinomial logits, redrawn where a share is below 0.1."""
    (areas, years), dtype = shape, truth["years"].dtype
    keys = jax.random.split(key, years + 1)
    sd = between(jax.random.uniform(keys[0], (), dtype), truth["spatial_sd"])

    def shares(logits: Array) -> Array:
        return jax.nn.softmax(jnp.pad(logits, (0, 1)))

    def step(logits: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        def propose(carry: Any) -> Any:
            noise = jax.random.normal(jax.random.fold_in(inputs[0], carry[0]), logits.shape, dtype)
            return carry[0] + 1, logits + inputs[1] * noise

        _, new = lax.while_loop(
            lambda c: (c[0] == 0) | (shares(c[1]).min() < 0.1), propose, (0, logits)
        )
        return new, shares(new)

    return lax.scan(
        step, jnp.zeros(areas - 1, dtype), (keys[1:], jnp.full(years, sd).at[0].set(0.2))
    )[1].T


def _age_structured(
    key: Array, truth: dict[str, Array], shape: tuple[int, int], length: Array
) -> tuple[Array, Array, Array]:
    """Total biomass, the biomass that each survey selects, and which surveys take only recruits."""
    (surveys, years), dtype, lead_in = shape, truth["years"].dtype, len(_AGES) + 1
    maturity, flat = 1 / (1 + np.exp(3 - _AGES)), np.ones(len(_AGES))
    life = jnp.array([_M * flat, 5 * maturity, 5 * maturity**2, flat], dtype)
    stock, keys = unfished_stock(Biology(*life), _R0, _STEEPNESS), jax.random.split(key)
    progress = jnp.maximum(jnp.arange(-lead_in, years, dtype=dtype), 0) / (length - 1)
    deviations = truth["sigma_r"] * jax.random.normal(keys[0], progress.shape, dtype)
    f = _M * (1 + (truth["last_f_over_m"] - 1) * progress[:, None])
    _, run = project(stock, equilibrium(stock, _M).population, deviations, f=f)
    biomass, one = (run.numbers * stock.biology.weight)[..., 0], jnp.ones((), dtype)
    u, ages = jax.random.uniform(keys[1], (4, surveys, 1), dtype), _AGES.astype(dtype)
    form, slope, rises = (4 * u[0]).astype(int), 1 + 2 * u[1], 1 + 3 * u[2]
    logistic = jax.nn.sigmoid(slope * (ages - rises))
    dome = logistic * jax.nn.sigmoid(slope * (rises + 4 + 2 * u[3] - ages))
    selectivity = jnp.select([form == 0, form == 1, form == 2], [one, logistic, dome], ages == 1)
    return biomass[lead_in:].sum(1), selectivity @ biomass[lead_in:].T, form[:, 0] == 3
