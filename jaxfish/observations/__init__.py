"""Each kind of data as a NumPyro distribution, which predicts it, scores it and simulates it."""

from typing import TYPE_CHECKING

from jaxfish._runtime.lazy import lazily

if TYPE_CHECKING:
    from jaxfish.observations._distributions import Composition, Delta, Index, gradients, mortality
    from jaxfish.observations._lengths import ages_at_length, numbers_at_length

__all__ = [
    "Composition",
    "Delta",
    "Index",
    "ages_at_length",
    "gradients",
    "mortality",
    "numbers_at_length",
]
_HOMES = {x: "_lengths" if x.endswith("_length") else "_distributions" for x in __all__}
# The commands need only the formulas beneath these, and would wait for NumPyro to load.
__getattr__ = lazily(__name__, {name: f"observations.{home}" for name, home in _HOMES.items()})
