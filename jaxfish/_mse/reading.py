"""From a strategy evaluation's config to its checked plan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfish._fits.ssra.api import Sampling, choose_method
from jaxfish._fits.ssra.sample import refuse_hopeless
from jaxfish._fits.ssra.stored import stored_problem
from jaxfish._inputs.ssra import stock as ssra
from jaxfish._io.config import ConfigSource, read_config, read_toml, validate
from jaxfish._io.folder import MANIFEST
from jaxfish._io.source import is_path, read_bytes
from jaxfish._mse import monitoring
from jaxfish._mse.config import RULES, Config, Own, Procedure, Scenario
from jaxfish._mse.plan import Plan, Rules
from jaxfish._mse.refusals import check_plan
from jaxfish._results.result import Result, load
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish.models._ssra.problem import Problem, build_problem

_OBSERVATIONS = ("indices", "gradients", "mortality", "age_compositions", "length_compositions")


def is_evaluation(content: Mapping[str, Any]) -> bool:
    return bool({"fit", "stock", "procedures"} & content.keys())


def read_plan(source: ConfigSource, rules: Rules, findings: Findings) -> Plan:
    config, name, folder = read_config(source, Config, findings)
    scenarios = {"base": Scenario()} | config.scenarios
    procedures = _procedures(config, rules, name, findings)
    with findings.carrying_on():
        problem, fit = (_priors if config.fit is None else _fit)(config, name, folder, findings)
        watch = monitoring.plan(problem.inputs, config, name, findings)
        plan = Plan(name, config, problem, fit, watch, procedures, scenarios, rules)
        check_plan(plan, findings)
    findings.stop_if_any()
    return plan


def _fit(config: Config, name: str, folder: Path, findings: Findings) -> tuple[Problem, Result]:
    where, fit = f"{name}, key 'fit'", config.fit
    if not (is_path(fit) or isinstance(fit, Result)):
        raise InputError(f"{where}: got a {type(fit).__name__}. Give the path of a result folder.")
    try:
        if not isinstance(fit, Result):
            path = folder / fit
            where, fit = f"{where}, {path}", load(path)
            read_bytes(path / MANIFEST, findings)
        failed = [c.name for c in fit.checks if c.convergence and c.status == "fail"]
        if failed and "inputs/catch" in fit.tables:
            raise InputError(
                f"this fit has not converged ({', '.join(failed)}), so its draws are not the "
                "posterior. Follow the advice in its checklist, and fit it again."
            )
        return stored_problem(fit), fit
    except InputError as error:
        raise InputError(*(f"{where}: {text}" for text in error.problems)) from None


def _priors(
    config: Config, name: str, folder: Path, findings: Findings
) -> tuple[Problem, Sampling]:
    where = f"{name}, key 'stock'"
    if isinstance(config.stock, Mapping):
        content, own, home = config.stock, f"{name} [stock]", folder
    elif is_path(config.stock):
        content, own, home = read_toml(folder / config.stock, findings)
    else:
        raise InputError(f"{where}: give the path of an SSRA config, or its keys under [stock].")
    inputs = ssra.read_content(content, own, home, findings)
    if given := [role for role in _OBSERVATIONS if role in inputs.tables]:
        raise InputError(
            f"{where}: {own} has data.{given[0]}, but stock is for priors alone. Fit it with "
            "jaxfish ssra and give that folder as fit, or remove the data."
        )
    inputs, sampling = choose_method(inputs, Sampling(), findings)
    refuse_hopeless(problem := build_problem(inputs))
    return problem, sampling


def _procedures(
    config: Config, rules: Rules, name: str, findings: Findings
) -> dict[str, Procedure]:
    """A user's rule that no procedure names is one itself."""
    if not isinstance(rules, Mapping) or not all(map(callable, rules.values())):
        raise InputError("rules must be a dict of functions by name.")
    for rule in rules.keys() & RULES.keys():
        findings.problem(f"rules: '{rule}' is the name of one of jaxfish's own. Choose another.")
    named = [own.get("rule") for own in config.procedures.values()]
    given, found = dict(config.procedures), {}
    for rule in (rule for rule in rules if rule not in named):
        if rule in given:
            findings.problem(
                f"rules: '{rule}' is unused, and a procedure has its name. Rename one."
            )
        given.setdefault(rule, {"rule": rule})
    if not given:
        findings.problem(f'{name}: no procedure. Add [procedures.NAME] with rule = "constant_f".')
    for label, content in given.items():
        key, rule, known = f"procedures.{label}", content.get("rule", ""), [*RULES, *rules]
        if rule not in known:
            fault = f"{rule!r} is not a rule" if rule else "missing"
            findings.problem(f"{name}, key '{key}.rule': {fault}. {suggestion(str(rule), known)}")
            continue
        with findings.carrying_on():
            found[label] = _procedure(content, RULES.get(rule, Own), name, key)
    return found


def _procedure(content: dict[str, Any], schema: type[Procedure], name: str, key: str) -> Procedure:
    """A parameter that is tuned needs no value, but both ends of its range must be allowed."""
    tune = validate({"rule": "", "tune": content.get("tune")}, Procedure, name, key).tune
    if tune is None:
        return validate(content, schema, name, key)
    if schema is not Own and tune.parameter not in schema.numbers:
        raise InputError(
            f"{name}, key '{key}.tune.parameter': this rule has no number '{tune.parameter}'. "
            f"{suggestion(tune.parameter, schema.numbers)}"
        )
    home = content.get("parameters", {}) if schema is Own else content
    if not isinstance(home, Mapping) or tune.parameter in home:
        raise InputError(
            f"{name}, key '{key}': {tune.parameter} is both given and tuned. Keep one."
        )
    for end in tune.range:
        filled = {**home, tune.parameter: end}
        found = validate(
            content | {"parameters": filled} if schema is Own else filled, schema, name, key
        )
    return found
