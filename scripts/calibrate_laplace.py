"""The self-test of ``--method laplace``, on stocks drawn from the priors, with ages and without.

    python -m scripts.calibrate_laplace [STOCKS]

Those with ages come from ``at_age_reference``, which shares no code with the model.
"""

import sys
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

import jaxfish
from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.at_age_problem import with_catch_cv
from jaxfish._methods.ssra.design import Data
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.sequential import Model
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit.laplace_run import Marginal
from scripts import at_age_reference, calibrate_ssra

ENGINE = Engine(quiet=False)
Stock = Callable[[int], tuple[SSRA, float]]  # by number: the model and the true last depletion


def with_ages(number: int) -> tuple[SSRA, float]:
    _, stock, config = at_age_reference.replicate(number)
    return SSRA(build_problem(with_catch_cv(read_inputs(config, Findings())))), stock["depletion"][
        -1
    ]


def without_ages() -> Stock:
    inputs = read_inputs(calibrate_ssra.CONFIG, Findings())
    exact, fitted = build_problem(inputs), build_problem(with_catch_cv(inputs))

    def stock(number: int) -> tuple[SSRA, float]:
        key, model = ENGINE.key(number), exact.model
        values, data, _ = ENGINE.call(calibrate_ssra.simulate, key, exact.data, model=model)
        truth = ENGINE.call(_depletion, data, values, model=model)
        return SSRA(replace(fitted, data=fitted.data._replace(years=data.years))), truth

    return stock


def _depletion(data: Data, values: jax.Array, *, model: Model) -> jax.Array:
    return trajectory.of_values(model, data, values)[1].depletion[-1]


def scores(stock: Stock, count: int) -> dict[str, float]:
    def one(number: int) -> tuple[float, ...]:
        model, truth = stock(number)
        own = Marginal(ENGINE, model)
        integral, top, peak = own.fitted()
        logs = np.log(own.sample(integral, top, {}).status.yearly()["depletion"][0, :, -1] / truth)
        mode = peak.depletions[np.argmax(peak.ends.log_density)] / truth - 1
        return np.expm1(logs[0]), mode, abs(logs[0]) <= 1.96 * logs[2:].std(), top.converged

    errors, by_mode, covered, converged = np.array(ENGINE.map(one, range(count), "Fitting")).T
    return {
        "median_error": np.nanmedian(errors),
        "coverage": covered.mean(),
        "converged": converged.mean(),
        "median_error_of_the_mode": np.median(by_mode),
    }


if __name__ == "__main__":
    jaxfish.enable_cache()
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    outcome = pd.DataFrame(
        {"with ages": scores(with_ages, count), "without": scores(without_ages(), count)}
    ).T
    print(outcome.round(3).to_string())
    sound = (outcome["median_error"].abs() <= 0.05) & outcome["coverage"].between(0.9, 0.98)
    sys.exit(int(not sound.all()))
