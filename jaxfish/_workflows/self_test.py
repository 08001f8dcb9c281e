"""The self-test of any stock model: data simulated from its posterior, and refitted."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Draw, Form, StockModel, Values
from jaxfish._workflows.fit import marginal, mode_search
from jaxfish._workflows.fit.chains import MOST_DIVERGENT, first_positions
from jaxfish._workflows.fit.laplace_run import Marginal
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.target import limits_of, log_posterior
from jaxfish._workflows.replicates.experiment import SELF_TEST_DRAWS, Scores, mixed, recovery
from jaxfish._workflows.sites import traced
from jaxfish.inference import _hmc as hmc
from jaxfish.inference._diagnostics import spread_ess

LEAST_ESS = 200
_CHAINS, _DRAWS = 4, 1200
_POSITIVE = ("r0", "steepness", "sigma_r", "m_multiplier", "sigma_survival")
_REACH = 1.959964  # of a 95% interval, in SEs
_BATCH = 50  # draws, from whose means the effective size is reckoned
_FIRST_LOG_STEP = -3.5  # short, as these chains start under another posterior


@dataclass(frozen=True)
class SelfTest:
    """Chains start from the real fit's mode, and warm up within the one program."""

    form: Form
    scored: tuple[tuple[str, str], ...]  # each parameter's name for users, and in a ``Draw``

    cpu_lanes = 1
    cpu_batch = 1

    def __call__(self, key: PRNGKeyArray, arrays: PyTree) -> Scores:
        data, chains, _, sample, least_ess = arrays
        keys, form = jax.random.split(key, 3), self.form
        values = sample[:, jax.random.randint(keys[0], (), 0, sample.shape[1])]
        truth = self._quantities(traced(form.at_values, data, values)[0])
        data = form.simulated(keys[1], data, values)
        log_density, limits = partial(log_posterior, form, data), limits_of(form, data)
        positions, divergent = hmc.sample(keys[2], log_density, chains, _DRAWS, correction=limits)
        fitted = jax.vmap(lambda x: self._quantities(traced(form.at_position, data, x)[0]))(
            positions.reshape(-1, positions.shape[2])
        )
        draws = jnp.stack(list(fitted.values()), -1).reshape(*positions.shape[:2], -1)
        draws = jnp.where((draws > 0).all((0, 1)), jnp.log(draws), draws)  # tails can be very long
        ess = spread_ess(draws.swapaxes(0, 1).reshape(-1, _BATCH, len(fitted))).min()
        converged = mixed(draws, jnp.array(True)) & (ess >= least_ess)
        converged &= divergent < MOST_DIVERGENT
        return {"hmc": recovery(fitted, truth) | {"ess": ess, "converged": converged}}

    def filed_under(self, arrays: PyTree) -> PyTree:
        """Without the mode, whose last digits depend on the machine."""
        return arrays[2:]

    def _quantities(self, draw: Draw) -> dict[str, Array]:
        years, ssb0 = draw.history.years, draw.history.stock.ssb0
        last = {"ssb": years.ssb[-1], "f": years.f[-1].sum(), "depletion": years.ssb[-1] / ssb0}
        return {name: draw.parameters[key] for name, key in self.scored} | last


@dataclass(frozen=True)
class LaplaceTest(SelfTest):
    """Each search starts from the real fit's summit. All that is scored is positive."""

    cpu_batch = 8

    def __call__(self, key: PRNGKeyArray, arrays: PyTree) -> Scores:
        integral, start, _, sample, effort = arrays
        keys, form = jax.random.split(key, 3), self.form
        values = sample[:, jax.random.randint(keys[0], (), 0, sample.shape[1])]
        truth = self._quantities(traced(form.at_values, integral.data, values)[0])
        integral = integral._replace(data=form.simulated(keys[1], integral.data, values))
        top = marginal.summit(integral, start, effort, form=form)

        def logs(draw: Draw) -> Array:
            return jnp.log(jnp.stack(list(self._quantities(draw).values())))

        scores = {"converged": top.converged}
        for name, log, se in zip(
            truth, *marginal.estimated(logs, integral, top, form), strict=True
        ):
            error = jnp.expm1(gap := log - jnp.log(truth[name]))
            scores |= {f"{name}_relative_bias": error, f"{name}_relative_squared_error": error**2}
            scores[f"{name}_coverage"] = abs(gap) <= _REACH * se
        return {"laplace": scores}


def by_laplace(model: StockModel, values: Values) -> tuple[LaplaceTest, PyTree]:
    """Each replicate's truth is one of the draws in ``values``."""
    model = model.without_idle_years()
    own = Marginal(Engine(), model.for_laplace())
    own.engine.prepare(*own.calls())
    integral, top, _ = own.fitted()
    scored = tuple(x for x in model.parameter_keys.items() if x[0] in _POSITIVE)
    filed = model.data, even_sample(values), own.effort
    return LaplaceTest(model.form, scored), (integral, top, *filed)


def self_test(model: StockModel, result: Result) -> tuple[SelfTest, PyTree]:
    model = model.without_idle_years()
    peak = mode_search.search(Programs(Engine(), model))
    tuning = hmc.first_tuning(float)._replace(log_step=np.float64(_FIRST_LOG_STEP))  # type: ignore[arg-type]
    chains = hmc.Chains._make([*first_positions(peak, _CHAINS), tuning])
    scored = tuple((name.replace("/", " "), key) for name, key in model.parameter_keys.items())
    filed = model.data, even_sample(model.draw_values(result)), LEAST_ESS
    return SelfTest(model.form, scored), (peak.target.data, chains, *filed)


def even_sample(values: Values) -> Values:
    return values[:, np.linspace(0, values.shape[1] - 1, SELF_TEST_DRAWS).astype(int)]
