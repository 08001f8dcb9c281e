"""What a command computed, as the report and the readers of a result need it."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from jaxfish._io.checklist import Check


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """``jaxfish.Result`` describes the fields, and adds the means to save them."""

    tables: dict[str, pd.DataFrame]
    posterior: xr.Dataset = field(default_factory=xr.Dataset)
    checks: list[Check] = field(default_factory=list)
    run: dict[str, Any] = field(default_factory=dict)

    @property
    def summary(self) -> pd.DataFrame:
        """The table in ``summary.csv``, or else the chief one, such as ``results.csv``."""
        names = {"study": "results", "mse": "performance", "compare": "comparison"}
        return self.tables[names.get(self.run["command"], "summary")]

    @property
    def converged(self) -> bool:
        """Whether every convergence check passed. If not, do not use the numbers."""
        return not any(check.convergence and check.status == "fail" for check in self.checks)
