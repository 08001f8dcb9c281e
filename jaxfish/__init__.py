"""Bayesian fisheries stock assessment on JAX.

The public interface is the names here, and those in the ``__all__`` of the five packages among
them.
"""

from typing import TYPE_CHECKING

from jaxfish._runtime.lazy import lazily

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxfish._commands.advise import advise as advise
    from jaxfish._commands.assess.api import assess as assess
    from jaxfish._commands.check import check as check
    from jaxfish._commands.compare import compare as compare
    from jaxfish._commands.fit import fit as fit
    from jaxfish._commands.mse import mse as mse
    from jaxfish._commands.study.api import study as study
    from jaxfish._io.checklist import Check as Check
    from jaxfish._io.source import Source as Source
    from jaxfish._methods.combine.api import combine as combine
    from jaxfish._methods.meta.api import meta as meta
    from jaxfish._methods.ssra.api import ssra as ssra
    from jaxfish._methods.ssra.density import SSRADensity as SSRADensity
    from jaxfish._methods.standardize.api import standardize as standardize
    from jaxfish._results.result import Result as Result
    from jaxfish._results.result import figures as figures
    from jaxfish._results.result import load as load
    from jaxfish._runtime.cache import enable_cache as enable_cache
    from jaxfish._runtime.errors import InputError as InputError

# Imported on first use, so that the command line answers --help without loading JAX.
_HOMES = {
    "Check": "_io.checklist",
    "InputError": "_runtime.errors",
    "Result": "_results.result",
    "SSRADensity": "_methods.ssra.density",
    "Source": "_io.source",
    "advise": "_commands.advise",
    "assess": "_commands.assess.api",
    "check": "_commands.check",
    "figures": "_results.result",
    "combine": "_methods.combine.api",
    "compare": "_commands.compare",
    "enable_cache": "_runtime.cache",
    "fit": "_commands.fit",
    "load": "_results.result",
    "meta": "_methods.meta.api",
    "mse": "_commands.mse",
    "ssra": "_methods.ssra.api",
    "standardize": "_methods.standardize.api",
    "study": "_commands.study.api",
}
_HOMES |= {name: name for name in ("dynamics", "inference", "management", "models", "observations")}
__all__ = sorted(_HOMES)
__getattr__ = lazily(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
