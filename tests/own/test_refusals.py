"""A model that is wrong, or whose record does not describe it, gets a message that says why."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist

import jaxfish
from jaxfish._cli.main import main
from tests.own import stock


def r0(median=1300):
    return numpyro.sample("r0", dist.LogNormal(np.log(median), 0.2))


def with_site(name, *arguments, **keys):
    def model():
        numpyro.sample(name, *arguments, **keys)
        return stock.history(r0())

    return model


def forgets_its_biology():
    return replace(stock.history(r0(), by_year=jnp.linspace(1, 1.2, 15)), biology=None)


def has_a_param():
    return stock.history(numpyro.param("r0", 1000.0))


def branches():
    return stock.history(1000.0 if r0() > 1000 else 2000.0)


FAULTS = {
    "it returns nothing": lambda: None,
    "it returns a Year": lambda: stock.history(r0()).years,
    "samples no parameter": lambda: stock.history(1000.0),
    "'r0' is a numpyro.param": has_a_param,
    r"line \d+ of test_refusals.py.*jnp.where": branches,
    "TypeError.*missing 1 required": lambda data: None,
    "'count' is discrete": with_site("count", dist.Poisson(3.0)),
    r"deviations have shape \(3,\)": stock.changed(deviations=jnp.zeros(3)),
    "first_year is 2000.5": stock.changed(first_year=2000.5),
    "Give a name to each of the 1": stock.changed(fleets=("a", "b")),
    "do not give the Z of its years": forgets_its_biology,
    "do not give the recruits": stock.changed(deviations=jnp.zeros(15)),
    "in one run of years": stock.changed(reference_years=stock.YEARS % 2 == 0),
    "'r0' is not the r0 of its stock": lambda: stock.history(1000 * r0(1.3)),
    "can supply the catch. Check the units": lambda: stock.history(r0(10)),
    "distribution of sizes": with_site("sizes", dist.Normal(0, 1e-200), obs=np.ones(15)),
    "'survey' is not above zero": lambda: stock.surveyed(stock.history(r0()), stock.SURVEY - 1),
    "data of 1990, outside 2000-2014": with_site(
        "z", dist.Normal(), obs=np.ones(1), infer={"years": [1990]}
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(FAULTS[message])


def test_a_wrong_bias_correction_is_warned_of_and_a_right_one_is_not():
    (warning,) = jaxfish.check(stock.changed(bias_correction=False))
    assert "future recruits are too many" in warning
    assert not jaxfish.check(stock.as_the_config)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "smc"}, "Choose hmc or mode"),
        ({"precision": 32}, "float64"),
        ({"method": "evaluate"}, "needs --parameters"),
        ({"parameters": {"r0": 1}}, "Only the method evaluate"),
        ({"method": "evaluate", "parameters": {"R0": 1, "m": 1}}, "Did you mean 'r0'"),
        ({"method": "evaluate", "parameters": {"r0": 1200, "m": 2}}, "beyond a bound"),
        ({"method": "evaluate", "parameters": {"r0": 12, "m": 1}}, "cannot supply a catch"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.fit(stock.two_parameters, **settings)


@pytest.mark.parametrize(
    ("code", "name", "message"),
    [
        ("def model(): ...", ":modle", "no function 'modle'. Did you mean 'model'?"),
        ("def model(): ...", "", "write FILE.py:NAME"),
        ("x = 1\ny = 1 / 0", ":model", "ZeroDivisionError at line 2 of own.py"),
        ("def model(:", ":model", "SyntaxError"),
    ],
)
def test_a_file_that_has_no_model_exits_2_and_writes_nothing(tmp_path, capsys, code, name, message):
    (tmp_path / "own.py").write_text(code)
    assert main(["fit", f"{tmp_path / 'own.py'}{name}", "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_data_without_years_are_not_peeled_in_silence():
    model = with_site("tags", dist.Normal(), obs=np.ones(4))
    settings = {"sampling": {"method": "mode"}, "advice": False, "diagnostics": {"profiles": False}}
    result = jaxfish.assess(model, settings=settings)
    (verdict,) = (check for check in result.checks if check.name == "retrospective")
    assert "retrospective" not in result.tables and "tags cannot be peeled" in verdict.message
