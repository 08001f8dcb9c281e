import jax
import numpy as np

import jaxfish
from jaxfish._assessment import projection
from jaxfish._inputs.ssra.stock import read_inputs
from jaxfish._runtime import engine
from jaxfish._runtime.errors import Findings
from jaxfish.inference import _guide as guides
from jaxfish.models._ssra import padding
from jaxfish.models._ssra.problem import build_problem
from tests.reference import small_config


def without_last(years):
    config = small_config()
    for role in ("catch", "indices"):
        table = config["data"][role]
        config["data"][role] = table[table["year"] <= 2014 - years]
    return config


def test_another_year_of_data_compiles_nothing():
    before = jaxfish.advise(jaxfish.ssra(without_last(1)))
    compiled = set(engine._programs)
    after = jaxfish.advise(jaxfish.ssra(small_config()))
    assert set(engine._programs) == compiled
    assert [x.posterior["year"].max() for x in (before, after)] == [2013, 2014]


def test_idle_years_change_neither_the_likelihood_nor_the_stock_that_is_projected(x64):
    problem = build_problem(read_inputs(without_last(4), Findings()))
    model, idle = problem.model, padding.idle_years(problem.data)
    values = np.random.default_rng(0).standard_normal((model.parameters + 10 + idle, 40))

    @jax.jit
    def run(data, values):
        path = guides.follow(model, data, guides.identity(model, data), values.astype("float32"))
        state = projection._replayed(model, data, values)[0]
        return path.likelihood.log_likelihood, path.likelihood.violation == 0, state.population

    both = run(problem.data, values[:-idle]), run(padding.padded(problem.data), values)
    assert idle == 5 and both[0][1].any()
    jax.tree.map(np.testing.assert_allclose, *both)
