"""From a strategy evaluation's config to its checked plan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfish._commands.sources import fitted_stock
from jaxfish._io.config import ConfigSource, read_config, read_toml, validate
from jaxfish._io.folder import MANIFEST
from jaxfish._io.source import is_path, read_bytes
from jaxfish._methods.ssra.api import model_of
from jaxfish._methods.ssra.inputs import stock as ssra
from jaxfish._results.result import Result, load
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish._workflows.closed_loop import monitoring
from jaxfish._workflows.closed_loop.config import RULES, Config, Own, Procedure, Scenario
from jaxfish._workflows.closed_loop.plan import Plan, Rules
from jaxfish._workflows.closed_loop.refusals import check_plan
from jaxfish._workflows.contract import FittedStock
from jaxfish._workflows.fit.settings import Sampling

_OBSERVATIONS = ("indices", "gradients", "mortality", "age_compositions", "length_compositions")


def is_evaluation(content: Mapping[str, Any]) -> bool:
    return bool({"fit", "stock", "procedures"} & content.keys())


def read_plan(source: ConfigSource, rules: Rules, findings: Findings) -> Plan:
    config, name, folder = read_config(source, Config, findings)
    scenarios = {"base": Scenario()} | config.scenarios
    procedures = _procedures(config, rules, name, findings)
    with findings.carrying_on():
        model, fit = (_priors if config.fit is None else _fit)(config, name, folder, findings)
        watch = monitoring.plan(model, config, name, findings)
        plan = Plan(name, config, model, fit, watch, procedures, scenarios, rules)
        check_plan(plan, findings)
    findings.stop_if_any()
    return plan


def _fit(config: Config, name: str, folder: Path, findings: Findings) -> tuple[FittedStock, Result]:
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
        return fitted_stock(fit), fit
    except InputError as error:
        raise InputError(*(f"{where}: {text}" for text in error.problems)) from None


def _priors(
    config: Config, name: str, folder: Path, findings: Findings
) -> tuple[FittedStock, Sampling]:
    where = f"{name}, key 'stock'"
    if isinstance(config.stock, Mapping):
        content, own, home = config.stock, f"{name} [stock]", folder
    elif is_path(config.stock):
        content, own, home = read_toml(folder / config.stock, findings)
    else:
        raise InputError(f"{where}: give the path of an SSRA config, or its keys under [stock].")
    inputs = ssra.read_content(content, own, home, findings)
    if observed := [role for role in _OBSERVATIONS if role in inputs.tables]:
        raise InputError(
            f"{where}: {own} has data.{observed[0]}, but stock is for priors alone. Fit it with "
            "jaxfish ssra and give that folder as fit, or remove the data."
        )
    return model_of(inputs, Sampling(), findings)


def _procedures(
    config: Config, rules: Rules, name: str, findings: Findings
) -> dict[str, Procedure]:
    """A user's rule that no procedure names is one itself."""
    if not isinstance(rules, Mapping) or not all(map(callable, rules.values())):
        raise InputError("rules must be a dict of functions by name.")
    for rule in rules.keys() & RULES.keys():
        findings.problem(f"rules: '{rule}' is the name of one of jaxfish's own. Choose another.")
    named = [own.get("rule") for own in config.procedures.values()]
    contents, procedures = dict(config.procedures), {}
    for rule in (rule for rule in rules if rule not in named):
        if rule in contents:
            findings.problem(
                f"rules: '{rule}' is unused, and a procedure has its name. Rename one."
            )
        contents.setdefault(rule, {"rule": rule})
    if not contents:
        findings.problem(f'{name}: no procedure. Add [procedures.NAME] with rule = "constant_f".')
    for label, content in contents.items():
        key, rule, known = f"procedures.{label}", content.get("rule", ""), [*RULES, *rules]
        if rule not in known:
            fault = f"{rule!r} is not a rule" if rule else "missing"
            findings.problem(f"{name}, key '{key}.rule': {fault}. {suggestion(str(rule), known)}")
            continue
        with findings.carrying_on():
            procedures[label] = _procedure(content, RULES.get(rule, Own), name, key)
    return procedures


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
        procedure = validate(
            content | {"parameters": filled} if schema is Own else filled, schema, name, key
        )
    return procedure
