"""Bayesian fisheries stock assessment on JAX.

The public interface is the names here, and those in the ``__all__`` of the five packages among
them.
"""

from typing import TYPE_CHECKING

from jaxfish._runtime.lazy import lazily

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxfish._advice.api import advise as advise
    from jaxfish._assessment.api import assess as assess
    from jaxfish._assessment.compare import compare as compare
    from jaxfish._checkup.inputs import check as check
    from jaxfish._fits.combine.api import combine as combine
    from jaxfish._fits.meta.api import meta as meta
    from jaxfish._fits.ssra.api import ssra as ssra
    from jaxfish._fits.ssra.density import SSRADensity as SSRADensity
    from jaxfish._fits.standardize.api import standardize as standardize
    from jaxfish._io.checklist import Check as Check
    from jaxfish._io.source import Source as Source
    from jaxfish._mse.api import mse as mse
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
    "advise": "_advice.api",
    "assess": "_assessment.api",
    "check": "_checkup.inputs",
    "figures": "_results.result",
    "combine": "_fits.combine.api",
    "compare": "_assessment.compare",
    "enable_cache": "_runtime.cache",
    "load": "_results.result",
    "meta": "_fits.meta.api",
    "mse": "_mse.api",
    "ssra": "_fits.ssra.api",
    "standardize": "_fits.standardize.api",
    "study": "_studies.api",
}
_HOMES |= {name: name for name in ("dynamics", "inference", "management", "models", "observations")}
__all__ = sorted(_HOMES)
__getattr__ = lazily(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
