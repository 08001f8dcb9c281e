"""Each part of the engine that a library or the plain definition could replace, beside that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import numpy as np
import optax
from jax import lax

from benchmarks.common import case, timed
from jaxfish._methods.ssra.api import model_of
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit import mode_search
from jaxfish._workflows.fit.chains import first_positions
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.settings import Sampling
from jaxfish._workflows.fit.target import log_posterior
from jaxfish._workflows.sites import log_joint, traced
from jaxfish.inference import _hmc
from jaxfish.inference._ascent import ascend
from jaxfish.inference._diagnostics import autocorrelation_ess

PARTICLES, CHAINS, DRAWS, STARTS = 2048, 4, 500, 4


def stock(name: str) -> SSRA:
    return model_of(read_inputs(case(f"{name}/ssra.toml"), Findings()), Sampling(), Findings())[0]


def measured(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[Any, ...]:
    """Its result, and the seconds to compile it and to run it on one core."""
    engine = Engine()
    compiling = timed(lambda: engine.compile(function, *arguments))[1]
    result, seconds = timed(lambda: engine.call(function, *arguments), repeats)
    return result, compiling, seconds


def particles() -> dict[str, Any]:
    model = stock("vermilion_snapper")
    data, design = Engine().cast(model.data), model.problem.model
    values = np.random.default_rng(0).standard_normal((len(model.value_names), PARTICLES))

    def by_year(data: Any, values: Any) -> Any:
        def step(state: Any, inputs: Any) -> Any:
            return design.step(data, state, *inputs)

        first = design.start(data, values[: design.parameters])[0]
        innovations = jax.numpy.pad(values[design.parameters :], ((design.lead_in, 0), (0, 0)))
        return lax.scan(step, first, (innovations, data.years))[1].log_likelihood.sum(0)

    def defined(data: Any, values: Any) -> Any:
        return jax.vmap(lambda x: log_joint(traced(model.form.at_values, data, x)[1]), 1)(values)

    ours, theirs = (measured(x, data, values, repeats=5)[2] for x in (by_year, defined))
    return {"case": "particles", "peer": "the definition under vmap", "speedup": theirs / ours}


def mode_finder(model: SSRA) -> dict[str, Any]:
    """150 gradients from each start, or 150 of Optax's steps, which take at least as many."""
    target = Engine().cast(model.first_target())
    x = model.starts(target, STARTS, 0)[:STARTS] * (1 - target.held) / np.diag(target.frame)

    def own(target: Any, x: Any) -> Any:
        return ascend(partial(target.log_density, model.form), x, 150, 0.0).log_density

    def library(target: Any, x: Any) -> Any:
        def loss(x: Any) -> Any:
            return -target.log_density(model.form, x)

        def step(_: int, carry: Any) -> Any:
            value, slope = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
            move, state = solver.update(slope, *carry[::-1], value=value, grad=slope, value_fn=loss)
            return carry[0] + move, state

        solver = optax.lbfgs()
        ends = jax.vmap(lambda x: lax.fori_loop(0, 150, step, (x, solver.init(x)))[1])(x)
        return -optax.tree_utils.tree_get(ends, "value")

    ours, theirs = measured(own, target, x), measured(library, target, x)
    return {
        "case": "the mode finder",
        "peer": "optax.lbfgs",
        "speedup": theirs[2] / ours[2],
        "compiling": [ours[1], theirs[1]],
        "best_log_density": [float(np.max(ours[0])), float(np.max(theirs[0]))],
    }


def warm_up(model: SSRA) -> dict[str, Any]:
    """Both start at the mode, in the frame of its Hessian, and warm up for as long.

    NUTS adapts a diagonal metric in that frame. A dense one, learned from so few draws, is slower.
    """
    peak = mode_search.search(Programs(Engine(), model))
    first = _hmc.Chains(*first_positions(peak, CHAINS), _hmc.first_tuning(float))
    data, chains = Engine().cast((peak.target.data, first))

    def own(key: Any, data: Any, chains: Any) -> Any:
        return _hmc.sample(key, partial(log_posterior, model.form, data), chains, DRAWS).positions

    def library(key: Any, data: Any, chains: Any) -> Any:
        def density(x: Any) -> Any:
            return log_posterior(model.form, data, chains.frame.outward(x))

        def chain(key: Any, x: Any) -> Any:
            adaptation = blackjax.window_adaptation(blackjax.nuts, density)
            (state, tuned), _ = adaptation.run(key, x, sum(_hmc.WARM_UP))
            step = blackjax.nuts(density, **tuned).step
            keys = jax.random.split(jax.random.fold_in(key, 1), DRAWS)
            return lax.scan(lambda s, k: (new := step(k, s)[0], new.position), state, keys)[1]

        x = lax.map(lambda one: chain(*one), (jax.random.split(key, CHAINS), chains.x))
        return chains.frame.outward(x).swapaxes(0, 1)

    def rate(sampler: Callable[..., Any]) -> float:
        draws, _, seconds = measured(sampler, Engine().key(), data, chains)
        return float(autocorrelation_ess(draws.swapaxes(0, 1)).min() / seconds)

    rates = rate(own), rate(library)
    peer = "BlackJAX's NUTS with window adaptation"
    return {"case": "HMC", "peer": peer, "speedup": rates[0] / rates[1], "rates": rates}


def run(quick: bool) -> dict[str, Any]:
    at_age = stock("tilefish/with_compositions")
    return {"comparisons": [particles(), mode_finder(at_age), warm_up(at_age)]}
