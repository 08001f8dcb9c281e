"""The self-test of a catch-at-age fit: data simulated from its posterior, and refitted by HMC."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfish._fits.ssra import hmc_run, mode_search
from jaxfish._runtime.engine import Engine
from jaxfish._studies.experiment import Scores, mixed, recovery
from jaxfish.inference import _dense_hmc as hmc
from jaxfish.inference._diagnostics import spread_ess
from jaxfish.models._ssra import smooth, trajectory
from jaxfish.models._ssra.problem import Problem, parameter_names
from jaxfish.models._ssra.sequential import Model

_CHAINS, _WINDOWS = 4, 12
_BATCH = 50  # draws, from whose means the effective size is reckoned
_FIRST_LOG_STEP = -3.5  # short, as these chains start under another posterior and accept anything


@dataclass(frozen=True)
class SelfTest:
    """Chains start from the real fit's mode, and then warm up as a fit's do."""

    model: Model
    names: tuple[str, ...]  # of the free parameters
    cpu_lanes = 1
    cpu_batch = 1

    def __call__(self, key: PRNGKeyArray, arrays: PyTree) -> Scores:
        target, chains, sample, least_ess = arrays
        keys, design = jax.random.split(key, 3), self.model
        values = sample[:, jax.random.randint(keys[0], (), 0, sample.shape[1])]
        parameters, truth = trajectory.of_values(design, target.data, values)
        target = target._replace(
            data=trajectory.observe(keys[1], design, target.data, parameters, truth)
        )

        def log_density(frame: Array, x: Array) -> Array:
            return target._replace(frame=frame).log_density(design, x)

        def allowed(frame: Array, x: Array) -> Array:
            return target._replace(frame=frame).allowed(design, x)

        def quantities(x: Array) -> dict[str, Array]:
            draw = smooth.draw_at(design, target.data, target.anchor, target.center + x)
            return self._scored(draw.parameters, draw.run)

        positions, divergent = hmc.sample(keys[2], log_density, allowed, chains, _WINDOWS)
        fitted = jax.vmap(quantities)(positions.reshape(-1, positions.shape[2]))
        draws = jnp.stack(list(fitted.values()), -1).reshape(*positions.shape[:2], -1)
        draws = jnp.where((draws > 0).all((0, 1)), jnp.log(draws), draws)  # tails can be very long
        ess = spread_ess(draws.swapaxes(0, 1).reshape(-1, _BATCH, len(fitted))).min()
        converged = (
            mixed(draws, jnp.array(True))
            & (ess >= least_ess)
            & (divergent < hmc_run.MOST_DIVERGENT)
        )
        scores = recovery(fitted, self._scored(parameters, truth))
        return {"hmc": scores | {"ess": ess, "converged": converged}}

    def filed_under(self, arrays: PyTree) -> PyTree:
        """Without the mode, whose last digits depend on the machine."""
        return arrays[0].data, *arrays[2:]

    def _scored(self, parameters: dict[str, Array], run: trajectory.Trajectory) -> dict[str, Array]:
        free = {
            name: parameters[key] for name, key in zip(self.names, self.model.free, strict=True)
        }
        last = {"ssb": run.years.ssb[-1], "f": run.years.f[-1].sum()}
        return free | last | {"depletion": last["ssb"] / run.stock.ssb0}


def self_test(
    problem: Problem, sample: Float[np.ndarray, "row draw"], least_ess: float
) -> tuple[SelfTest, PyTree]:
    peak = mode_search.search(mode_search.Programs(Engine(), problem), problem)
    target, chains = hmc_run.first_chains(peak, _CHAINS)
    chains = chains._replace(
        tuning=chains.tuning._replace(log_step=0 * chains.tuning.log_step + _FIRST_LOG_STEP)
    )
    names = tuple(
        x.replace("/", " ") for x in parameter_names(problem, problem.model.free).values()
    )
    return SelfTest(problem.model, names), (target, chains, sample, least_ess)
