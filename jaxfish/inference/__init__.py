"""Particle methods, HMC, modes and Laplace's method, for any model. Nothing here knows of fish."""

from jaxfish.inference._densities import Chains, Mode, find_mode, hmc
from jaxfish.inference._laplace import Laplace, LaplaceFit
from jaxfish.inference._resampling import resample
from jaxfish.inference._state_space import Paths, StateSpaceModel, particle_filter, smc

__all__ = [
    "Chains",
    "Laplace",
    "LaplaceFit",
    "Mode",
    "Paths",
    "StateSpaceModel",
    "find_mode",
    "hmc",
    "particle_filter",
    "resample",
    "smc",
]
