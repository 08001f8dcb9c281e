"""How a stock model is to be fitted."""

from dataclasses import dataclass

from jaxfish._runtime import limits
from jaxfish._runtime.errors import choose, whole_number
from jaxfish.inference._resampling import SCHEMES

BY_GRADIENTS = ("hmc", "mode", "laplace")
AT_A_POINT = ("mode", "laplace")
LEAST_PARTICLES = 32
_SETTINGS = {
    "smc": ("particles", "ess", "max_moves"),
    "bootstrap": ("particles", "resampling"),
    "hmc": ("chains", "ess", "max_moves"),
    "mode": (),
    "laplace": (),
    "evaluate": (),
}


@dataclass(frozen=True)
class Sampling:
    method: str = "auto"
    particles: int | None = None
    ess: int = 1000
    max_moves: int = 3000
    resampling: str = "systematic"
    chains: int | None = None

    def __post_init__(self) -> None:
        choose("method", self.method, (*_SETTINGS, "auto"))
        choose("resampling", self.resampling, SCHEMES)
        whole_number("ess", self.ess, 10, 10_000)
        whole_number("max_moves", self.max_moves, 1, 10**7)
        if self.particles is not None:
            least = 10 if self.method == "bootstrap" else LEAST_PARTICLES
            whole_number("particles", self.particles, least, limits.PARTICLES)
        if self.chains is not None:
            whole_number("chains", self.chains, 4, limits.CHAINS)

    def ignored(self) -> list[str]:
        """The settings that were changed, and that the method has no use for."""
        idle = (name for name in vars(self) if name not in ("method", *_SETTINGS[self.method]))
        return [name for name in idle if getattr(self, name) != getattr(Sampling, name)]
