"""The four methods as NumPyro models. They define what the commands' faster samplers compute.

Each function takes what the command's function takes, and returns a model that needs no arguments.
Its sites are named as the quantities in ``summary.csv``. What a command would warn of in the input
is raised as a Python warning. Enable JAX's 64-bit mode before you sample.
"""

from typing import TYPE_CHECKING

from jaxfish._runtime.lazy import lazily

if TYPE_CHECKING:
    from jaxfish._methods.combine.model import combine
    from jaxfish._methods.meta.model import meta
    from jaxfish._methods.ssra.model import ssra
    from jaxfish._methods.standardize.model import standardize

__all__ = ["combine", "meta", "ssra", "standardize"]
# The commands need only the faster forms beside these, and would wait for NumPyro to load.
__getattr__ = lazily(__name__, {name: f"_methods.{name}.model" for name in __all__})
