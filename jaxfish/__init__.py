"""Bayesian fisheries stock assessment on JAX.

The names here are the public interface. Every module beneath is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxfish._assessment.advice import advise as advise
    from jaxfish._assessment.api import assess as assess
    from jaxfish._cache import enable_cache as enable_cache
    from jaxfish._check import check as check
    from jaxfish._checks import Check as Check
    from jaxfish._combine.api import combine as combine
    from jaxfish._errors import InputError as InputError
    from jaxfish._io.source import Source as Source
    from jaxfish._meta.api import meta as meta
    from jaxfish._report.page import figures as figures
    from jaxfish._result import Result as Result
    from jaxfish._result import load as load
    from jaxfish._ssra.api import ssra as ssra
    from jaxfish._ssra.density import SSRADensity as SSRADensity
    from jaxfish._standardize.api import standardize as standardize
    from jaxfish._studies.api import study as study

# Imported on first use, so that the command line answers --help without loading JAX.
_HOMES = {
    "Check": "_checks",
    "InputError": "_errors",
    "Result": "_result",
    "SSRADensity": "_ssra.density",
    "Source": "_io.source",
    "advise": "_assessment.advice",
    "assess": "_assessment.api",
    "check": "_check",
    "figures": "_report.page",
    "combine": "_combine.api",
    "enable_cache": "_cache",
    "load": "_result",
    "meta": "_meta.api",
    "ssra": "_ssra.api",
    "standardize": "_standardize.api",
    "study": "_studies.api",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxfish' has no attribute '{name}'")
    return getattr(import_module(f"jaxfish.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
