"""Each kind of data as a NumPyro distribution, which predicts it, scores it and simulates it."""

from typing import TYPE_CHECKING

from jaxfish._runtime.lazy import lazily

if TYPE_CHECKING:
    from jaxfish.observations._distributions import Composition, Delta, Index, gradients, mortality

__all__ = ["Composition", "Delta", "Index", "gradients", "mortality"]
# The commands need only the formulas beneath these, and would wait for NumPyro to load.
__getattr__ = lazily(__name__, dict.fromkeys(__all__, "observations._distributions"))
