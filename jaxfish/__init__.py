"""Bayesian fisheries stock assessment on JAX.

The names here are the public interface. Every module beneath is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxfish._assessment.advice import advise as advise
    from jaxfish._assessment.api import assess as assess
    from jaxfish._checkup.inputs import check as check
    from jaxfish._fits.combine.api import combine as combine
    from jaxfish._fits.meta.api import meta as meta
    from jaxfish._fits.ssra.api import ssra as ssra
    from jaxfish._fits.ssra.density import SSRADensity as SSRADensity
    from jaxfish._fits.standardize.api import standardize as standardize
    from jaxfish._io.checklist import Check as Check
    from jaxfish._io.source import Source as Source
    from jaxfish._results.result import Result as Result
    from jaxfish._results.result import figures as figures
    from jaxfish._results.result import load as load
    from jaxfish._runtime.cache import enable_cache as enable_cache
    from jaxfish._runtime.errors import InputError as InputError
    from jaxfish._studies.api import study as study

# Imported on first use, so that the command line answers --help without loading JAX.
_HOMES = {
    "Check": "_io.checklist",
    "InputError": "_runtime.errors",
    "Result": "_results.result",
    "SSRADensity": "_fits.ssra.density",
    "Source": "_io.source",
    "advise": "_assessment.advice",
    "assess": "_assessment.api",
    "check": "_checkup.inputs",
    "figures": "_results.result",
    "combine": "_fits.combine.api",
    "enable_cache": "_runtime.cache",
    "load": "_results.result",
    "meta": "_fits.meta.api",
    "ssra": "_fits.ssra.api",
    "standardize": "_fits.standardize.api",
    "study": "_studies.api",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxfish' has no attribute '{name}'")
    return getattr(import_module(f"jaxfish.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
