"""What a strategy evaluation is to run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfish._results.result import Result
from jaxfish._workflows.closed_loop.config import Config, Procedure, Scenario
from jaxfish._workflows.closed_loop.monitoring import Monitoring
from jaxfish._workflows.contract import FittedStock
from jaxfish._workflows.fit.settings import Sampling

Rules = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Plan:
    name: str
    config: Config
    model: FittedStock
    fit: Result | Sampling  # finished, or how to sample the priors
    monitoring: Monitoring
    procedures: dict[str, Procedure]
    scenarios: dict[str, Scenario]
    rules: Rules

    @property
    def years(self) -> np.ndarray:
        return self.model.years[-1] + 1 + np.arange(self.config.years)

    @property
    def free_years(self) -> np.ndarray:
        """Those whose catch is not already set."""
        return self.years[len(self.config.interim_catch) :]

    def decision_years(self, procedure: Procedure) -> np.ndarray:
        free, listed = self.free_years, procedure.decision_years
        return np.intersect1d(free, listed) if listed else free[:: procedure.interval]
