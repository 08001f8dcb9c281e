"""Each SSRA parameter's range, and its prior or fixed value."""

import math
from collections.abc import Sequence

import pandas as pd

from jaxfish._methods.ssra.inputs.config import Config
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.inference._priors import Prior

_SHARED, _SHOCK = "shared_error_", "survival_shock_"
OWN_SE = "own_se_log"  # of an index with shared errors: the part that is independent


def extra_sd_name(index: int) -> str:
    return f"extra_sd_{index}"


def shared_error_names(count: int) -> list[str]:
    """Of standard normal errors that an index's years share, and of their columns of loadings."""
    return [f"{_SHARED}{k + 1}" for k in range(count)]


def shock_names(count: int) -> list[str]:
    """Of the standard normal behind the process error in survival into each year but the first."""
    return [f"{_SHOCK}{k + 1}" for k in range(count)]


def is_shock(name: str) -> bool:
    return name.startswith(_SHOCK)


def with_own_errors(indices: pd.DataFrame) -> pd.DataFrame:
    """The table with an ``se_log`` that leaves out any errors that years share."""
    if OWN_SE not in indices:
        return indices
    return indices.assign(se_log=indices[OWN_SE].fillna(indices["se_log"])).drop(columns=OWN_SE)


def is_shared_error(name: str) -> bool:
    return name.startswith(_SHARED)


def parameter_priors(
    config: Config, name: str, index_names: Sequence[str]
) -> dict[str, Prior | float]:
    """Every parameter of the model, in the order in which it is reported."""
    ricker = config.model.recruitment == "ricker"
    ranges = {
        "r0": (0.0, math.inf, "(]"),
        "steepness": (0.2, math.inf if ricker else 1.0, "(]"),
        "sigma_r": (0.0, 5.0, "[]"),
        "m_multiplier": (0.0, math.inf, "(]"),
        "autocorrelation": (-1.0, 1.0, "()"),
        "initial_depletion": (0.0, 1.0, "(]"),
        "sigma_survival": (0.0, 1.0, "[]"),
    }
    settings = {key: (f"priors.{key}", getattr(config.priors, key), ranges[key]) for key in ranges}
    for i, index in enumerate(index_names):
        own = config.indices[index].extra_sd if index in config.indices else None
        key = f"indices.{index}.extra_sd" if own else "model.index_extra_sd"
        settings[extra_sd_name(i)] = key, own or config.model.index_extra_sd, (0.0, math.inf, "[]")
    findings, priors = Findings(), {}
    for parameter, (key, setting, limits) in settings.items():
        with findings.carrying_on():
            if setting is not None:
                priors[parameter] = setting.resolve(f"{name}, key '{key}'", *limits)
    findings.stop_if_any()
    return priors


def depletion_priors(config: Config, name: str) -> list[tuple[int, Prior]]:
    """The priors on depletion, with their years."""
    priors = []
    for k, setting in enumerate(config.priors.depletion, 1):
        where = f"{name}, key 'priors.depletion[{k}]'"
        prior = setting.resolve(where, 0.0, 5.0)
        if not isinstance(prior, Prior):
            raise InputError(f"{where}: depletion cannot be fixed. Give a narrow prior instead.")
        priors.append((setting.year, prior))
    return priors
