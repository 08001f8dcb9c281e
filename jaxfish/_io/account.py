"""The account of a table's columns. One that no reader takes is named when the account is settled.

That is a warning if the column could change the answer, and else a note.
"""

import re
from collections.abc import Iterable

import numpy as np

from jaxfish._io import numerals
from jaxfish._runtime.errors import Findings

# Tables that hold more than any one fit needs.
_DATABASES = ("tows", "hauls", "subareas", "strata")
# Narrower than the next, since a fleet can have any name: NO and SE are countries.
_BESIDE_A_CATCH = re.compile(
    r"(.*_)?(year|month|season|tac|abc|acl|ofl|effort|price|percent|pct|cpue|index)|quota|"
    r"(spawn\w*_|total_)?biomass|ssb|recruits|recruitment|fishing_mortality"
)
_SMALL_BESIDE_A_CATCH = re.compile(r"(.*_)?(cv|se|sd|se_log)|(cv|se|sd)_.*|f")
_BESIDE_AN_ESTIMATE = re.compile(
    r"(.*_)?(id|code|no|nr|row|year|effort|cv|se|sd|var|variance|lower|upper|lwr|upr|[lu]c[il]|ci|"
    r"samples?|sample_size|tows|catch(es)?)|(n|cv|se|sd|lower|upper|ci|design_based)(_.*|\d*)|nobs"
)
_BIOLOGY = re.compile(r"fecund|egg|spawn|ssb|gender|sex|male")
_LARGEST_ERROR = 5.0
_ROUNDING = 0.01


class Account:
    """By position, a table's columns. Readers of one table in several roles share its account."""

    def __init__(self, name: str, headers: list[str], keys: list[str], cells: np.ndarray) -> None:
        self.name, self.headers, self.keys, self.cells = name, headers, keys, cells
        self.roles: set[str] = set()
        self.used: set[str] = set()  # headers
        self.declined: set[str] = set()  # those that are no index, by a setting or another message
        self.catches: set[str] = set()  # those that are used as catch

    def settle(self, findings: Findings) -> None:
        idle = [
            k
            for k, header in enumerate(self.headers)
            if header not in self.used and not all(map(numerals.is_missing, self.cells[:, k]))
        ]
        suspect = [k for k in idle if self._matters(k)]
        if "catch" in self.roles:
            suspect = self._beyond_the_catch(suspect)
        if suspect:
            findings.warn(self._warning(suspect))
        if rest := [self._label(k) for k in idle if k not in suspect]:
            findings.note(
                f"{self.name}: not used: column{'s' * (len(rest) > 1)} {', '.join(rest)}."
            )

    def _matters(self, k: int) -> bool:
        key, of_catch = self.keys[k], "catch" in self.roles
        if self.roles <= set(_DATABASES) or (self.headers[k] in self.declined and not of_catch):
            return False
        if self.roles == {"life history"}:
            return bool(_BIOLOGY.search(key)) and not key.startswith("sel")
        if (_BESIDE_A_CATCH if of_catch else _BESIDE_AN_ESTIMATE).fullmatch(key):
            return False
        if not numerals.mostly_numbers(self.cells[:, k]):
            return False
        values = self._values(k)
        counts_rows = len(values) > 2 and values[0] <= 1 and (np.diff(values) == 1).all()
        is_error = _SMALL_BESIDE_A_CATCH.fullmatch(key) and values.max() < _LARGEST_ERROR
        return bool(values.any() and not counts_rows and not is_error)

    def _beyond_the_catch(self, columns: list[int]) -> list[int]:
        """Without a total of the catches that are used, or the parts of such a total."""
        used = [self._values(k) for k, header in enumerate(self.headers) if header in self.catches]
        known = [*used, np.sum(used, 0)] if used else []

        def is_known(values: np.ndarray, among: Iterable[np.ndarray]) -> bool:
            return any(np.abs(values - x).max() <= _ROUNDING * x.mean() for x in among)

        totals = known[-1:] if len(used) > 1 else []
        columns = [k for k in columns if not is_known(self._values(k), totals)]
        parts = len(columns) > 1 and is_known(np.sum([self._values(k) for k in columns], 0), known)
        return [] if parts else columns

    def _warning(self, columns: list[int]) -> str:
        start = f"{self.name}: nothing uses column{'s' * (len(columns) > 1)}"
        if "catch" in self.roles:
            sums = (f"{self._label(k)} ({self._values(k).sum():,.6g} in all)" for k in columns)
            return (
                f"{start} {', '.join(sums)}. If that is catch, the stock is fished harder than "
                'the model knows. Add it to a fleet, as in [fleets.NAME] catch = ["a", "b"].'
            )
        names = ", ".join(map(self._label, columns))
        if self.roles == {"life history"}:
            return (
                f"{start} {names}. Two sexes are given as rows, with a column 'sex', and eggs per "
                "fish as 'spawning_output'. Rename such a column, or map it with the setting "
                "columns."
            )
        return f"{start} {names}. If it should count, map it with the setting columns."

    def _label(self, k: int) -> str:
        return f"'{self.headers[k]}'" if self.headers[k] else f"{k + 1} (it has no name)"

    def _values(self, k: int) -> np.ndarray:
        """With zero for whatever is not a number."""
        cells = self.cells[:, k]
        mark = "," if numerals.decimal_marks(set(self.cells.ravel()))[0] == {","} else "."
        return np.nan_to_num(np.array([numerals.parse(cell, mark) for cell in cells], float))
