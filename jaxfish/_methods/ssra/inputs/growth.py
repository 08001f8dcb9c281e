"""Estimated growth: which parameters have priors, and what it cannot be combined with."""

import math

from jaxfish._methods.ssra.growth import PARAMETERS
from jaxfish._methods.ssra.inputs.config import Config
from jaxfish._runtime.errors import Findings
from jaxfish.inference._priors import Prior


def priors_of(config: Config, name: str) -> dict[str, Prior | float]:
    return {
        f"{section}_{key}": setting.resolve(
            f"{name}, key 'priors.{section}.{key}'", -math.inf if key == "t0" else 0, math.inf, "(]"
        )
        for section, stated in config.priors.of_growth().items()
        for key, setting in stated
        if setting
    }


def names_of(config: Config) -> tuple[tuple[str, ...], ...]:
    """By parameter and sex, or none. Males without a curve of their own share the females'."""
    if not (stated := priors_of(config, "")):
        return ()
    assert config.life_history
    male = config.life_history.male

    def of(key: str) -> list[str]:
        own = male and male.growth and key != "length_cv"
        return [f"growth_{key}"] + [f"{'male_' * bool(own)}growth_{key}"] * bool(male)

    return tuple(tuple(x * (x in stated) for x in of(key)) for key in PARAMETERS)


def check(config: Config, name: str, findings: Findings) -> None:
    if not (sections := config.priors.of_growth()):
        return
    where, life = f"{name}, key 'priors.{next(iter(sections))}'", config.life_history
    if life is None or config.data.life_history_by_year:
        findings.problem(
            f"{where}: estimated growth sets the weights, so no table can. Give a [life_history] "
            "section, and no life history by year."
        )
        return
    if config.priors.male_growth and not (life.male and life.male.growth):
        findings.problem(
            f"{name}, key 'priors.male_growth': males have no curve of their own. Give "
            "life_history.male.growth, or let priors.growth hold for both sexes."
        )
    known = [life.selectivity, life.male and life.male.selectivity, *life.selectivities.values()]
    if any(x and x.by == "length" for x in known) or life.maturity.falls_at_50 is not None:
        findings.problem(
            f"{where}: a known selectivity by length, or a maturity that falls, would not follow "
            "the growth. Give the selectivity a shape and fixed numbers, in its fleet or index."
        )
    if not config.data.length_compositions:
        findings.warn(
            f"{where}: there are no length compositions, so growth is little more than its prior."
        )
    with findings.carrying_on():
        priors_of(config, name)
