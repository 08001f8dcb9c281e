"""Studies of the combined index: Conn's (2010) scenarios, and the self-test."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from pydantic import Field

from jaxfish._io.config import Section, Whole
from jaxfish._methods.combine import gibbs, index_truths
from jaxfish._methods.combine import series as combine_series
from jaxfish._methods.combine.index_truths import Truth as Truth
from jaxfish._methods.combine.inputs import (
    Design,
    Priors,
    PriorSettings,
    lay_out,
    linked_parts,
    read_settings,
)
from jaxfish._results.result import Result
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.replicates.experiment import (
    Scores,
    average,
    covers,
    mixed,
    posterior_sample,
)

_CHAINS = 4
_Z = 1.959964


class PaperPriors(PriorSettings):
    usual_preset: ClassVar[str] = "paper"


class Estimator(Section):
    draws: Annotated[Whole, Field(ge=200, le=100_000)] = 1600
    priors: PaperPriors = PaperPriors()
    recruitment_indices: bool = True


@dataclass(frozen=True)
class Simulation:
    dynamics: str
    shape: tuple[int, int]
    balanced: bool  # whether every index has every year, so that they have an arithmetic mean
    draws: int
    cpu_lanes = 8
    cpu_batch = 48

    def __call__(self, key: Array, arrays: PyTree) -> Scores:
        settings, priors, keep_recruits = arrays
        truth_key, fit_key = jax.random.split(key)
        data = index_truths.simulate(truth_key, settings, self.dynamics, self.shape)
        seen = data.seen & (keep_recruits | ~data.of_recruits)[:, None]
        years, present = seen.any(0), seen.any(1)
        truth = data.abundance / average(data.abundance, years)
        elapsed = jnp.arange(self.shape[1], dtype=truth.dtype)
        series = combine_series.levels(
            data.value, data.se_log, seen.astype(truth.dtype), elapsed, priors
        )
        draws = gibbs.sample(
            fit_key,
            series,
            priors,
            design=Design(),
            chains=_CHAINS,
            draws=self.draws // _CHAINS,
        )
        raw = jnp.exp(draws.signal)
        scaled = raw / average(raw, years)[..., None]
        # The paper scales the posterior mean, and leaves the arbitrary scale in its intervals.
        unscaled = covers(raw / average(raw.mean((0, 1)), years), truth)
        hierarchical = _hierarchical(scaled, truth, years, draws, data.process_sd, present)
        scores = {"hierarchical": hierarchical | {"coverage_unscaled": average(unscaled, years)}}
        if self.dynamics != "random_walk":  # there the process SD has no true value
            del (
                scores["hierarchical"]["process_sd_bias"],
                scores["hierarchical"]["process_sd_coverage"],
            )
        each, first = data.value / average(data.value, seen)[:, None], jnp.argmax(present)
        inside = jnp.abs(jnp.log(each[first] / truth)) <= _Z * data.se_log[first]
        scores["single_index"] = _index_scores(each[first], inside, truth, seen[first])
        if self.balanced:
            mean = average(each.T, present)
            error = jnp.sqrt(average((each - mean).T ** 2, present) / (present.sum() - 1))
            scores["arithmetic_mean"] = _index_scores(
                mean, jnp.abs(mean - truth) <= _Z * error, truth, years
            )
        return scores


@dataclass(frozen=True)
class SelfTest:
    design: Design
    draws: int
    cpu_lanes = 4
    cpu_batch = 24

    def __call__(self, key: Array, arrays: PyTree) -> Scores:
        sample, (value, se_log, seen, elapsed), same_part, priors = arrays
        keys, years = jax.random.split(key, 4), same_part.any(0)
        drawn = jax.random.randint(keys[0], (), 0, len(sample["index"]))
        truth = jax.tree.map(lambda x: x[drawn], sample)
        noise = jax.random.normal(keys[1], (2, *seen.shape), value.dtype)
        index = truth["index"]
        sd = truth["process_sd"]
        if self.design.gradient:
            series = combine_series.gradients(value, se_log, seen, elapsed)
            error = noise[0, :, 1:] * jnp.sqrt(series.variance + sd[:, None] ** 2)
            series = series._replace(value=index[1:] / index[:-1] + error)
        else:
            gaps = jnp.diff(elapsed, prepend=0)
            drift = jnp.cumsum(
                truth["trend"][:, None] * gaps + truth["walk_sd"][:, None] * gaps**0.5 * noise[1], 1
            )
            value = index ** truth["informative"][:, None] * jnp.exp(
                drift + noise[0] * jnp.hypot(se_log, sd[:, None])
            )
            series = combine_series.levels(value, se_log, seen, elapsed, priors)
        draws = gibbs.sample(
            keys[2],
            series,
            priors,
            design=self.design,
            chains=_CHAINS,
            draws=self.draws // _CHAINS,
            thin=2,
        )
        signal = draws.signal
        if self.design.gradient:
            signal = jnp.cumsum(jnp.pad(jnp.log(signal), ((0, 0), (0, 0), (1, 0))), -1)
        scaled = jnp.exp(signal) / (jnp.exp(signal) @ same_part / same_part.sum(0))
        return {"hierarchical": _hierarchical(scaled, index, years, draws, sd, series.seen.any(1))}


def build(truth: Truth, estimator: Estimator, _: Path) -> tuple[Simulation, PyTree]:
    experiment = Simulation(
        truth.dynamics,
        (truth.indices[1], truth.years[1]),
        truth.index_years is None,
        estimator.draws,
    )
    return experiment, (
        truth.arrays(),
        Priors(**dict(estimator.priors)),
        estimator.recruitment_indices,
    )


def self_test(result: Result) -> tuple[SelfTest, Any]:
    layout = lay_out(
        result.tables["inputs/indices"], read_settings(result.run["settings"]), Findings()
    )
    posterior, parts = posterior_sample(result), linked_parts(layout.seen, layout.design.gradient)

    def by_index(name: str) -> np.ndarray:
        if name not in posterior:
            return np.zeros((posterior.sizes["sample"], len(layout.names)))
        axis = posterior[name].dims[1]
        return posterior[name].reindex({axis: layout.names}, fill_value=0).to_numpy().astype(float)

    sample = {
        "index": posterior["index"].reindex(year=layout.years, fill_value=1).to_numpy(),
        "process_sd": by_index("process_sd"),
        "trend": by_index("catchability_trend"),
        "walk_sd": by_index("catchability_walk_sd"),
        "informative": 1 - by_index("p_uninformative"),
    }
    arrays = layout.value, layout.se_log, 1.0 * layout.seen, 1.0 * (layout.years - layout.years[0])
    same_part = 1.0 * ((parts[:, None] == parts) & (parts >= 0))
    return SelfTest(layout.design, Estimator().draws), (sample, arrays, same_part, layout.priors)


def _index_scores(estimate: Array, inside: Array, truth: Array, years: Array) -> dict[str, Array]:
    error = estimate / truth - 1
    last = len(years) - 1 - jnp.argmax(years[::-1])
    return {
        "mse": average((estimate - truth) ** 2, years),
        "bias": average(error, years),
        "trend_bias": error[last] - error[jnp.argmax(years)],
        "coverage": average(inside, years),
    }


def _hierarchical(
    scaled: Array, truth: Array, years: Array, draws: gibbs.Draw, process_sd: Array, present: Array
) -> dict[str, Array]:
    sds = jnp.exp(draws.log_process_sd)
    return _index_scores(scaled.mean((0, 1)), covers(scaled, truth), truth, years) | {
        "process_sd_bias": average(sds.mean((0, 1)) - process_sd, present),
        "process_sd_coverage": average(covers(sds, process_sd), present),
        "converged": mixed(scaled, years) & mixed(draws.log_process_sd, present),
    }
